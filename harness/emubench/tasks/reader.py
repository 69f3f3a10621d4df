"""What a data layout must provide. Readers turn each layout into the one canonical form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal, TypeAlias

from emubench.arrays import Array, Arrays, Shapes
from emubench.metrics.metric import Metric
from emubench.result import DataKind, MetricSpec, Reference
from emubench.tasks.card import Card

if TYPE_CHECKING:
    import xarray as xr

History: TypeAlias = int | Literal["all"]


@dataclass(frozen=True)
class Variable:
    """An input or a target. `dims` and `shape` describe one sample of the published data."""

    name: str
    unit: str
    description: str
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    discrete: bool = False
    """Whether only certain values occur, as with a month or a band's wavelength."""
    anomaly: bool = False
    """Whether it is a difference, so that converting its unit takes no offset."""
    aliases: tuple[str, ...] = ()

    def answers_to(self, name: str) -> bool:
        """Whether `name` is this variable's name or an alias, in any letter case."""
        return any(name.lower() == own.lower() for own in (self.name, *self.aliases))


@dataclass(frozen=True)
class Coordinates:
    """Where the samples of a split of maps lie. `experiment`, `year`, `month` are per sample."""

    lat: Array
    lon: Array
    experiment: Array
    year: Array
    month: Array | None = None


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

    @abstractmethod
    def metric(self) -> Metric:
        """The metric over this split."""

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

    @abstractmethod
    def split(self, path: Path, name: str) -> Split:
        """Open a split. Raises `MissingDataError` if it is not on disk, else `DataError`."""
