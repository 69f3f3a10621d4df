"""The results in MLflow, and what of them a participant may see.

Everything that shows a result to a participant takes it from `shown`, so nothing further on can
leak a sealed score: it never has one.
"""

import shlex
from functools import cache, lru_cache

import emubench
from emubench.arrays import Arrays
from emubench.result import Result

from .db.models import Submission
from .state import HostedTask

_CACHED_RESULTS = 4096


@cache
def store() -> "emubench.ResultStore":
    return emubench.ResultStore()


@lru_cache(_CACHED_RESULTS)
def stored(run_id: str) -> Result:
    """The whole result. Its figures never change, and the database knows if it is withdrawn."""
    return store().get(run_id)


def is_sealed(task: HostedTask, *, closed: bool) -> bool:
    """Whether the task's test and OOD scores are kept back."""
    return task.live_split != "test" and not closed


def hides_log(task: HostedTask, *, closed: bool) -> bool:
    """Whether what a model said of the scored data is kept from its team."""
    return task.info.hidden_targets or is_sealed(task, closed=closed)


def shown(submission: Submission, task: HostedTask, *, closed: bool) -> Result:
    """A submission's result as participants may see it."""
    result = stored(submission.run_id)
    command = ["emubench", "score", submission.filename, "--task", task.info.id]
    changes: dict[str, object] = {
        "submission": result.submission.model_copy(update={"owner": submission.team.name}),
        "command": shlex.join(command),  # the real one names the server's folders
        "run_id": None,
        "withdrawn": None,
    }
    if hides_log(task, closed=closed):
        # A warning about the scored data quotes the model's outputs, or compares them with truth.
        changes["warnings"] = submission.trial_warnings
    if is_sealed(task, closed=closed):
        changes |= _live_part(result, task.live_split)
    return result.model_copy(update=changes)


def details(run_id: str, splits: list[str]) -> dict[str, Arrays]:
    """The arrays behind a result's figures, for these splits alone."""
    every = store().details(stored(run_id))
    return {split: arrays for split, arrays in every.items() if split in splits}


def _live_part(result: Result, live: str) -> dict[str, object]:
    def of_live(values: dict[str, float]) -> dict[str, float]:
        return {key: value for key, value in values.items() if key.partition("/")[0] == live}

    roles = {
        split: role for split, role in result.task.splits.items() if role != "ood" or split == live
    }
    references = [
        reference.model_copy(update={"metrics": of_live(reference.metrics)})
        for reference in result.references
    ]
    return {
        "task": result.task.model_copy(update={"splits": roles}),
        "splits": [live],
        "not_run": [],
        "metrics": of_live(result.metrics),
        "unscored": of_live(result.unscored),
        "replicates": None,
        "references": [reference for reference in references if reference.metrics],
    }
