"""The labels by which predicted values are matched to the samples and cells of a split."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from emubench.arrays import Array

Kind: TypeAlias = Literal["time", "lat", "lon", "level", "member", "experiment"]


@dataclass(frozen=True)
class Axis:
    """The labels along one dimension, as `axes.read_axis` gives them."""

    values: Array
    """Numbers or text. Latitudes and longitudes are degrees, and dates are text such as
    `0008-01-15T06:00:00`, which sorts rightly. A step with bounds has its middle."""
    kind: Kind | None = None
    unit: str = ""
    calendar: str = ""
    """The CF calendar, if the values are dates."""
    stamps: Array | None = None
    """The dates as the file states them, if it has bounds."""
    length: int | None = None
    """Set if the data has no labels here: the dimension's length. The values are positions."""

    @staticmethod
    def positions(length: int) -> Axis:
        """A dimension that has no coordinate."""
        return Axis(np.arange(length), length=length)

    @staticmethod
    def joined(parts: Sequence[Axis]) -> Axis:
        """The labels of several files, one after another."""
        stamps = None
        if any(part.stamps is not None for part in parts):
            stamps = np.concatenate([p.values if p.stamps is None else p.stamps for p in parts])
        values = np.concatenate([part.values for part in parts])
        return replace(parts[0], values=values, stamps=stamps)

    def take(self, picks: Array) -> Axis:
        """The labels at the positions `picks`, or where that mask is true."""
        stamps = None if self.stamps is None else self.stamps[picks]
        return replace(self, values=self.values[picks], stamps=stamps)


@dataclass(frozen=True)
class Surface:
    """A curved grid: the place of each cell of two dimensions, in degrees."""

    dims: tuple[str, str]
    lat: Array
    lon: Array

    def take(self, rows: Array, columns: Array) -> Surface:
        """The cells at some positions along the two dimensions."""
        cells = np.ix_(rows, columns)
        return Surface(self.dims, self.lat[cells], self.lon[cells])


@dataclass(frozen=True, kw_only=True)
class Labels:
    """What the samples and cells of a split are called in its data."""

    samples: Mapping[str, Axis]
    """The dimensions that number the samples, each with the distinct labels that the split has."""
    cells: Mapping[str, Axis] = field(default_factory=dict)
    """The targets' other dimensions, in the order of the values. One without labels is left out."""
    index: Callable[[int, int], Sequence[Array]] | None = None
    """Where each sample from a start up to a stop lies along each of `samples`. Without it, the
    samples are every combination of labels, with the last dimension running fastest."""
    auxiliary: Mapping[str, Mapping[str, Axis]] = field(default_factory=dict)
    """For a dimension without labels, the other coordinates along it, such as `lat` of `ncol`."""
    surfaces: Sequence[Surface] = ()
    """The curved grids that the targets lie on. Their dimensions may be of `samples` too."""
    columns: Callable[[], Mapping[str, Axis]] | None = None
    """For a table: every column but the targets, with one value for each sample."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of labels along each of `samples`."""
        return tuple(axis.values.size for axis in self.samples.values())

    def locate(self, start: int, stop: int) -> Sequence[Array]:
        """Where each sample from `start` up to `stop` lies along each of `samples`."""
        if self.index is not None:
            return self.index(start, stop)
        return np.unravel_index(np.arange(start, stop), self.shape)


@dataclass(frozen=True)
class Coordinates:
    """Where the samples of a split of maps lie. `experiment`, `year`, `month` are per sample."""

    lat: Array
    lon: Array
    experiment: Array
    year: Array
    month: Array | None = None
    area: Array | None = None
    """The cells' areas in any unit, broadcasting to (lat, lon). By default, cos(latitude)."""

    @property
    def cell_weights(self) -> Array:
        """The float64 weight of each (lat, lon) cell in a mean over space."""
        cosine = np.cos(np.radians(self.lat.astype(np.float64)))[:, None]
        weights = cosine if self.area is None else np.asarray(self.area, np.float64)
        return np.broadcast_to(weights, (self.lat.size, self.lon.size))
