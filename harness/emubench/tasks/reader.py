"""What a data layout must provide. Readers turn each layout into the one canonical form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from emubench.arrays import Arrays, Batch, Shapes
from emubench.core.coordinates import Coordinates
from emubench.core.variables import History, Variable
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

    gaps: frozenset[str] = frozenset()
    """The targets whose truth may be NaN. It is not scored there, and a prediction may be NaN."""

    @property
    def size(self) -> int:
        """The number of samples."""
        return sum(self.segments)

    def spans(self, batch_size: int) -> Iterator[tuple[int, int]]:
        """The (start, stop) of each batch."""
        first = 0
        for length in self.segments:
            for start in range(first, first + length, batch_size):
                yield start, min(start + batch_size, first + length)
            first += length

    @abstractmethod
    def inputs(self, start: int, stop: int, history: History = 0) -> Arrays:
        """Float32 inputs, led by `history` earlier steps. The first step repeats if none exist."""

    @abstractmethod
    def targets(self, start: int, stop: int) -> Arrays:
        """The scored targets, in the task's units, as float32 or float64."""

    def truth_members(self, start: int, stop: int) -> Arrays:
        """The targets as (sample, member, ...), if an ensemble is scored against several."""
        return {}

    def batch(self, start: int, stop: int, history: History = 0) -> Batch:
        """The inputs and the truth of the samples from `start` up to `stop`."""
        inputs = self.inputs(start, stop, history)
        return Batch(
            start, stop, inputs, self.targets(start, stop), self.truth_members(start, stop)
        )

    @abstractmethod
    def metric(self) -> Metric:
        """The layout's own metric over this split. `Task.metric` adds what the card lists."""

    def frame(self, targets: Sequence[str]) -> Frame:
        """How named scores weigh and group the samples. By default equally, and in 32 runs."""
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

    The constructor touches no data. It raises `UsageError` for unknown targets, options, weights
    or split keys, and for a training split that overlaps a scored one.
    """

    figures: ClassVar[str]
    """Which details its metric gives: `maps`, `columns` or `optics`."""

    time_series: ClassVar[bool] = False

    prepare_options: ClassVar[frozenset[str]] = frozenset()
    """The fields of `PrepareOptions` that `prepare` takes."""

    inputs: tuple[Variable, ...]
    targets: tuple[Variable, ...]

    def __init__(self, card: Card) -> None:
        self.card = card

    @abstractmethod
    def metric_specs(self) -> list[MetricSpec]:
        """Every key that the metric's `scores` returns, the most important first."""

    @abstractmethod
    def example(self, size: int) -> Arrays:
        """Plausible float32 inputs that differ by sample, made without any data."""

    @abstractmethod
    def prepare(self, path: Path, options: PrepareOptions) -> None:
        """Download or generate what is missing at `path`, never overwriting other data."""

    @abstractmethod
    def kind(self, path: Path) -> DataKind:
        """What the data at `path` is."""

    def checksums(self, path: Path) -> Checksums:
        """Whether the data at `path` came from archives that matched their known checksums."""
        return "unknown"

    @abstractmethod
    def split(self, path: Path, name: str) -> Split:
        """Open a split. Raises `MissingDataError` if it is not on disk, else `DataError`."""
