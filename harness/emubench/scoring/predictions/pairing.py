"""Finding the coordinate of an array that stands for each of a task's dimensions."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from emubench.data import axes
from emubench.data.labels import Axis
from emubench.data.times import Warn
from emubench.errors import SubmissionError
from emubench.scoring.predictions.aligned import Given


def pair_coordinates(given: Given, wanted: Mapping[str, Axis]) -> dict[str, xr.DataArray]:
    """A scalar or one-dimensional coordinate for each dimension that has one, by name or kind."""
    array, paired = given.array, {}
    by_name = {str(name).lower(): each for name, each in array.coords.items()}
    taken = {own.lower() for own in wanted}
    for own, want in wanted.items():
        named = by_name.get(own.lower())
        others = [name for name in array.coords if str(name).lower() in taken - {own.lower()}]
        of_kind = _of_kind(array.drop_vars(others), want)
        chosen = named if named is not None and named.ndim <= 1 else of_kind
        if chosen is None and named is not None and want.length is None:
            raise SubmissionError(
                f"{given.label} has a '{named.name}' that varies along {named.ndim} dimensions, "
                "where the task's varies along one. Regrid it to the task's."
            )
        if chosen is not None and of_kind is not None and want.calendar:
            chosen = _time(given, want, chosen, of_kind, wanted)
        if chosen is not None:
            paired[own] = chosen
            taken.add(str(chosen.name).lower())
    return paired


def labels_of(
    given: Given, coordinate: xr.DataArray, warn: Warn | None = None, *, dated: bool = False
) -> Axis:
    """A coordinate's labels. `dated` says that dates are due, whatever it is called."""
    name, values = str(coordinate.name), np.atleast_1d(coordinate.values)
    if values.dtype.kind in "OUS" and not coordinate.attrs and not dated:
        return axes.column_axis(name, values, label=given.file)
    if dated and axes.kind_of(coordinate) != "time":
        coordinate = coordinate.assign_attrs(standard_name="time")
    month = given.array.coords.get("month")
    if dated and name.lower() == "year" and month is not None and month.dims == coordinate.dims:
        pairs = zip(values, np.atleast_1d(month.values), strict=True)
        coordinate = xr.DataArray([f"{y:04.0f}-{m:02.0f}-15" for y, m in pairs], name=name)
    return axes.axis_of(given.dataset, coordinate, label=given.file, warn=warn)


def _of_kind(array: xr.DataArray, want: Axis) -> xr.DataArray | None:
    if want.kind is None:
        return None
    if (found := axes.find_axis(array, want.kind)) is not None:
        return found
    scalars = [each for each in array.coords.values() if not each.ndim and want.values.size == 1]
    return next((each for each in scalars if axes.kind_of(each) == want.kind), None)


def _time(
    given: Given, want: Axis, named: xr.DataArray, valid: xr.DataArray, wanted: Mapping[str, Axis]
) -> xr.DataArray:
    """A valid time outranks a forecast's start, unless the starts are the task's own dates."""
    if valid.name == named.name:
        lead = axes.forecast_lead(given.array, named)
        if lead and lead not in wanted:
            given.warn(f"The file's steps were matched by '{named.name}', without adding '{lead}'.")
        return named
    starts, ends = (labels_of(given, each, dated=True).values for each in (named, valid))
    if starts.dtype.kind != "U" or not np.isin(want.values, starts).all():
        return valid
    if not np.array_equal(starts, ends):
        given.warn(f"The file's steps were matched by '{named.name}', and not by '{valid.name}'.")
    return named
