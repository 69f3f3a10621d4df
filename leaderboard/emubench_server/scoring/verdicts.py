"""What an attempt's end means for a submission: its status, its quota, and what its team reads."""

import re

import emubench
from emubench.errors import DataError

from .. import queue, results, state
from ..admission import NO_QUOTA_USED
from ..db.models import Status, Submission
from .attempt import Attempt, Scoring

# Whoever killed the process, a model that hit its own limits is described in other words.
_KILLED = (
    "The model's process was killed by SIGKILL",
    "The process that supervises the model was killed",
    "The process that reads the file was killed",
)
# A model chooses the words of its error, so only one of these fixed sentences is passed on.
_HIDDEN_CAUSES = {
    "The model timed out": "It ran out of time.",
    "The model exceeded the memory limit": "It ran out of memory.",
    "The model ran out of memory": "It ran out of memory.",
    "The model's output exceeded": "It printed more than the limit allows.",
    "The model raised an exception": "It raised an exception.",
}
_OTHER_CAUSE = "It crashed, or its predictions had a wrong shape or values that are not finite."
_LONGEST_ERROR = 20_000


def record(submission: Submission, attempt: Attempt, scoring: Scoring) -> None:
    """Store a result, then note it. After a crash in between, the next try finds it stored."""
    result, task = scoring.result, state.competition().tasks[attempt.task]
    if result.data.fingerprint != task.fingerprint:
        raise DataError(f"{task.data} changed while a submission was scored.")
    if result.error and _was_killed(result.error):
        _killed(submission, result.error)
        return
    if not queue.update(submission, stage="Storing the result", fraction=None):
        return
    with emubench.atomic_path(submission.log_file) as partial:
        partial.write_text(scoring.log, encoding="utf-8", errors="replace")
    named = {
        "id": submission.result_id(task.board),
        "warnings": [attempt.without_paths(warning) for warning in result.warnings],
    }
    result = results.store().add(result.model_copy(update=named), scoring.details)
    if attempt.predictions_only:  # No code of theirs ran, so every message is in our words.
        attempt.trial_warnings = result.warnings
    if result.error is None:
        status = Status.SCORED
        fields: dict[str, object] = {
            "run_id": result.run_id,
            "board": task.board,
            "live_score": result.metrics[f"{task.live_split}/{task.info.primary}"],
            "test_score": result.score,
        }
    elif attempt.predictions_only:
        status, fields = Status.FAILED, _file_failure(attempt, result.error)
    else:
        status, fields = Status.FAILED, _hidden_failure(attempt, result.error)
    _finish(submission, attempt, status, fields, new_run=result.run_id)


def reject(submission: Submission, attempt: Attempt, error: str) -> None:
    """End a submission that failed before it met any scored data."""
    if _was_killed(error):
        _killed(submission, error)
        return
    fields = _free_failure(attempt, error)
    unreadable = not attempt.unpacked and not submission.round
    if unreadable:
        fields["stored_bytes"] = 0
    if _finish(submission, attempt, Status.FAILED, fields) and unreadable:
        submission.file.unlink(missing_ok=True)


def _was_killed(error: str) -> bool:
    """The words may follow others, as when the trial run adds the size of its batch."""
    return any(words in error for words in _KILLED)


def _killed(submission: Submission, error: str) -> None:
    message = "The model's process was killed (SIGKILL) in every try, as when memory runs out."
    queue.set_back(submission, "faults", detail=error, error=message)


def _free_failure(attempt: Attempt, error: str) -> dict[str, object]:
    text = _cleaned(attempt, error)
    if attempt.unpacked and not attempt.predictions_only:
        text = f"It failed the trial run on made-up inputs.\n{text}"
    if re.search(r"\s--(timeout|max-|python)|raise the limit", text):
        text += "\nOn this server, the organiser sets the limits and the environments."
    return {**queue.NO_RESULT, "error": f"{text}\n{NO_QUOTA_USED}", "charged": False}


def _file_failure(attempt: Attempt, error: str) -> dict[str, object]:
    """Reading a file is its trial run. But free comparisons with the truth would reveal that."""
    if "states no unit" in error:
        return {**queue.NO_RESULT, "error": _cleaned(attempt, error)}
    return _free_failure(attempt, error)


def _hidden_failure(attempt: Attempt, error: str) -> dict[str, object]:
    causes = (cause for start, cause in _HIDDEN_CAUSES.items() if error.startswith(start))
    cause = next(causes, _OTHER_CAUSE)
    return {
        **queue.NO_RESULT,
        "error": f"The model passed the trial run, but failed on the scored data. {cause}",
        "hidden_error": _cleaned(attempt, error),
    }


def _cleaned(attempt: Attempt, error: str) -> str:
    return queue.storable(attempt.without_paths(error))[-_LONGEST_ERROR:]


def _finish(
    submission: Submission,
    attempt: Attempt,
    status: str,
    fields: dict[str, object],
    new_run: str | None = None,
) -> bool:
    """Note the verdict, and withdraw from the results store whichever run does not stand."""
    known = attempt.task in state.competition().tasks
    learnt = {
        "name": queue.storable(attempt.name),
        "task": attempt.task if known else submission.task,
        "trial_warnings": [queue.storable(warning) for warning in attempt.trial_warnings],
    }
    if status == Status.FAILED:
        learnt["picked"] = False
    finished = queue.finish(submission, status, **learnt | fields)
    if finished and submission.run_id:
        results.store().withdraw(submission.run_id, "Rescored")
    elif not finished and new_run:
        results.store().withdraw(new_run, "Cancelled")
    return finished
