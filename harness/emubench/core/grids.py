"""From the many ways to lay out maps in a file to one: named axes, a known grid, years and months.

Every function takes a `label` that leads its messages, and the class of error to raise.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from emubench.arrays import Array
from emubench.errors import DataError, EmubenchError

if TYPE_CHECKING:
    import xarray as xr

    from emubench.core.variables import Variable

AXES = {
    "lat": ("lat", "latitude", "y", "lats"),
    "lon": ("lon", "longitude", "x", "lons"),
    "time": ("time", "year", "years", "t", "valid_time", "date"),
    "member": ("member", "member_id", "realization", "realisation", "ensemble", "number"),
    "experiment": ("experiment", "ssp", "scenario", "experiment_id"),
}
ROUNDING = 0.0051
"""Degrees by which a coordinate moves when it is rounded to two decimals and held in float32."""


def find_variable(
    dataset: xr.Dataset, variable: Variable, *, label: str, error: type[EmubenchError] = DataError
) -> xr.DataArray:
    """The array with the variable's name, or else with that name or an alias in any case."""
    if variable.name in dataset.variables:
        return dataset[variable.name]
    found = [str(name) for name in dataset.variables if variable.answers_to(str(name))]
    if len(found) > 1:
        raise error(f"{label} has {' and '.join(found)}. Keep only one as '{variable.name}'.")
    if not found:
        held = ", ".join(map(str, dataset.data_vars)) or "none"
        raise error(f"{label} lacks the variable '{variable.name}'. Its variables are: {held}.")
    return dataset[found[0]]


def find_axis(array: xr.DataArray | xr.Dataset, axis: str) -> xr.DataArray | None:
    """The one-dimensional coordinate for a key of `AXES`, or None if there is none."""
    for name in AXES[axis]:
        for key, coordinate in array.coords.items():
            if str(key).lower() == name and coordinate.ndim == 1:
                return coordinate
    return None


def read_grid(
    array: xr.DataArray, *, label: str, error: type[EmubenchError] = DataError
) -> tuple[Array, Array]:
    """The array's own grid: latitudes from south to north, and longitudes from 0 to 360."""
    lat, lon = (_degrees(array, axis, label, error)[1] for axis in ("lat", "lon"))
    if np.abs(lat).max() > 90 + ROUNDING:
        raise error(f"{label} has latitudes beyond the poles. Are its two axes swapped?")
    if lat.size > 2 and any(np.array_equal(v, np.arange(v.size)) for v in (lat, lat[::-1])):
        raise error(f"{label} has row numbers for latitudes. Give them in degrees north.")
    lon = np.where(lon < -ROUNDING, lon + 360, np.where(lon >= 360 - ROUNDING, lon - 360, lon))
    lat, lon = np.sort(lat.clip(-90, 90)), np.sort(lon)
    for name, values in (("latitude", lat), ("longitude", lon)):
        if (repeats := np.diff(values) < 1e-4).any():
            raise error(f"{label} has the {name} {values[repeats.argmax()]:g} twice. Drop one.")
    return lat, lon


def align_grid(
    array: xr.DataArray,
    lat: Array,
    lon: Array,
    *,
    tolerance: float = ROUNDING,
    label: str,
    error: type[EmubenchError] = DataError,
) -> xr.DataArray:
    """Reorder the array, lazily, to dimensions named `lat` and `lon` that hold the given values.

    Cells must pair off one to one within `tolerance` degrees: nothing is interpolated or dropped.
    The order of the dimensions is kept, because transposing is slow until the values are loaded.
    """
    found = {axis: _degrees(array, axis, label, error) for axis in ("lat", "lon")}
    picks: dict[str, Array] = {}
    for (axis, (dim, have)), want in zip(found.items(), (lat, lon), strict=True):
        distance = np.abs(have - want[:, None])
        if axis == "lon":
            distance = np.abs((distance + 180) % 360 - 180)
        order = distance.argmin(axis=1)
        paired = have.size == want.size == np.unique(order).size
        if not paired or distance.min(axis=1).max() > tolerance:
            raise error(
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
    renamed = array.rename({dim: axis for dim, axis in dims.items() if dim != axis})
    return renamed.assign_coords(lat=lat, lon=lon)


def decode_time(
    time: xr.DataArray, *, label: str, error: type[EmubenchError] = DataError
) -> tuple[Array, Array | None]:
    """The year and month (1-12) of each step. The months are None if the axis holds only years.

    It reads CF times in any calendar, dates as objects or ISO text, and whole or decimal years.
    """
    values = np.atleast_1d(time.values)
    units = str(time.attrs.get("units", "")).strip()
    try:
        if values.dtype.kind in "iuf":
            if not np.isfinite(values).all():
                raise ValueError("some steps are NaN")
            if "since" not in units:
                return _plain_years(values)
            if origin := re.match(r"(month|year)s? +since +(\d+)(?:-(\d+))?", units):
                months = np.floor(values * (12.0 if origin[1] == "year" else 1.0) + 1e-3)
                return _split(months + 12 * int(origin[2]) + int(origin[3] or 1) - 1)
            import cftime

            calendar = str(time.attrs.get("calendar", "standard")).lower()
            values = np.asarray(cftime.num2date(values, units, calendar))
        if values.dtype.kind == "O" and all(hasattr(value, "month") for value in values):
            return _split(np.array([12 * date.year + date.month - 1 for date in values]))
        if values.dtype.kind != "M":
            values = as_text(values)
            if np.char.isdigit(values).all():
                return _plain_years(values.astype(np.int64))
        dates = values.astype("datetime64[M]")
        if np.isnat(dates).any():
            raise ValueError("some steps have no date")
        return _split(dates.astype(np.int64) + 12 * 1970)
    except (ValueError, OverflowError, TypeError) as cause:
        raise error(
            f"{label}: cannot read the time axis '{time.name}' ({cause}). Use whole years, or "
            "CF times with `units` such as 'days since 2015-01-01' and a `calendar`."
        ) from None


def as_text(labels: Array) -> Array:
    """Labels as plain strings, whether they are stored as bytes, objects or variable-width text."""
    return np.char.strip(np.array(labels.tolist()).astype(str))


def _plain_years(values: Array) -> tuple[Array, Array | None]:
    if values.size and not 0 <= values.min() <= values.max() < 10_000:
        raise ValueError("it has no `units`, and its values are not years")
    if (values == np.round(values)).all():
        return values.astype(np.int64), None
    return _split(np.floor(values.astype(np.float64) * 12 + 0.1))


def _split(months_since_year_zero: Array) -> tuple[Array, Array]:
    year, month = np.divmod(months_since_year_zero.astype(np.int64), 12)
    return year, month + 1


def _degrees(
    array: xr.DataArray, axis: str, label: str, error: type[EmubenchError]
) -> tuple[str, Array]:
    coordinate = find_axis(array, axis)
    if coordinate is None or coordinate.dtype.kind not in "iuf" or not coordinate.size:
        raise error(
            f"{label} has no {AXES[axis][1]} coordinate: its dimensions are "
            f"({', '.join(map(str, array.dims))}). Add one named '{axis}', in degrees."
        )
    values = coordinate.values.astype(np.float64)
    if not np.isfinite(values).all():
        raise error(f"{label} has NaN in its coordinate '{coordinate.name}'.")
    return str(coordinate.dims[0]), values


def _describe(lat: Array, lon: Array) -> str:
    return (
        f"{lat.size} x {lon.size} cells (latitude {lat.min():.2f} to {lat.max():.2f}, "
        f"longitude {lon.min():.2f} to {lon.max():.2f})"
    )
