"""The true areas of the cells of a latitude-longitude grid.

A cell's area is proportional to (sin(north) - sin(south)) x (east - west).
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from emubench.arrays import Array
from emubench.data import axes
from emubench.data.grids import ROUNDING, wrapped
from emubench.data.times import find_bounds
from emubench.errors import DataError

if TYPE_CHECKING:
    import xarray as xr

_EVEN = 4 * ROUNDING
"""By how much the steps of an even axis differ once its values are rounded."""


def cell_widths(dataset: xr.Dataset, name: Hashable, *, label: str) -> Array:
    """A latitude's or longitude's factor in each cell's area, in the coordinate's own order."""
    coordinate = dataset[name]
    if coordinate.ndim != 1 or axes.kind_of(coordinate) not in ("lat", "lon"):
        raise DataError(f"{label}: '{name}' is not a row of latitudes or longitudes in degrees.")
    return _widths(coordinate, _edges(dataset, coordinate))


def uneven_areas(dataset: xr.Dataset, lat: xr.DataArray, lon: xr.DataArray) -> Array | None:
    """The areas, south to north and east from 0, or None on an even grid.

    On an even grid, cos(latitude) is the weight that the published benchmarks define.
    """
    rows, columns = _edges(dataset, lat), _edges(dataset, lon)
    north = np.argsort(axes.degrees(lat))
    east = np.argsort(wrapped(axes.degrees(lon)))
    heights = np.diff(rows[north])[:, 0]
    # The first and last row of an even grid are often cut off at the pole, or stretched to it.
    steps = np.diff(_between(axes.degrees(lat)[north], cyclic=False))[:, 0]
    if _is_even(heights[1:-1]) and _is_even(steps) and _is_even(np.diff(columns)[:, 0]):
        return None
    return np.outer(_widths(lat, rows)[north], _widths(lon, columns)[east])


def _is_even(steps: Array) -> bool:
    return not steps.size or bool(np.ptp(steps) <= _EVEN)


def _widths(coordinate: xr.DataArray, edges: Array) -> Array:
    if axes.kind_of(coordinate) == "lat":
        edges = np.sin(np.radians(edges.clip(-90, 90)))
    return np.asarray(edges[:, 1] - edges[:, 0])


def _edges(dataset: xr.Dataset, coordinate: xr.DataArray) -> Array:
    """Each cell's lower and upper edge in degrees: its bounds, if they still hold its centre."""
    centres, cyclic = axes.degrees(coordinate), axes.kind_of(coordinate) == "lon"
    bounds = find_bounds(dataset, coordinate)
    if bounds is not None and bounds.dtype.kind in "iuf":
        edges = bounds.values.astype(np.float64)
        edges = np.degrees(edges) if axes.in_radians(coordinate) else edges
        offsets = edges - centres[:, None]
        offsets = np.sort((offsets + 180) % 360 - 180 if cyclic else offsets)
        if (offsets[:, 0] <= ROUNDING).all() and (offsets[:, 1] >= -ROUNDING).all():
            return np.asarray(centres[:, None] + offsets)
    centres = wrapped(centres) if cyclic else centres
    order = np.argsort(centres)
    return _between(centres[order], cyclic=cyclic)[np.argsort(order)]


def _between(centres: Array, *, cyclic: bool) -> Array:
    """Edges halfway between ascending centres.

    A step of about twice both its neighbours, or more, is a part of the globe that is left out.
    """
    if centres.size == 1:
        return centres[:, None] + np.array([-0.5, 0.5])
    steps = np.diff(centres, append=centres[0] + 360) if cyclic else np.diff(centres)
    before, after = np.roll(steps, 1), np.roll(steps, -1)
    is_hole = steps > 1.9 * np.maximum(before, after)
    if not cyclic:
        is_hole[[0, -1]] = False
    upwards, downwards = np.where(is_hole, before, steps), np.where(is_hole, after, steps)
    if cyclic:
        below, above = np.roll(downwards, 1), upwards
    else:
        below, above = np.r_[steps[0], downwards], np.r_[upwards, steps[-1]]
    return np.stack([centres - below / 2, centres + above / 2], axis=1)
