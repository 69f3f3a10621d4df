"""One file, as named variables over named dimensions, whether it holds arrays or a table."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from emubench.arrays import Array
from emubench.data.axes import column_axis
from emubench.data.labels import Axis
from emubench.data.surfaces import Degrees

Picks = Mapping[str, slice | Array]


class Source(ABC):
    """A file. Opening it reads labels, and no values."""

    path: Path
    tags: Mapping[str, str]
    """The labels that the card's `files` found in its path."""
    variables: dict[str, tuple[str, ...]]
    """The dimensions of each variable, coordinates included."""
    sizes: dict[str, int]
    warnings: Sequence[str] = ()

    @abstractmethod
    def read(self, name: str, picks: Picks) -> Array:
        """Part of a variable as numbers, with NaN where it is missing. Dates are decimal years."""

    @abstractmethod
    def labels(self, name: str) -> tuple[Axis, Array]:
        """A variable of one dimension as labels, and the place of each value among them."""

    @abstractmethod
    def unit(self, name: str) -> str:
        """The unit that the file states, or an empty one."""

    def description(self, name: str) -> str:
        """What the file says that a variable is."""
        return ""

    def is_double(self, name: str) -> bool:
        """Whether float32 would round a variable."""
        return True

    def axis(self, dim: str) -> Axis:
        """The labels along a dimension."""
        return Axis.positions(self.sizes[dim])

    def landmarks(self, dim: str) -> dict[str, Axis]:
        """The places, times and names that identify the entries of a dimension without labels."""
        return {}

    def degrees_over(self, dims: Sequence[str]) -> Degrees:
        """The latitudes and longitudes that it has for each cell of two dimensions."""
        return {"lat": [], "lon": []}

    def file_label(self, name: str) -> Axis | None:
        """The one label that the whole file has, such as its scenario."""
        if name not in self.tags:
            return None
        tag = self.tags[name]
        return column_axis(
            name, np.array([int(tag) if tag.isdigit() else tag]), label=str(self.path)
        )

    def close(self) -> None:  # noqa: B027
        """Let go of the file. The next read opens it again."""


def decimal_years(dates: Array) -> Array:
    """ISO dates as numbers that rise through the year, in any calendar: 1 July 2015 is 2015.5."""
    month = dates.astype("U7").astype("M8[M]").astype(np.int64)
    day = np.array([int(date[8:10]) - 1 + int(date[11:13]) / 24 for date in dates.tolist()])
    return 1970 + (month + day / 31) / 12
