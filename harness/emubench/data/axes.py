"""Finding a file's axes, by their CF attributes or their names, and reading their labels.

A function's `label` leads its messages.
"""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from emubench.arrays import Array
from emubench.data import times
from emubench.data.labels import Axis, Kind
from emubench.data.times import Warn
from emubench.errors import DataError

if TYPE_CHECKING:
    import xarray as xr

AXES: dict[Kind, tuple[str, ...]] = {
    "lat": ("lat", "latitude", "lats", "nav_lat", "y"),
    "lon": ("lon", "longitude", "lons", "nav_lon", "x"),
    "time": ("valid_time", "time", "year", "years", "t", "date", "datetime", "timestamp"),
    "level": ("lev", "level", "levels", "plev", "layer", "layers", "ilev"),
    "member": (
        *("member", "member_id", "members", "variant_label", "realization", "realisation"),
        *("ensemble", "ensemble_member", "ens", "number"),
    ),
    "experiment": ("experiment", "ssp", "scenario", "experiment_id"),
}
"""The usual names of each kind of axis, the most telling first."""

_STANDARD_NAMES: dict[str, Kind] = {
    "latitude": "lat",
    "longitude": "lon",
    "time": "time",
    "forecast_reference_time": "time",
    "realization": "member",
}
_CF_XARRAY_KEYS: dict[str, Kind] = {
    "latitude": "lat",
    "longitude": "lon",
    "time": "time",
    "vertical": "level",
    "Y": "lat",
    "X": "lon",
    "T": "time",
    "Z": "level",
}
_PADDED = 64
_NOT_GEOGRAPHIC = ("grid_l", "projection_")
_DEGREES = re.compile(r"(arc_?)?(deg|°).*|1|")
_RADIANS = re.compile(r"rad(ians?)?")
_REFERENCE_TIMES = ("forecast_reference_time", "reftime", "init_time", "init")
_LEADS = ("step", "lead", "lead_time", "leadtime", "forecast_period", "prediction_timedelta")


def kind_of_name(name: Hashable) -> Kind | None:
    """The kind of axis that usually has this name, in any letter case."""
    return next((kind for kind, names in AXES.items() if str(name).lower() in names), None)


def kind_of(coordinate: xr.DataArray) -> Kind | None:
    """What a coordinate is. Its attributes outrank its name."""
    standard_name, unit = _attribute(coordinate, "standard_name"), _attribute(coordinate, "units")
    kind = _STANDARD_NAMES.get(standard_name)
    if direction := re.fullmatch(r"degrees?[_ ]?(n|north|e|east)", unit):
        kind = "lat" if direction[1].startswith("n") else "lon"
    if " since " in unit or _holds_dates(coordinate):
        kind = "time"
    kind = kind or kind_of_name(coordinate.name) or _ask_cf_xarray(coordinate)
    if kind in ("lat", "lon"):
        is_angle = _DEGREES.fullmatch(unit) or _RADIANS.fullmatch(unit)
        rotated = "rotated" in _attribute(coordinate, "long_name")
        if not is_angle or rotated or standard_name.startswith(_NOT_GEOGRAPHIC):
            return None
    return kind


def find_axis(array: xr.DataArray | xr.Dataset, kind: Kind) -> xr.DataArray | None:
    """The one-dimensional coordinate of a kind, or None if there is none.

    Latitudes and longitudes may be stored for every cell of a regular grid.
    """
    coordinates = [array.coords[name] for name in array.coords]
    found = [each for each in coordinates if each.ndim and kind_of(each) == kind]
    for coordinate in sorted(found, key=lambda each: rank(each, kind)):
        if (line := _as_line(coordinate, kind)) is not None:
            return line
        if kind in ("lat", "lon", "time"):
            return None  # What is left only numbers the rows of a curved grid, or starts forecasts.
    return None


