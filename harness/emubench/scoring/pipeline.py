"""The one pipeline: read a batch, predict, check against the contract, add to the sums."""

import os
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from typing import Protocol, Self

from emubench.arrays import Arrays, Batch
from emubench.errors import SubmissionError, UsageError
from emubench.metrics.metric import Metric, Sums
from emubench.result import Timing
from emubench.submission.package import Submission
from emubench.tasks.reader import Split
from emubench.tasks.task import Task, load_task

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
    members: int | None = None
    """On an ensemble task, how many members the predictions had."""
    varies: bool = False


class Runner(Protocol):
    """A source of predictions: a model here, a model on a cluster, or a file.

    Constructing one is cheap. Entering it loads the submission, and leaving it frees everything.
    """

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...

    def sums(self, split: Split, metric: Metric, advance: Callable[[float], None]) -> Sums:
        """The metric's sums over the whole split, calling `advance` with samples done."""

    def time(self, split: Split) -> Timing | None:
        """The model's speed on the first split. Called once every split has been scored."""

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
        raise SubmissionError(
            f"{task.id} is not a time series by its card. Remove 'history' from [model]."
        )
    return task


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
