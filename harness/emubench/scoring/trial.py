"""Trying a submission on a few samples, without scoring it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from emubench.arrays import Arrays, Shapes
from emubench.core.variables import History
from emubench.core.watching import Cancel, Listener, stop_if_cancelled, watched
from emubench.errors import MissingDataError, WithheldTargetsError
from emubench.scoring.local import LocalRunner
from emubench.scoring.pipeline import Source, Span, task_for
from emubench.submission.package import open_submission
from emubench.tasks.reader import Split
from emubench.tasks.task import Task, load_task
from emubench.worker.options import RunOptions

# Unlike the length of any axis or the number of any task's variables, so a mix-up of axes shows.
_SAMPLES = 11
_LEAD_FOR_ALL_HISTORY = 4
_OPEN_ROLES = ("train", "validation")

_Read = Callable[[int, int], Arrays]


@dataclass(frozen=True)
class CheckReport:
    """What `check` found out. `shapes` are those of the targets returned for its batch."""

    name: str
    task: str
    framework: str
    parameters: int | None
    isolation: str
    shapes: dict[str, tuple[int, ...]]
    warnings: list[str]


def check(
    submission: Source,
    *,
    task: Source | Task | None = None,
    data: Source | None = None,
    options: RunOptions | None = None,
    made_up: bool = False,
    progress: Listener | None = None,
    cancel: Cancel | None = None,
) -> CheckReport:
    """Load a submission as scoring would, and run it on one small batch. This needs no data.

    The report warns if a sample's output changes between runs or depends on the rest of its
    batch, and if an ensemble's members are all the same.

    Args:
        submission: A package's folder or zip, or an MLflow model URI.
        task: An id, a card's path or a `Task`. By default, the one that the manifest names.
        data: Where data is given or registered, its shapes are used, and inputs from its
            validation or training split. Otherwise the inputs are made up.
        options: The device, interpreter and limits for the model.
        made_up: A quicker trial whose errors anyone may see: the inputs are made up even where
            there is data, and the model is loaded once, not twice.
        progress: Called with a `Progress` in place of any progress bar.
        cancel: A `threading.Event`. Setting it stops the model.

    Raises:
        SubmissionError: If the package is broken or the model fails.
        UsageError: If the task or the environment is wrong.
        DataError: If `data` was given and cannot be read.
        CancelledError: If `cancel` was set.
    """
    known = None if task is None else load_task(task, data=data)
    with watched(progress, cancel):
        try:
            return _trial(submission, known, data, options or RunOptions(), made_up)
        finally:
            stop_if_cancelled()  # A model that was interrupted has not failed.


def _trial(
    submission: Source, known: Task | None, data: Source | None, options: RunOptions, made_up: bool
) -> CheckReport:
    with open_submission(submission, options.limits, known.id if known else None) as package:
        known, manifest = task_for(package, known, data), package.manifest
        split = split_on_disk(known, required=data is not None)
        shapes, read, size = samples(known, split, manifest.model.history, made_up)
        gaps = split.gaps if split else frozenset()

        def predict(start: int, stop: int, draw: int) -> Arrays:
            span = start, stop
            truth = _truth(known, split, span) if split and gaps and not made_up else None
            return runner.predict(read(*span), span, "", gaps=gaps, truth=truth, draw=draw)[0]

        with LocalRunner(package, known, shapes, options) as runner:
            whole = runner.probe(predict, size, reload=not made_up)
    report = runner.report()
    return CheckReport(
        name=manifest.name,
        task=known.id,
        framework=manifest.model.framework,
        parameters=report.parameters,
        isolation=report.isolation,
        shapes={name: values.shape for name, values in whole.items()},
        warnings=report.warnings,
    )


def _truth(task: Task, split: Split, span: Span) -> Arrays | None:
    """The targets of the samples tried, if they are open ones. They show where NaN is allowed."""
    if task.card.role(split.name) not in _OPEN_ROLES:
        return None
    first = _longest_run(split)[0]
    try:
        return split.targets(first + span[0], first + span[1])
    except WithheldTargetsError:
        return None


def _longest_run(split: Split) -> tuple[int, int]:
    """The first sample and the length of a split's longest segment."""
    longest = max(split.segments)
    return sum(split.segments[: split.segments.index(longest)]), longest


def samples(
    task: Task, split: Split | None, history: History, made_up: bool = False
) -> tuple[Shapes, _Read, int]:
    """One sample's shapes, a function that reads a span's inputs, and the number of samples."""
    if split is None:
        shapes: Shapes = {each.name: each.shape for each in (*task.inputs, *task.targets)}
    elif task.card.role(split.name) in _OPEN_ROLES and not made_up:
        first, longest = _longest_run(split)
        return (
            split.shapes,
            lambda start, stop: split.inputs(first + start, first + stop, history),
            min(_SAMPLES, longest),
        )
    else:
        shapes = split.shapes
    lead = _LEAD_FOR_ALL_HISTORY if history == "all" else history
    series = {
        name: np.stack([np.resize(sample, shapes[name]) for sample in values])
        for name, values in task.reader.example(lead + _SAMPLES).items()
    }

    def read(start: int, stop: int) -> Arrays:
        steps = slice(0 if history == "all" else start, lead + stop)
        return {name: values[steps] for name, values in series.items()}

    return shapes, read, _SAMPLES


def split_on_disk(task: Task, *, required: bool) -> Split | None:
    """A split to take shapes from. Generated data would take long, and has the usual shapes."""
    for name in ("validation", "train", "test"):
        if name in task.card.splits:
            try:
                split = task.split(name)
            except MissingDataError:
                if required and name == "test":
                    raise
            else:
                return None if split.recipe else split
    return None