def with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset, with the labels that it stores as plain variables made coordinates."""
    names = []
    for name, variable in dataset.data_vars.items():
        by_name = kind_of_name(name) or str(name).lower() in ("month", "sample", *_LEADS)
        by_attribute = _attribute(variable, "standard_name") in _STANDARD_NAMES
        by_unit = _attribute(variable, "units") in ("degrees_north", "degrees_east")
        is_bounds = re.search(r"(bnds|bounds?)$", str(name))
        most_dims = 1 if str(name).lower() in ("t", "x", "y") else 2
        is_name = variable.dtype.kind in "OSUT" and variable.ndim == 1
        marked = by_attribute or by_unit or is_name or "cf_role" in variable.attrs
        if (by_name or marked) and not is_bounds and variable.ndim <= most_dims:
            names.append(name)
    return dataset.set_coords(names)


def axis_of(dataset: xr.Dataset, coordinate: xr.DataArray, *, label: str, warn: Warn) -> Axis:
    """The labels of a coordinate whose bounds, if it has any, are in `dataset`."""
    kind, unit = kind_of(coordinate), str(coordinate.attrs.get("units", "")).strip()
    numeric = getattr(coordinate.dtype, "kind", "") in "iuf"
    if kind == "time" and (not numeric or "since" in unit):
        return time_axis(times.read_times(dataset, coordinate, label=label), label, warn)
    if coordinate.dtype.kind == "m":
        return Axis(np.atleast_1d(coordinate.values) / np.timedelta64(1, "s"), kind, "s")
    if not numeric:
        return Axis(as_text(np.atleast_1d(coordinate.values)), kind)
    if kind in ("lat", "lon"):
        return Axis(degrees(coordinate), kind, "degrees_north" if kind == "lat" else "degrees_east")
    return Axis(np.atleast_1d(coordinate.values), kind, unit)


def time_axis(steps: times.Times, label: str, warn: Warn) -> Axis:
    """Decoded steps as labels. Those of a month or a year each are checked for their periods."""
    months = np.unique(steps.dates.astype(f"U{times.MONTH}"))
    if months.size == steps.dates.size > 1:
        yearly = np.unique(months.astype(f"U{times.YEAR}")).size == months.size
        times.check_periods(steps, times.YEAR if yearly else times.MONTH, label, warn)
    stamps = None if np.array_equal(steps.stamps, steps.dates) else steps.stamps
    return Axis(steps.dates, "time", calendar=steps.calendar, stamps=stamps)


def degrees(coordinate: xr.DataArray) -> Array:
    """Latitudes or longitudes in float64 degrees."""
    values = np.atleast_1d(coordinate.values).astype(np.float64)
    return np.degrees(values) if in_radians(coordinate) else values


def in_radians(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate says that it is in radians."""
    return bool(_RADIANS.fullmatch(_attribute(coordinate, "units")))


def calendar_steps(
    dataset: xr.Dataset,
    array: xr.DataArray,
    time: xr.DataArray,
    *,
    monthly: bool,
    label: str,
    warn: Warn,
) -> tuple[Array, Array | None]:
    """The year and month of each of an array's steps. The months are None if it states none."""
    require_valid_time(array, time, label, warn)
    steps = times.read_times(dataset, time, label=label)
    times.check_periods(steps, times.MONTH if monthly else times.YEAR, label, warn)
    years, months = times.years_and_months(steps.dates)
    for name, coordinate in array.coords.items():
        if months is None and str(name).lower() == "month" and coordinate.dims == time.dims:
            if not np.isin(coordinate.values, np.arange(1, 13)).all():
                raise DataError(f"{label}: '{name}' must number the months from 1 to 12.")
            months = coordinate.values.astype(np.int64)
    return years, months


def _forecast_lead(array: xr.DataArray, time: xr.DataArray) -> str | None:
    """The name of a lead that is not zero, if `time` may be when a forecast started."""
    if time.name == "valid_time" or _attribute(time, "standard_name") == "time":
        return None
    for name, lead in array.coords.items():
        by_name = str(name).lower() in _LEADS and (lead.dtype.kind == "m" or "units" in lead.attrs)
        is_lead = by_name or _attribute(lead, "standard_name") == "forecast_period"
        if is_lead and lead.dtype.kind in "iufm" and lead.values.astype(np.float64).any():
            return str(name)
    return None


def natural_order(labels: Array) -> Array:
    """The positions that sort labels, with the numbers in text counted: r1, r2, r10."""
    if labels.dtype.kind in "iuf":
        return np.argsort(labels, kind="stable")

    def key(text: str) -> list[str | int]:
        parts = re.split(r"(\d+)", text.lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    keys = [key(text) for text in as_text(labels).tolist()]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)


