"""Matching an array in a prediction file to the samples of a split, by its coordinates."""

from collections import Counter
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from emubench.arrays import Array
from emubench.core import axes as cf
from emubench.core import grids, times
from emubench.core.coordinates import Coordinates
from emubench.core.variables import Variable
from emubench.errors import SubmissionError
from emubench.tasks.reader import Split

Read = Callable[[int, int], Array]
Warn = Callable[[str], None]

_COORDINATES = {"month", "sample", *(name for names in cf.AXES.values() for name in names)}


def align(dataset: xr.Dataset, target: Variable, split: Split, label: str, warn: Warn) -> Read:
    """A function that reads samples `start` to `stop` of a target, in the task's own order."""
    labels = [name for name in dataset.data_vars if str(name).lower() in _COORDINATES]
    array = grids.find_variable(
        dataset.set_coords(labels), target, label=label, error=SubmissionError
    )
    label = f"{label}: '{array.name}'"
    if array.dtype.kind not in "iuf":
        raise SubmissionError(f"{label} holds {array.dtype} values, not real numbers.")
    if split.coordinates is None:
        return _by_sample(array, target, (split.size, *split.shapes[target.name]), label)
    return _by_map(_on_grid(array, split.coordinates, label, warn), split.coordinates, label, warn)


def _by_sample(array: xr.DataArray, target: Variable, shape: tuple[int, ...], label: str) -> Read:
    given = array.shape
    if given != shape:
        array = array.squeeze(drop=True)
    if sorted(array.shape) != sorted(shape):
        axes = ", ".join(("sample", *target.dims))
        raise SubmissionError(f"{label} has the shape {given}, but {shape} is due: ({axes}).")
    dims = list(array.dims)
    if len(set(shape)) == len(shape):
        dims = [dims[array.shape.index(length)] for length in shape]
    elif "sample" in dims:
        dims.sort(key=lambda dim: dim != "sample")

    order = None
    if "sample" in array.coords and array["sample"].dims == (dims[0],):
        numbers = array["sample"].values
        order = np.argsort(numbers)
        if numbers.dtype.kind not in "iuf" or (numbers[order] != np.arange(shape[0])).any():
            raise SubmissionError(f"{label}: 'sample' must hold 0 to {shape[0] - 1}, once each.")

    def read(start: int, stop: int) -> Array:
        rows = slice(start, stop) if order is None else order[start:stop]
        return array.isel({dims[0]: rows}).load().transpose(*dims).values

    return read


def _on_grid(array: xr.DataArray, grid: Coordinates, label: str, warn: Warn) -> xr.DataArray:
    if "phony_dim" in str(array.dims):
        array = _by_position(array)
    if all(cf.find_axis(array, axis) is None for axis in ("lat", "lon")):
        named = [_dim_named(array, axis) for axis in ("lat", "lon")]
        dims = named if all(named) else [dim for dim in array.dims if array.sizes[dim] > 1][-2:]
        if [array.sizes[dim] for dim in dims] != [len(grid.lat), len(grid.lon)]:
            due = len(grid.year), len(grid.lat), len(grid.lon)
            raise SubmissionError(
                f"{label} has the shape {array.shape} and no latitudes or longitudes. Add them, "
                f"or use the task's own shape {due}: (time, lat, lon)."
            )
        warn("The file has no grid. Its maps were taken to run south to north, and east from 0.")
        array = array.drop_vars(["lat", "lon"], errors="ignore")
        array = array.assign_coords(lat=(dims[0], grid.lat), lon=(dims[1], grid.lon))
    return grids.align_grid(array, grid.lat, grid.lon, label=label, error=SubmissionError)


def _by_position(array: xr.DataArray) -> xr.DataArray:
    """In a file without dimensions, two axes of one length are taken as (time, lat, lon)."""
    found = [cf.find_axis(array, axis) for axis in ("time", "lat", "lon")]
    axes = [axis for axis in found if axis is not None]
    if len({axis.dims for axis in axes}) == len(axes):
        return array
    dims = [dim for dim in array.dims if array.sizes[dim] > 1]
    for dim, axis in zip(reversed(dims), reversed(found), strict=False):
        if axis is not None and axis.size == array.sizes[dim]:
            array = array.assign_coords({axis.name: (dim, axis.values, axis.attrs)})
    return array


def _dim_named(array: xr.DataArray, axis: str) -> Hashable | None:
    return next((dim for dim in array.dims if str(dim).lower() in cf.AXES[axis]), None)


