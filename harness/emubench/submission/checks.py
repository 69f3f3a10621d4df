"""Trying a submission on a few samples, without targets and without tracking a result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from emubench.arrays import Arrays, Shapes
from emubench.errors import MissingDataError, SubmissionError
from emubench.pipeline import LocalRunner, Source, Span, task_for
from emubench.submission.package import open_submission
from emubench.tasks.reader import History, Split
from emubench.tasks.task import Task, load_task
from emubench.worker.options import RunOptions

# Unlike the length of any axis or the number of any task's variables, so a mix-up of axes shows.
_SAMPLES = 11
_LEAD_FOR_ALL_HISTORY = 4
# Libraries sum in another order at another batch size. That much difference is no fault.
_NOISE_OF_MAGNITUDE, _NOISE_OF_SPREAD = 1e-5, 1e-3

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
) -> CheckReport:
    """Load a submission as scoring would, and run it on one small batch.

    This needs no data. Where data is given or registered, it uses its shapes, and inputs from
    the validation or training split. Raises `SubmissionError` if the model fails, and warns if a
    sample's output changes between runs or depends on the rest of its batch.
    """
    options = options or RunOptions()
    known = None if task is None else load_task(task, data=data)
    with open_submission(submission, options.limits, known.id if known else None) as package:
        known, manifest = task_for(package, known, data), package.manifest
        shapes, read, size = _samples(known, manifest.model.history, required=data is not None)

        def predict(runner: LocalRunner, span: Span) -> Arrays:
            return runner.predict(read(*span), span, "")[0]

        with LocalRunner(package, known, shapes, options) as runner:
            whole = predict(runner, (0, size))
            changed = _difference(whole, predict(runner, (0, size)), 0)
            parts = []
            for start, stop in _parts(size):
                try:
                    parts.append(_difference(whole, predict(runner, (start, stop)), start))
                except SubmissionError as error:
                    raise SubmissionError(
                        f"The model works on a batch of {size}, but not of {stop - start}. {error}"
                    ) from None
        report = runner.report()
        # In a model that varies anyway, a difference says nothing about the batch.
        coupled = None if changed else next(filter(None, parts), None)
        if not changed:
            with LocalRunner(package, known, shapes, options) as fresh:
                changed = _difference(whole, predict(fresh, (0, size)), 0)

    warnings = report.warnings
    if changed:
        warnings.append(
            f"A sample's output changes between runs ({changed}), so its score will too. Look for "
            "unseeded random numbers, active dropout, or state kept between calls."
        )
    if coupled:
        warnings.append(
            f"A sample's output depends on the rest of its batch ({coupled}), so its score depends "
            "on the batch size. Look for statistics taken over the batch"
            + (", or steps used beyond `history`." if known.reader.time_series else ".")
        )
    return CheckReport(
        name=manifest.name,
        task=known.id,
        framework=manifest.model.framework,
        parameters=report.parameters,
        isolation=report.isolation,
        shapes={name: values.shape for name, values in whole.items()},
        warnings=warnings,
    )


def _parts(size: int) -> Iterator[Span]:
    """The first samples without their successors, and the last one alone."""
    if size > 1:
        yield 0, size // 3 or 1
        yield size - 1, size


def _difference(whole: Arrays, part: Arrays, start: int) -> str | None:
    """Say which target differs by more than rounding, if one does."""
    for name, values in part.items():
        first = whole[name].astype(np.float64)
        largest = np.abs(values - first[start : start + len(values)]).max()
        if largest > _NOISE_OF_MAGNITUDE * np.abs(first).max() + _NOISE_OF_SPREAD * first.std():
            return f"'{name}' by up to {largest:.3g}"
    return None


def _samples(task: Task, history: History, *, required: bool) -> tuple[Shapes, _Read, int]:
    """One sample's shapes, a function that reads a span's inputs, and the number of samples."""
    split = _split_on_disk(task, required=required)
    if split is None:
        shapes: Shapes = {each.name: each.shape for each in (*task.inputs, *task.targets)}
    elif task.card.role(split.name) in ("train", "validation"):
        longest = max(split.segments)
        first = sum(split.segments[: split.segments.index(longest)])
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


def _split_on_disk(task: Task, *, required: bool) -> Split | None:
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
