"""Aligning predictions with a split of maps, by their grid, dates and experiments."""

from collections import Counter
from collections.abc import Hashable

import numpy as np
import xarray as xr

from emubench.arrays import Array
from emubench.data import axes, grids
from emubench.data.labels import Axis, Coordinates, Kind
from emubench.data.times import Warn
from emubench.errors import SubmissionError
from emubench.scoring.predictions import matching
from emubench.scoring.predictions.aligned import MEMBER, Aligned, Given, loaded


def align_maps(given: Given, grid: Coordinates) -> Aligned:
    """Read maps by their coordinates, and by position, with a warning, where they have none."""
    array, label = _on_grid(given, grid), given.label
    time, scenario = axes.find_axis(array, "time"), axes.find_axis(array, "experiment")
    others = [dim for dim in array.dims if dim not in ("lat", "lon", MEMBER)]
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
        _check_single_scenario(array, wanted, given.warn)

    if time is None and along in array.coords:
        is_count = matching.is_count(array[along].values, array.sizes[along])
        time = None if is_count else array[along]
    if time is None:
        steps = _steps_in_order(given.with_array(array), along, per_step, grid)
    else:
        steps = _steps(given.with_array(array), time, per_step, grid, distinct=across is not None)
    held = _text(scenario) if scenario is not None and across else []
    for name in set(wanted) if across else ():
        if held.count(name) != 1:
            raise SubmissionError(f"{label} must hold {name} once, but holds {', '.join(held)}.")
    scenarios = np.array([held.index(name) if across else 0 for name in wanted])

    def read(start: int, stop: int) -> Array:
        picks = {along: steps[start:stop], **({across: scenarios[start]} if across else {})}
        return loaded(array.isel(picks), [along], ["lat", "lon"])

    return Aligned(read, lambda: scenarios * array.sizes[along] + steps)


def _on_grid(given: Given, grid: Coordinates) -> xr.DataArray:
    array = _by_position(given.array) if "phony_dim" in str(given.array.dims) else given.array
    kinds = {axes.kind_of(coordinate) for coordinate in array.coords.values()}
    wanted: dict[Kind, Array] = {"lat": grid.lat, "lon": grid.lon}
    for kind, values in wanted.items():
        if kind not in kinds and (found := _holding(array, Axis(values, kind))) is not None:
            array = array.assign_coords({kind: (found.dims, found.values)})
            kinds.add(kind)
    if kinds.isdisjoint(wanted):
        array = _with_the_tasks_grid(given.with_array(array), grid)
    return grids.align_grid(array, grid.lat, grid.lon, label=given.label)


def _holding(array: xr.DataArray, want: Axis) -> xr.DataArray | None:
    """A coordinate of no known name or unit whose values are the task's own."""
    for coordinate in array.coords.values():
        if coordinate.shape == want.values.shape and coordinate.dtype.kind in "iuf":
            if axes.kind_of(coordinate) or axes.kind_of_name(coordinate.name) or coordinate.attrs:
                continue
            found = matching.match(Axis(coordinate.values), want, "", lambda _: None)
            if np.array_equal(np.sort(found), np.arange(found.size)):
                return coordinate
    return None


def _with_the_tasks_grid(given: Given, grid: Coordinates) -> xr.DataArray:
    """Maps without latitudes and longitudes may at most number their rows and columns."""
    array = given.array
    named = [_dim_named(array, kind) for kind in ("lat", "lon")]
    long = [dim for dim in array.dims if array.sizes[dim] > 1 and dim != MEMBER]
    dims = named if all(named) else long[-2:]
    if [array.sizes[dim] for dim in dims] != [len(grid.lat), len(grid.lon)]:
        due = len(grid.year), len(grid.lat), len(grid.lon)
        raise SubmissionError(
            f"{given.label} has the shape {array.shape} and no latitudes or longitudes. Add them, "
            f"or use the task's own shape {due}: (time, lat, lon)."
        )
    for dim in (dim for dim in dims if dim in array.coords):
        if not matching.is_count(array[dim].values, array.sizes[dim]):
            raise SubmissionError(
                f"{given.label} is on another grid: '{dim}' does not hold the task's latitudes or "
                "longitudes in degrees. Regrid it to the task's grid."
            )
        array = array.sortby(dim).drop_vars([dim])
    given.warn("The file has no grid. Its maps were taken to run south to north, and east from 0.")
    array = array.drop_vars(["lat", "lon"], errors="ignore")
    return array.assign_coords(lat=(dims[0], grid.lat), lon=(dims[1], grid.lon))


