"""The one pipeline: read a batch, predict, validate, add to the sums."""

import os
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from typing import Protocol, Self

from emubench._mlflow import sqlite_file
from emubench._progress import progress
from emubench.arrays import Array, Arrays, Batch, Shapes
from emubench.errors import SubmissionError, UsageError
from emubench.metrics.metric import Metric, Sums
from emubench.result import Timing
from emubench.submission.package import Submission
from emubench.tasks.reader import History, Split
from emubench.tasks.task import Task, load_task
from emubench.validation import checked, missing_conversion
from emubench.worker import timing
from emubench.worker.options import RunOptions
from emubench.worker.process import ModelProcess

Span = tuple[int, int]
Source = str | os.PathLike[str]


@dataclass
class Report:
    """What a runner learnt about the submission, whether or not it failed."""

    isolation: str = "none"
    parameters: int | None = None
    versions: Mapping[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    log: str = ""


class Runner(Protocol):
    """A source of predictions: a model here, a model on a cluster, or a file.

    Constructing one is cheap. Entering it loads the submission, and leaving it frees everything.
    """

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...

    def time(self, split: Split) -> Timing | None:
        """Run the timing passes. They come first, before the model has seen any sample."""

    def sums(self, split: Split, metric: Metric, advance: Callable[[float], None]) -> Sums:
        """The metric's sums over the whole split, calling `advance` with samples done."""

    def report(self) -> Report:
        """Called after leaving, also when entering failed."""


def task_for(submission: Submission, task: Source | Task | None, data: Source | None) -> Task:
    """The task asked for, or else the one that the manifest names."""
    if task is None:
        named = submission.manifest.task
        if named.endswith(".toml") or "/" in named or "\\" in named:
            # A stranger's manifest must not choose the rules that it is scored by.
            raise UsageError(f"The manifest names the task card '{named}'. Pass it with --task.")
        try:
            task = load_task(named, data=data)
        except UsageError as error:
            raise UsageError(f"In the manifest, 'task': {error} Use --task for that.") from None
    else:
        task = load_task(task, data=data)
    if submission.manifest.model.history != 0 and not task.reader.time_series:
        raise SubmissionError(f"{task.id} is not a time series. Remove 'history' from [model].")
    return task


def start_model(
    submission: Submission, task: Task, shapes: Shapes, options: RunOptions
) -> ModelProcess:
    """The model's process, not yet entered, and kept away from the data and the results."""
    database = sqlite_file(os.environ.get("MLFLOW_TRACKING_URI", ""))
    return ModelProcess(
        submission,
        options,
        inputs={variable.name: shapes[variable.name] for variable in task.inputs},
        targets={variable.name: shapes[variable.name] for variable in task.targets},
        hidden=[path for path in (task.data, task.card_path, database) if path],
    )


def read_ahead(
    read: Callable[[int, int], Batch], spans: Iterable[Span]
) -> Generator[Batch, None, None]:
    """Yield each span's batch, while a thread already reads the next."""
    with ThreadPoolExecutor(1, thread_name_prefix="emubench-read") as thread:
        pending = None
        for span in spans:
            ready = pending.result() if pending else None
            pending = thread.submit(read, *span)
            if ready:
                yield ready
        if pending:
            yield pending.result()


def accumulate(
    batches: Generator[Batch, None, None],
    predict: Callable[[Batch], Arrays],
    metric: Metric,
    advance: Callable[[float], None],
) -> Sums:
    """The metric's sums over `batches`. `predict` returns validated predictions."""
    sums = metric.empty()
    with closing(batches):
        for batch in batches:
            metric.add(sums, batch, predict(batch))
            advance(batch.stop - batch.start)
    return sums


class LocalRunner:
    """Runs a submission in one process on this machine."""

    def __init__(
        self, submission: Submission, task: Task, shapes: Shapes, options: RunOptions
    ) -> None:
        self.task = task
        self.history: History = submission.manifest.model.history
        self.model = start_model(submission, task, shapes, options)
        self._shapes = shapes
        self._device = options.device
        self._report = Report()

    def __enter__(self) -> Self:
        model = self.model.__enter__()
        self._report.parameters, self._report.versions = model.parameters, model.versions
        return self

    def __exit__(self, *exception: object) -> None:
        self.model.__exit__(None, None, None)

    def predict(self, inputs: Arrays, span: Span, split: str) -> tuple[dict[str, Array], float]:
        """Validated predictions for a span, and the seconds that the model took."""
        start, stop = span
        steps = len(inputs[self.task.inputs[0].name]) if self.history == "all" else None
        answer = self.model.predict(inputs)
        targets, size = self.task.targets, stop - start
        predictions = checked(
            answer.arrays, targets, self._shapes, size, steps=steps, first=start, split=split
        )
        return predictions, answer.seconds

    def time(self, split: Split) -> Timing:
        batches = timing.FreshBatches(self.task, split, self.history)
        card = self.task.card
        main = batches.possible_size(card.batch_size)
        sizes = sorted({main, *map(batches.possible_size, card.timing_sweep)}, reverse=True)
        total = sum(sizes) * (timing.WARM_UP_PASSES + timing.TIMED_PASSES)
        with progress("Timing", total) as advance:

            def run(inputs: Arrays, size: int) -> float:
                seconds = self.predict(inputs, (batches.first, batches.first + size), split.name)[1]
                advance(size)
                return seconds

            timings = {size: timing.time_batches(run, batches, size) for size in sizes}
        model = self.model
        return Timing(
            **timings[main].model_dump(),
            load_seconds=model.load_seconds,
            peak_memory_bytes=model.peak_memory_bytes(),
            hardware=timing.describe_hardware(self._device, model.accelerator, model.threads),
            sweep=[timings[size] for size in reversed(sizes)] if card.timing_sweep else [],
        )

    def sums(
        self,
        split: Split,
        metric: Metric,
        advance: Callable[[float], None],
        spans: Iterable[Span] | None = None,
    ) -> Sums:
        def read(start: int, stop: int) -> Batch:
            inputs = split.inputs(start, stop, self.history)
            return Batch(start, stop, inputs, split.targets(start, stop))

        def predict(batch: Batch) -> Arrays:
            predictions = self.predict(batch.inputs, (batch.start, batch.stop), split.name)[0]
            if batch.start == 0:
                for target in self.task.targets:
                    pair = predictions[target.name], batch.targets[target.name]
                    if hint := missing_conversion(target, *pair):
                        self._report.warnings.append(hint.message)
            return predictions

        spans = split.spans(self.task.card.batch_size) if spans is None else spans
        return accumulate(read_ahead(read, spans), predict, metric, advance)

    def report(self) -> Report:
        known = self._report
        warnings = list(dict.fromkeys([*self.model.warnings, *known.warnings]))
        return Report(
            self.model.isolation, known.parameters, known.versions, warnings, self.model.log
        )
