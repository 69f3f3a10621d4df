"""The timing passes. The evaluator holds the clock, and no sample is shown twice."""

import itertools
import platform
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from emubench.arrays import Array, Arrays
from emubench.core.variables import History
from emubench.result import BatchTiming, Hardware
from emubench.tasks.reader import Split
from emubench.tasks.task import Task
from emubench.worker.environment import available_cores

WARM_UP_PASSES = 2
TIMED_PASSES = 10
PASSES = WARM_UP_PASSES + TIMED_PASSES

# Eight float32 steps: enough to change every fraction, too little to change the work.
_NUDGE = 2.0**-20


def timed_sizes(task: Task, split: Split) -> list[int]:
    """The card's batch size, then those of its sweep from the largest down."""
    sizes = [task.card.batch_size, *sorted(task.card.timing_sweep, reverse=True)]
    if task.reader.time_series:  # A batch cannot be longer than the longest run of steps.
        sizes = [min(size, max(split.segments)) for size in sizes]
    return list(dict.fromkeys(sizes))


def scoring_spans(task: Task, split: Split) -> Iterator[tuple[int, int]]:
    """The batches in which a split is predicted, by every command and machine alike.

    They start with `PASSES` full ones of each timed size in turn, so that scoring a long split
    also times the model. The rest have the card's size.
    """
    due = [size for size in timed_sizes(task, split) for _ in range(PASSES)]
    start = 0
    for end in itertools.accumulate(split.segments):
        while start < end:
            stop = min(start + (due[0] if due else task.card.batch_size), end)
            if due and stop - start == due[0]:
                del due[0]
            yield start, stop
            start = stop


class FreshBatches:
    """Input batches from a split. Once it is used up, it comes round again slightly scaled.

    A model that remembers its answers therefore gains nothing, even on a split of one batch.
    Whole numbers stay, since they may be months, classes or counts. `seen` says that the model
    has had the split already.
    """

    def __init__(self, task: Task, split: Split, history: History, *, seen: bool) -> None:
        self._task, self._split, self._history = task, split, history
        self._ends = list(itertools.accumulate(split.segments))
        self._position = 0
        self._round = 1 if seen else 0
        self.first = 0
        """Where in the split the latest batch starts."""

    def take(self, size: int) -> Arrays:
        """The next `size` samples."""
        starts, pieces = zip(*self._pieces(size), strict=True)
        self.first = starts[0]
        if len(pieces) == 1:
            return pieces[0]
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    def _pieces(self, size: int) -> Iterator[tuple[int, dict[str, Array]]]:
        while size:
            if self._position == self._split.size:
                self._position, self._round = 0, self._round + 1
            start = self._position
            self._position = min(start + size, next(end for end in self._ends if end > start))
            if self._task.reader.time_series and self._position - start < size:
                continue
            size -= self._position - start
            inputs = dict(self._split.inputs(start, self._position, self._history))
            for variable in self._task.inputs:
                if self._round and not variable.discrete:
                    values, scale = inputs[variable.name], np.float32(1 - _NUDGE * self._round)
                    whole = values == np.rint(values)
                    inputs[variable.name] = np.where(whole, values, values * scale)
            yield start, inputs


def summarise(size: int, passes: Sequence[float]) -> BatchTiming:
    """The timing of a batch size, from the seconds of its passes, warm-up first."""
    low, median, high = np.percentile(passes[WARM_UP_PASSES:], [25, 50, 75])
    return BatchTiming(
        batch_size=size,
        passes=TIMED_PASSES,
        median_seconds=median,
        iqr_seconds=high - low,
        samples_per_second=size / median,
    )


def describe_hardware(device: str, accelerator: str, precision: str, threads: int) -> Hardware:
    """This machine, as a result records it."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                processor = line.partition(":")[2].strip()
                break
    return Hardware(
        processor=processor,
        cores=available_cores(),
        threads=threads,
        device=device,
        accelerator=accelerator,
        precision=precision,
        system=f"{platform.system()} {platform.machine()}",
    )