def _by_map(array: xr.DataArray, grid: Coordinates, label: str, warn: Warn) -> Read:
    time = cf.find_axis(array, "time")
    scenario = cf.find_axis(array, "experiment")
    others = [dim for dim in array.dims if dim not in ("lat", "lon")]
    long = [dim for dim in others if array.sizes[dim] > 1]
    along = time.dims[0] if time is not None else next(iter(long or others), None)
    across = scenario.dims[0] if scenario is not None and scenario.dims[0] in long else None
    across = None if across == along else across
    if along is None:
        raise SubmissionError(f"{label} is one map, but {len(grid.year)} steps are scored.")
    if extra := [dim for dim in long if dim not in (along, across)]:
        raise SubmissionError(
            f"{label} has the extra dimension '{extra[0]}' of length {array.sizes[extra[0]]}. "
            "Select one entry of it, or average over it."
        )
    array = array.isel({dim: 0 for dim in others if dim not in (along, across)})
    wanted = [str(name) for name in grid.experiment]
    per_step = _text(scenario) if scenario is not None and scenario.dims == (along,) else None
    if per_step is None and across is None:
        _check_single_scenario(array, wanted, warn)

    if time is not None:
        steps = _steps(array, time, per_step, grid, label, distinct=across is not None)
    elif array.sizes[along] == len(wanted) and per_step in (None, wanted):
        warn("The file has no time axis. Its steps were taken to be the scored ones, in order.")
        steps = np.arange(len(wanted))
    else:
        raise SubmissionError(
            f"{label} has {array.sizes[along]} steps and no time axis, but {len(wanted)} steps of "
            f"{', '.join(dict.fromkeys(wanted))} are scored. Add a 'time' coordinate."
        )
    held = _text(scenario) if scenario is not None and across else []
    for name in set(wanted) if across else ():
        if held.count(name) != 1:
            raise SubmissionError(f"{label} must hold {name} once, but holds {', '.join(held)}.")

    def read(start: int, stop: int) -> Array:
        picks = {
            along: steps[start:stop],
            **({across: held.index(wanted[start])} if across else {}),
        }
        return array.isel(picks).load().transpose(along, "lat", "lon").values

    return read


def _text(coordinate: xr.DataArray) -> list[str]:
    names = np.atleast_1d(coordinate.values).tolist()
    return [name.decode() if isinstance(name, bytes) else str(name) for name in names]


def _check_single_scenario(array: xr.DataArray, wanted: list[str], warn: Warn) -> None:
    for name, coordinate in array.coords.items():
        if str(name).lower() in cf.AXES["experiment"] and coordinate.ndim == 0:
            (said,) = _text(coordinate)
            if said not in wanted:
                warn(f"The file is labelled {said}, but {wanted[0]} was scored.")


def _steps(
    array: xr.DataArray,
    time: xr.DataArray,
    scenarios: list[str] | None,
    grid: Coordinates,
    label: str,
    *,
    distinct: bool,
) -> Array:
    """For each sample, its position on the file's time axis."""
    years, months = times.years_and_months(
        times.read_times(time.coords.to_dataset(), time, label=label, error=SubmissionError).dates
    )
    for name, coordinate in array.coords.items():
        if months is None and str(name).lower() == "month" and coordinate.dims == time.dims:
            months = coordinate.values
    if grid.month is not None and months is None:
        raise SubmissionError(
            f"{label} has times {years.min()} to {years.max()} with no months, but the task is "
            "monthly. Give dates, or the coordinates 'year' and 'month'."
        )
    have = _step_names(scenarios, years, None if grid.month is None else months)
    want = _step_names(list(grid.experiment) if scenarios else None, grid.year, grid.month)
    if len(set(want)) < len(want) and not distinct:
        raise SubmissionError(
            f"{label} needs an 'experiment' coordinate: the split has the same years in "
            f"{', '.join(dict.fromkeys(map(str, grid.experiment)))}."
        )
    counts = Counter(have)
    if missing := [step for step in want if step not in counts]:
        span = f"{min(have)} to {max(have)}" if have else "nothing"
        raise SubmissionError(
            f"{label} lacks {len(missing)} of the {len(want)} scored steps; the first is "
            f"{missing[0]}. It covers {span}, and {min(want)} to {max(want)} is scored."
        )
    if repeated := [step for step in want if counts[step] > 1]:
        raise SubmissionError(
            f"{label} has {counts[repeated[0]]} steps for {repeated[0]}, where one is due. "
            "Drop duplicates, or average to the task's time step."
        )
    position = {step: index for index, step in enumerate(have)}
    return np.array([position[step] for step in want])


def _step_names(scenarios: list[str] | None, years: Array, months: Array | None) -> list[str]:
    names = [f"{int(year):04d}" for year in years]
    if months is not None:
        names = [f"{name}-{int(month):02d}" for name, month in zip(names, months, strict=True)]
    return list(map("{} {}".format, scenarios, names)) if scenarios else names