def _by_position(array: xr.DataArray) -> xr.DataArray:
    """In a file without dimensions, two axes of one length are taken as (time, lat, lon)."""
    found = [axes.find_axis(array, kind) for kind in ("time", "lat", "lon")]
    present = [axis for axis in found if axis is not None]
    if len({axis.dims for axis in present}) == len(present):
        return array
    dims = [dim for dim in array.dims if array.sizes[dim] > 1 and dim != MEMBER]
    for dim, axis in zip(reversed(dims), reversed(found), strict=False):
        if axis is not None and axis.size == array.sizes[dim]:
            array = array.assign_coords({axis.name: (dim, axis.values, axis.attrs)})
    return array


def _dim_named(array: xr.DataArray, kind: str) -> Hashable | None:
    return next((dim for dim in array.dims if axes.kind_of_name(dim) == kind), None)


def _text(coordinate: xr.DataArray) -> list[str]:
    return list(axes.as_text(coordinate.values).tolist())


def _check_single_scenario(array: xr.DataArray, wanted: list[str], warn: Warn) -> None:
    for name, coordinate in array.coords.items():
        if axes.kind_of_name(name) == "experiment" and coordinate.ndim == 0:
            (said,) = _text(coordinate)
            if others := [experiment for experiment in wanted if experiment != said]:
                warn(f"The file is labelled {said}, but {others[0]} was scored.")


def _steps_in_order(
    given: Given, along: Hashable, scenarios: list[str] | None, grid: Coordinates
) -> Array:
    """For each sample, its position among steps that have no dates."""
    array, wanted = given.array, [str(name) for name in grid.experiment]
    stated = {str(name).lower(): c.values for name, c in array.coords.items() if c.dims == (along,)}
    count = stated.get(str(along).lower(), stated.get("sample", np.arange(array.sizes[along])))
    order = np.argsort(count, kind="stable")
    fits = order.size == len(wanted)
    if fits and scenarios is not None:
        fits = [scenarios[step] for step in order] == wanted
    if fits and "month" in stated and grid.month is not None:
        fits = np.array_equal(stated["month"][order], grid.month)
    if not fits:
        raise SubmissionError(
            f"{given.label} has {order.size} steps and no time axis, but {len(wanted)} steps of "
            f"{', '.join(dict.fromkeys(wanted))} are scored. Add a 'time' coordinate."
        )
    given.warn("The file has no time axis. Its steps were taken to be the scored ones, in order.")
    return order


def _steps(
    given: Given,
    time: xr.DataArray,
    scenarios: list[str] | None,
    grid: Coordinates,
    *,
    distinct: bool,
) -> Array:
    """For each sample, its position on the file's time axis."""
    label, doubts = given.label, list[str]()
    years, months = axes.calendar_steps(
        given.dataset,
        given.array,
        time,
        monthly=grid.month is not None,
        label=given.file,
        warn=doubts.append,
        first_due="" if grid.month is None else f"{grid.year[0]:04d}-{grid.month[0]:02d}",
    )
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
            + "".join(f" {doubt}" for doubt in doubts)
        )
    if repeated := [step for step in want if counts[step] > 1]:
        raise SubmissionError(
            f"{label} has {counts[repeated[0]]} steps for {repeated[0]}, where one is due. "
            "Drop duplicates, or average to the task's time step."
        )
    for doubt in doubts:
        given.warn(doubt)
    position = {step: index for index, step in enumerate(have)}
    return np.array([position[step] for step in want])


def _step_names(scenarios: list[str] | None, years: Array, months: Array | None) -> list[str]:
    names = [f"{int(year):04d}" for year in years]
    if months is not None:
        names = [f"{name}-{int(month):02d}" for name, month in zip(names, months, strict=True)]
    return list(map("{} {}".format, scenarios, names)) if scenarios else names
