"""What a data layout must provide. Readers turn each layout into the one canonical form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from emubench.arrays import Arrays, Batch, Shapes
from emubench.core.variables import History, Variable
from emubench.data.labels import Coordinates, Labels
from emubench.metrics.frame import Frame, Grouping
from emubench.metrics.metric import Metric
from emubench.result import Checksums, DataKind, MetricSpec, Reference
from emubench.tasks.card import Card

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT_BLOCKS = 32


@dataclass(frozen=True)
class PrepareOptions:
    """The flags of `emubench data prepare`. A reader lists the ones that it takes."""

    stand_in: bool = False
    years: tuple[int, ...] | None = None
    size: int | None = None
    table: str | None = None


class Split(ABC):
    """The numbered samples of one split. Opening is cheap, and reads may come in any order."""

    name: str

    segments: Sequence[int]
    """Lengths of the runs of samples that no read may cross: consecutive steps, or one file."""

    shapes: Shapes
    """The shape of one sample of every input and target."""

    files: Sequence[Path] = ()
    """The files and folders read. Their sizes and times decide when a fingerprint is stale."""

    recipe: str | None = None
    """For generated data, the text that is fingerprinted in place of the values."""

    coordinates: Coordinates | None = None

    labels: Labels | None = None
    """What the samples and cells are called in the data. Prediction files are matched by it."""

    warnings: Sequence[str] = ()
    """Doubts about the data that do not stop a scoring. `fingerprint` adds what it finds."""

    gaps: frozenset[str] = frozenset()
    """The targets whose truth may be NaN. It is not scored there, and a prediction may be NaN."""

    @property
    def size(self) -> int:
        """The number of samples."""
        return sum(self.segments)

    def spans(self, batch_size: int) -> Iterator[tuple[int, int]]:
        """The (start, stop) of each batch.

        Args:
            batch_size: The most samples in a batch. The last one of a segment may have fewer.
        """
        first = 0
        for length in self.segments:
            for start in range(first, first + length, batch_size):
                yield start, min(start + batch_size, first + length)
            first += length

    @abstractmethod
    def inputs(self, start: int, stop: int, history: History = 0) -> Arrays:
        """The float32 inputs of a range of samples.

        Args:
            start: The first sample.
            stop: The sample after the last. The range must lie within one of `segments`.
            history: How many earlier steps lead the samples. The first step of the series repeats
                where there are too few. With `"all"`, the inputs start at that step.

        Raises:
            DataError: If the values cannot be read.
        """

    @abstractmethod
    def targets(self, start: int, stop: int) -> Arrays:
        """The scored targets of a range of samples, in the task's units, as float32 or float64.

        Args:
            start: The first sample.
            stop: The sample after the last.

        Raises:
            WithheldTargetsError: If this copy of the data lacks them.
            DataError: If the values cannot be read.
        """

    def truth_members(self, start: int, stop: int) -> Arrays:
        """The targets as (sample, member, ...), if an ensemble is scored against several.

        Args:
            start: The first sample.
            stop: The sample after the last.
        """
        return {}

    def batch(self, start: int, stop: int, history: History = 0) -> Batch:
        """The inputs and the truth of a range of samples.

        Args:
            start: The first sample.
            stop: The sample after the last.
            history: As for `inputs`.

        Raises:
            DataError: If the values cannot be read, or the targets are withheld.
        """
        inputs = self.inputs(start, stop, history)
        return Batch(
            start, stop, inputs, self.targets(start, stop), self.truth_members(start, stop)
        )

    @abstractmethod
    def metric(self) -> Metric:
        """The layout's own metric over this split. `Task.metric` adds what the card lists."""

    def frame(self, targets: Sequence[str]) -> Frame:
        """How named scores weigh and group the samples. By default equally, and in 32 runs.

        Args:
            targets: The names of the targets that are scored.
        """
        return Frame(
            size=self.size,
            shapes={name: self.shapes[name] for name in targets},
            blocks=Grouping.runs(self.size, _DEFAULT_BLOCKS),
            gaps=self.gaps,
        )

    @abstractmethod
    def to_xarray(self) -> xr.Dataset:
        """Inputs and targets along `sample`. Targets have a `member` axis if the data has one."""

    def references(self) -> list[Reference]:
        """The data scored against itself, keyed without the split."""
        return []


class Reader(ABC):
    """One data layout, configured by a card.

    The constructor touches no data.

    Args:
        card: The task's card, whose `options` and `splits` the reader checks.

    Raises:
        UsageError: For unknown targets, options, weights or split keys, and for a training split
            that overlaps a scored one.
    """

    figures: ClassVar[str]
    """Which details its metric gives: `maps`, `columns`, `optics` or `dataset`."""

    time_series: bool = False
    """Whether consecutive samples are steps in time, so that a model may ask for `history`."""

    takes_variables: ClassVar[bool] = False
    """Whether a card may describe the variables, under `[variables]`."""

    prepare_options: ClassVar[frozenset[str]] = frozenset()
    """The fields of `PrepareOptions` that `prepare` takes."""

    inputs: tuple[Variable, ...]
    targets: tuple[Variable, ...]

    def __init__(self, card: Card) -> None:
        self.card = card

    def for_data(self, path: Path) -> Self:
        """The reader for some data. Only one that learns its variables from the data needs this.

        Args:
            path: Where the data lies, or would lie. It should be opened only on first use.
        """
        return self

    def card_defaults(self) -> dict[str, Any]:
        """The reader's choice of `batch_size` and `primary`, for a card that states none."""
        return {}

    def score_unit(self, target: Variable) -> str:
        """The unit of a target's errors, which is its own unless the frame has `factors`.

        Args:
            target: One of `targets`.
        """
        return target.unit

    @abstractmethod
    def metric_specs(self) -> list[MetricSpec]:
        """Every key that the metric's `scores` returns, the most important first."""

    @abstractmethod
    def example(self, size: int) -> Arrays:
        """Plausible float32 inputs that differ by sample, made without any data.

        Args:
            size: The number of samples.
        """

    @abstractmethod
    def prepare(self, path: Path, options: PrepareOptions) -> None:
        """Download or generate what is missing, never overwriting other data.

        Args:
            path: Where the data lies, or is to go.
            options: The user's flags, of those in `prepare_options`.

        Raises:
            DataError: If the data cannot be had, or is unusable.
        """

    @abstractmethod
    def kind(self, path: Path) -> DataKind:
        """Whether the data is published, generated, a stand-in or custom.

        Args:
            path: Where the data lies.
        """

    def checksums(self, path: Path) -> Checksums:
        """Whether the data came from archives that matched their known checksums.

        Args:
            path: Where the data lies.
        """
        return "unknown"

    @abstractmethod
    def split(self, path: Path, name: str) -> Split:
        """Open a split.

        Args:
            path: Where the data lies.
            name: One of the card's splits.

        Raises:
            MissingDataError: If the split is not on disk.
            DataError: If it is there, but unusable.
        """
