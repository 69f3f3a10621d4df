"""Permutation importance: how much worse a model scores when one input is shuffled."""

import itertools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from emubench.arrays import Array, Arrays, Batch
from emubench.core.progress import notice, progress
from emubench.core.storage import atomic_path
from emubench.errors import SubmissionError, UsageError, unknown_choice
from emubench.metrics.resampling import finite_scores
from emubench.scoring.local import LocalRunner
from emubench.scoring.pipeline import Source, accumulate, read_ahead, task_for
from emubench.scoring.timing import scoring_spans
from emubench.submission.package import open_submission
from emubench.tasks.fingerprint import fingerprint
from emubench.tasks.reader import Split
from emubench.tasks.task import Task, load_task
from emubench.worker.options import RunOptions

_POOL_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Importance:
    """How much worse the primary metric gets, as mean and standard deviation over the repeats."""

    input: str
    mean: float
    std: float


@dataclass(frozen=True)
class Explanation:
    """The importance of every input, largest first. `baseline` is the unshuffled score."""

    name: str
    task: str
    kind: str
    metric: str
    baseline: float
    inputs: list[Importance]

    def plot(self, out: str | os.PathLike[str]) -> Path:
        """Draw a bar chart, in the format that the file's ending names."""
        from matplotlib.figure import Figure

        out = Path(out)
        figure = Figure(figsize=(7, 1.6 + 0.35 * len(self.inputs)), layout="constrained")
        ending, known = out.suffix[1:].lower(), figure.canvas.get_supported_filetypes()
        if ending not in known:
            raise UsageError(f"{out}: {unknown_choice('image format', ending, known)}")
        axes = figure.subplots()
        names, means, spreads = zip(*((i.input, i.mean, i.std) for i in self.inputs), strict=True)
        axes.barh(names, means, xerr=spreads, color="#0072b2")
        axes.invert_yaxis()
        axes.set_xlabel(
            f"Loss in validation/{self.metric} when shuffled (from {self.baseline:.4g})"
        )
        axes.set_title(f"{self.name}\n{self.task}, {self.kind} data", loc="left", parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        with atomic_path(out) as partial:
            figure.savefig(partial, format=ending, dpi=150)
        return out


def explain(
    submission: Source,
    *,
    task: Source | Task | None = None,
    data: Source | None = None,
    repeats: int = 3,
    seed: int = 0,
    options: RunOptions | None = None,
) -> Explanation:
    """Shuffle each input across the validation split, and score what that costs.

    Inputs that move together, such as CO2 and the year, share or mask each other's importance.

    Args:
        submission: A package's folder or zip, or an MLflow model URI.
        task: An id, a card's path or a `Task`. By default, the one that the manifest names.
        data: The task's data. By default, the prepared copy.
        repeats: How often each input is shuffled.
        seed: Seeds the shuffles.
        options: The device, interpreter and limits for the model.

    Raises:
        SubmissionError: If the package is broken or the model fails.
        UsageError: If the task has no validation split, or an argument is wrong.
        DataError: If the data cannot be used.
    """
    options = options or RunOptions()
    if repeats < 1:
        raise UsageError(f"The number of repeats must be at least 1, not {repeats}.")
    known = None if task is None else load_task(task, data=data)
    with open_submission(submission, options.limits, known.id if known else None) as package:
        known = task_for(package, known, data)
        split = known.split("validation")
        fingerprint(known, [split])
        spec = next(spec for spec in known.info.metrics if spec.key == known.card.primary)
        random = np.random.default_rng(seed)
        total = split.size * (1 + repeats * len(known.inputs))
        with (
            LocalRunner(package, known, split.shapes, options) as runner,
            progress("Shuffling inputs", total) as advance,
        ):
            baseline = _score(runner, split, {}, advance)
            importances = []
            for name in (variable.name for variable in known.inputs):
                pool = _pool(known, split, name, random)
                try:
                    scores = [
                        _score(runner, split, {name: _shuffled(pool, random)}, advance)
                        for _ in range(repeats)
                    ]
                except SubmissionError as error:
                    raise SubmissionError(
                        f"With '{name}' shuffled: {error}", code=error.code
                    ) from None
                losses = [spec.badness(value) - spec.badness(baseline) for value in scores]
                spread = float(np.std(losses, ddof=1)) if repeats > 1 else 0.0
                importances.append(Importance(name, float(np.mean(losses)), spread))
        for warning in runner.report().warnings:
            notice(f"Warning: {warning}")
    importances.sort(key=lambda importance: -importance.mean)
    return Explanation(package.manifest.name, known.id, known.kind, spec.key, baseline, importances)


def _score(
    runner: LocalRunner,
    split: Split,
    shuffled: dict[str, Callable[[int], Array]],
    advance: Callable[[float], None],
) -> float:
    def read(start: int, stop: int) -> Batch:
        batch = split.batch(start, stop, runner.history)
        drawn = {name: draw(len(batch.inputs[name])) for name, draw in shuffled.items()}
        return replace(batch, inputs={**batch.inputs, **drawn})

    def predict(batch: Batch) -> Arrays:
        span, truth = (batch.start, batch.stop), batch.targets
        return runner.predict(batch.inputs, span, split.name, gaps=split.gaps, truth=truth)[0]

    card, metric = runner.task.card, runner.task.metric(split)
    sums = accumulate(read_ahead(read, scoring_spans(runner.task, split)), predict, metric, advance)
    return finite_scores(metric, sums, split.name)[card.primary]


def _pool(task: Task, split: Split, name: str, random: np.random.Generator) -> Array:
    """Every value of an input, or a random sample of them if they would not fit in memory."""
    room = max(1, _POOL_BYTES // (4 * math.prod(split.shapes[name])))
    rows = np.sort(random.choice(split.size, min(room, split.size), replace=False))
    pool = np.empty((len(rows), *split.shapes[name]), np.float32)
    for start, stop in split.spans(task.card.batch_size):
        first, last = np.searchsorted(rows, [start, stop])
        if last > first:
            pool[first:last] = split.inputs(start, stop)[name][rows[first:last] - start]
    return pool


def _shuffled(pool: Array, random: np.random.Generator) -> Callable[[int], Array]:
    """Deal from the pool without replacement, and reshuffle when it runs out."""

    def order() -> Iterator[int]:
        while True:
            yield from random.permutation(len(pool)).tolist()

    rows = order()
    return lambda count: pool[np.fromiter(itertools.islice(rows, count), np.intp, count)]
