"""Latitude-longitude grids: finding them in a file, putting maps on one, and their cells' areas.

A cell's area is proportional to (sin(north) - sin(south)) x (east - west).
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from emubench.arrays import Array
from emubench.data import axes
from emubench.data.labels import Kind
from emubench.data.times import find_bounds
from emubench.errors import DataError

if TYPE_CHECKING:
    import xarray as xr

    from emubench.core.variables import Variable


_HORIZONTAL: tuple[Kind, Kind] = ("lat", "lon")
ROUNDING = 0.0051
"""Degrees by which a coordinate moves when it is rounded to two decimals and held in float32."""
_EVEN = 4 * ROUNDING
"""By how much the steps of an even axis differ once its values are rounded."""


def find_variable(dataset: xr.Dataset, variable: Variable, *, label: str) -> xr.DataArray:
    """The array with the variable's name, or else with that name or an alias in any case."""
    if variable.name in dataset.variables:
        return dataset[variable.name]
    found = [str(name) for name in dataset.variables if variable.answers_to(str(name))]
    if len(found) > 1:
        raise DataError(f"{label} has {' and '.join(found)}. Keep only one as '{variable.name}'.")
    if not found:
        held = ", ".join(map(str, dataset.data_vars)) or "none"
        raise DataError(f"{label} lacks the variable '{variable.name}'. Its variables are: {held}.")
    return dataset[found[0]]


def wrapped(lon: Array) -> Array:
    """Longitudes from 0 to 360. One that rounding has put just below 0 stays there."""
    return np.where(lon < -ROUNDING, lon + 360, np.where(lon >= 360 - ROUNDING, lon - 360, lon))


def horizontal_axes(array: xr.DataArray, *, label: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The coordinates that hold an array's latitudes and longitudes."""
    lat, lon = (_horizontal_axis(array, kind, label) for kind in _HORIZONTAL)
    if lat.dims == lon.dims:
        raise DataError(
            f"{label} lists its cells along '{lat.dims[0]}'. Give it a dimension for latitude and "
            "one for longitude."
        )
    return lat, lon


def read_grid(array: xr.DataArray, *, label: str) -> tuple[Array, Array]:
    """The array's own grid: latitudes from south to north, and longitudes from 0 to 360."""
    rows, columns = horizontal_axes(array, label=label)
    lat, lon = axes.degrees(rows), axes.degrees(columns)
    if np.abs(lat).max() > 90 + ROUNDING:
        raise DataError(f"{label} has latitudes beyond the poles. Are its two axes swapped?")
    if np.abs(lon).max() > 720:
        raise DataError(
            f"{label} has longitudes up to {np.abs(lon).max():g}. Give them in degrees."
        )
    if not rows.attrs.get("units"):
        _require_degrees(np.sort(lat), lon, label)
    lat, lon = np.sort(lat.clip(-90, 90)), np.sort(wrapped(lon))
    for name, values in (("latitude", lat), ("longitude", lon)):
        if (repeats := np.diff(values) < 1e-4).any():
            raise DataError(f"{label} has the {name} {values[repeats.argmax()]:g} twice. Drop one.")
    return lat, lon


def align_grid(
    array: xr.DataArray,
    lat: Array,
    lon: Array,
    *,
    tolerance: float = ROUNDING,
    label: str,
) -> xr.DataArray:
    """Reorder the array, lazily, to dimensions named `lat` and `lon` that hold the given values.

    Cells must pair off one to one within `tolerance` degrees: nothing is interpolated or dropped.
    The order of the dimensions is kept, because transposing is slow until the values are loaded.
    """
    coordinates = horizontal_axes(array, label=label)
    found = {
        kind: (str(coordinate.dims[0]), axes.degrees(coordinate))
        for kind, coordinate in zip(_HORIZONTAL, coordinates, strict=True)
    }
    picks: dict[str, Array] = {}
    for (axis, (dim, have)), want in zip(found.items(), (lat, lon), strict=True):
        distance = np.abs(have - want[:, None])
        if axis == "lon":
            distance = np.abs((distance + 180) % 360 - 180)
        order = distance.argmin(axis=1)
        paired = have.size == want.size == np.unique(order).size
        if not paired or distance.min(axis=1).max() > tolerance:
            raise DataError(
                f"{label} is on another grid: {_describe(found['lat'][1], found['lon'][1])}, "
                f"where the task has {_describe(lat, lon)}. Regrid it to the task's grid."
            )
        if (order != np.arange(order.size)).any():
            picks[dim] = order
    dims = {dim: axis for axis, (dim, _) in found.items()}
    stale = [
        name
        for name, coordinate in array.coords.items()
        if name in ("lat", "lon") or dims.keys() & set(coordinate.dims)
    ]
    array = array.drop_vars(stale).isel(picks)
    renamed = array.rename({dim: f"the {axis}" for dim, axis in dims.items()})
    # In two steps, since attributes may show that the dimension named `lon` holds latitudes.
    renamed = renamed.rename({f"the {axis}": axis for axis in _HORIZONTAL})
    return renamed.assign_coords(lat=lat, lon=lon)


def _horizontal_axis(array: xr.DataArray, kind: Kind, label: str) -> xr.DataArray:
    coordinate = axes.find_axis(array, kind)
    if coordinate is None or coordinate.dtype.kind not in "iuf" or not coordinate.size:
        dims = ", ".join(
            f"{dim} in {array[dim].attrs['units']}" if "units" in array[dim].attrs else str(dim)
            for dim in array.dims
        )
        raise DataError(
            f"{label} has no {axes.AXES[kind][1]} coordinate: its dimensions are ({dims}). Add "
            f"one named '{kind}', in degrees. A projected, rotated or curved grid needs regridding."
        )
    if not np.isfinite(coordinate.values).all():
        raise DataError(f"{label} has NaN in its coordinate '{coordinate.name}'.")
    return coordinate


def _require_degrees(lat: Array, lon: Array, label: str) -> None:
    """Refuse ascending latitudes that state no unit, and are more likely something else."""
    if lat.size <= 2:
        return
    remedy = "Give them in degrees, with the attribute `units = 'degrees_north'`."
    if lat[0] in (0, 1) and (np.diff(lat) == 1).all():
        raise DataError(f"{label} has row numbers for latitudes. {remedy}")
    within_a_right_angle = np.abs(lat).max() <= np.pi / 2 + ROUNDING
    if within_a_right_angle and (np.abs(lon).max() <= 2 * np.pi + ROUNDING or np.ptp(lon) > 180):
        raise DataError(
            f"{label} has latitudes from {lat[0]:.2f} to {lat[-1]:.2f}, which look like radians "
            f"or sines. {remedy}"
        )


def _describe(lat: Array, lon: Array) -> str:
    return (
        f"{lat.size} x {lon.size} cells (latitude {lat.min():.2f} to {lat.max():.2f}, "
        f"longitude {lon.min():.2f} to {lon.max():.2f})"
    )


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
