"""Splits of aerosol optics: which point of which grid each sample is."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from emubench.arrays import Array, Arrays
from emubench.core.variables import History, Variable
from emubench.metrics.frame import Frame, Grouping
from emubench.metrics.metric import MAX_BLOCKS, Metric
from emubench.metrics.optics import OpticsMetric
from emubench.tasks.reader import Split
from emubench.tasks.readers.aerosol.cache import CachedGrid
from emubench.tasks.readers.aerosol.grids import MODES, WIDTHS, Subset

if TYPE_CHECKING:
    import xarray as xr

_SAMPLES_PER_READ = 2**16


class Points(NamedTuple):
    """Where samples are stored, with their mode (from 0) and their place among the mode radii."""

    row: Array
    column: Array
    mode: Array
    radius: Array


class OpticsSplit(Split):
    """Inputs follow from the sample's number. The first read of targets computes the grid."""

    def __init__(
        self,
        name: str,
        cache: CachedGrid,
        variables: tuple[Variable, ...],
        weights: Mapping[str, float],
    ) -> None:
        """`weights` has an entry for each scored target."""
        self.name = name
        self._cache, self._grid = cache, cache.grid
        self._variables, self._weights = variables, weights
        self._last: tuple[tuple[int, int], Points] | None = None
        self.segments = [self._count()]
        self.shapes = {variable.name: () for variable in variables}
        self.recipe = f"{self._grid.recipe}: {self._selection()}"

    @abstractmethod
    def _count(self) -> int: ...

    @abstractmethod
    def _selection(self) -> str: ...

    @abstractmethod
    def _locate(self, samples: Array) -> Points: ...

    def inputs(self, start: int, stop: int, history: History = 0) -> Arrays:
        points = self._points(start, stop)
        return {name: values.take(points.row) for name, values in self._grid.row_inputs.items()} | {
            "mode_radius": self._grid.axes.mode_radius.take(points.radius),
            "mode": (points.mode + 1).astype(np.float32),
        }

    def targets(self, start: int, stop: int) -> Arrays:
        points, quantities = self._points(start, stop), self._grid.quantities
        first = (points.row * self._grid.columns + points.column) * len(quantities)
        stored = self._cache.values().reshape(-1)
        return {name: stored[quantities.index(name) :].take(first) for name in self._weights}

    def frame(self, targets: Sequence[str]) -> Frame:
        return replace(
            super().frame(targets), blocks=Grouping(MAX_BLOCKS, self._blocks), serial=False
        )

    def metric(self) -> Metric:
        return OpticsMetric(self._weights, self._blocks)

    def to_xarray(self) -> xr.Dataset:
        import xarray as xr

        columns = {name: np.empty(self.size, np.float32) for name in self.shapes}
        for start, stop in self.spans(_SAMPLES_PER_READ):
            for name, values in {**self.inputs(start, stop), **self.targets(start, stop)}.items():
                columns[name][start:stop] = values
        return xr.Dataset(
            {
                v.name: ("sample", columns[v.name], {"units": v.unit, "long_name": v.description})
                for v in self._variables
            }
        )

    def _points(self, start: int, stop: int) -> Points:
        if not 0 <= start <= stop <= self.size:
            raise IndexError(f"Samples {start} to {stop} are not among the {self.size} there are.")
        last = self._last  # Inputs, targets and blocks ask in turn, maybe from two threads.
        if last is None or last[0] != (start, stop):
            last = self._last = (start, stop), self._locate(np.arange(start, stop))
        return last[1]

    @cached_property
    def _block_of_row(self) -> Array:
        # Scattered groups are alike, as resampling needs. Neighbouring indices would not be.
        return (_scramble(np.arange(self._grid.rows), 0) % MAX_BLOCKS).astype(np.uint8)

    def _blocks(self, start: int, stop: int) -> Array:
        return self._block_of_row.take(self._points(start, stop).row)


class WholeGrid(OpticsSplit):
    """Every point, ordered by band, n, k, mode and mode radius, so that reads are contiguous."""

    def _count(self) -> int:
        return self._grid.rows * MODES * len(self._grid.axes.mode_radius)

    def _selection(self) -> str:
        return "all"

    def _locate(self, samples: Array) -> Points:
        radii = len(self._grid.axes.mode_radius)
        run, radius = _divide(samples, radii)
        row, mode = _divide(run, MODES)
        return Points(row, _divide(mode, WIDTHS)[1] * radii + radius, mode, radius)


class GridSubset(OpticsSplit):
    """The points of a `Subset`, visiting every refractive index before any comes again.

    Models are timed on this split. In a climate model neighbouring samples share no refractive
    index, so a solver must not get to share its work between them here.
    """

    _ROW_STRIDE = 4429  # Shares no factor with the number of rows in either region.

    _grid: Subset

    def _count(self) -> int:
        return self._grid.rows * self._grid.columns

    def _selection(self) -> str:
        return "mixed"

    def _locate(self, samples: Array) -> Points:
        row = _divide(samples * self._ROW_STRIDE, self._grid.rows)[1]
        lap, place = _divide(samples, self._grid.rows)
        column = _divide(lap + place, self._grid.columns)[1]
        return Points(row, column, *self._grid.mode_and_radius(row, column))


class FirstHalf(OpticsSplit):
    """A random half of a table, in random order, by integer arithmetic alone.

    Modes of equal width have equal targets, so such twins fall in the same half. Otherwise half
    of the validation targets would have been seen in training.
    """

    _half = 0

    def _count(self) -> int:
        return self._grid.rows * self._grid.columns

    def _selection(self) -> str:
        return f"half {self._half + 1}"

    def _locate(self, samples: Array) -> Points:
        rows, columns = self._grid.rows, self._grid.columns
        lap, place = _divide(samples, self.size // 2)
        row, column = _divide(place + self._half * (self.size // 2), columns)
        for row_shift, column_shift in self._shifts:  # A Feistel network: each step is one-to-one.
            row = _divide(row + row_shift.take(column), rows)[1]
            column = _divide(column + column_shift.take(row), columns)[1]
        width, radius = _divide(column, columns // WIDTHS)
        return Points(row, column, width + WIDTHS * ((lap + place) & 1), radius)

    def mask(self) -> Array:
        """Whether each (row, column) of the table is in this half."""
        mask = np.zeros((self._grid.rows, self._grid.columns), bool)
        for start in range(0, self.size // 2, _SAMPLES_PER_READ):  # The rest are their twins.
            points = self._points(start, min(start + _SAMPLES_PER_READ, self.size // 2))
            mask.put(points.row * self._grid.columns + points.column, True)
        return mask

    @cached_property
    def _shifts(self) -> list[tuple[Array, Array]]:
        rows, columns = np.arange(self._grid.rows), np.arange(self._grid.columns)
        return [(_scramble(columns, key), _scramble(rows, key + 1)) for key in (1, 3, 5)]


class SecondHalf(FirstHalf):
    """The rest of the table."""

    _half = 1


def _divide(values: Array, by: int) -> tuple[Array, Array]:
    """Like `np.divmod`, but several times faster: only NumPy's floor division is vectorised."""
    quotient = values // by
    return quotient, values - quotient * by


def _scramble(values: Array, key: int) -> Array:
    """32 well-mixed bits for each integer, by the output function of SplitMix64."""
    bits = (values.astype(np.uint64) + np.uint64((key << 32) + 1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return (bits >> 32).astype(np.int64)