def as_text(labels: Array | Sequence[object]) -> Array:
    """Labels as plain strings, whether they are stored as bytes, objects or variable-width text."""
    values = np.ravel(labels).tolist() if isinstance(labels, np.ndarray | np.generic) else labels
    texts = [
        each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values
    ]
    texts = [unicodedata.normalize("NFC", text).strip().strip("\0") for text in texts]
    # NumPy would pad every text to the longest.
    return np.array(texts, str if max(map(len, texts), default=0) <= _PADDED else object)


def _attribute(variable: xr.DataArray, key: str) -> str:
    return str(variable.attrs.get(key, "")).strip().lower()


def _holds_dates(coordinate: xr.DataArray) -> bool:
    kind = getattr(coordinate.dtype, "kind", "")
    if kind == "O" and coordinate.size:
        return hasattr(coordinate.values.flat[0], "month")
    return kind == "M"


def _ask_cf_xarray(coordinate: xr.DataArray) -> Kind | None:
    """cf-xarray knows the other marks of CF, GrADS and THREDDS. Importing it takes a moment."""
    marks = ("axis", "positive", "standard_name", "_CoordinateAxisType", "cartesian_axis")
    if not any(mark in coordinate.attrs for mark in (*marks, "grads_dim")):
        return None
    import cf_xarray  # noqa: F401
    import xarray as xr

    attrs = {key: value for key, value in coordinate.attrs.items() if isinstance(value, str)}
    attrs.pop("bounds", None)
    alone = xr.Dataset(coords={"axis": ("axis", [0], attrs)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        keys = {**alone.cf.coordinates, **alone.cf.axes}
    return next((kind for key, kind in _CF_XARRAY_KEYS.items() if key in keys), None)


def rank(coordinate: xr.DataArray, kind: Kind) -> tuple[int, ...]:
    """Orders the coordinates of one kind, the most trusted first."""
    name, names = str(coordinate.name).lower(), AXES[kind]
    by_name = names.index(name) if name in names else len(names)
    described = bool(_attribute(coordinate, "standard_name") or _attribute(coordinate, "units"))
    if kind == "time":
        only_counts = getattr(coordinate.dtype, "kind", "") in "iuf" and not described
        only_counts = only_counts and name not in ("year", "years")
        is_year = name in ("year", "years")
        return _is_reference_time(coordinate), only_counts, is_year, by_name
    if kind in ("lat", "lon"):
        vague = name not in names[:-1] and not described
        return vague, coordinate.ndim, by_name
    return coordinate.dtype.kind in "iuf", by_name


def _as_line(coordinate: xr.DataArray, kind: Kind) -> xr.DataArray | None:
    """The coordinate along the one dimension in which it varies."""
    if coordinate.ndim == 1:
        return coordinate
    varying = [dim for dim in coordinate.dims if coordinate.sizes[dim] > 1]
    if kind in ("lat", "lon") and coordinate.dtype.kind in "iuf":
        values = coordinate.values
        varying = [d for i, d in enumerate(coordinate.dims) if np.ptp(values, axis=i).max() > 1e-4]
    if len(varying) != 1:
        return None
    return coordinate.isel({dim: 0 for dim in coordinate.dims if dim != varying[0]}, drop=True)


def _is_reference_time(coordinate: xr.DataArray) -> bool:
    marks = (_attribute(coordinate, "standard_name"), str(coordinate.name).lower())
    return any(mark in _REFERENCE_TIMES for mark in marks)


def require_valid_time(array: xr.DataArray, time: xr.DataArray, label: str, warn: Warn) -> None:
    """Refuse the start of a forecast that has a lead, and warn of one that may have."""
    if lead := _forecast_lead(array, time):
        raise DataError(
            f"{label} has a forecast's start in '{time.name}' and its lead in '{lead}'. Add their "
            "sum as the coordinate 'valid_time'."
        )
    if _is_reference_time(time):
        warn(
            f"{label}: '{time.name}' is a forecast's reference time, but was taken as the time "
            "that the values are for. If it is not, add the coordinate 'valid_time'."
        )
