"""Gathering one target from the parts that hold it: files by variable, by time or by member."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import xarray as xr

from emubench.core.variables import Variable
from emubench.data import axes, grids, times
from emubench.errors import SubmissionError
from emubench.scoring.predictions import tidy
from emubench.scoring.predictions.bare import NAMELESS
from emubench.scoring.predictions.source import Part
from emubench.tasks.reader import Split

_NAMELESS = re.compile(rf"(?i){NAMELESS}|arr_0|(y_?)?(pred(iction)?s?|hat)|0")


def gather(
    parts: Sequence[Part], target: Variable, targets: Sequence[Variable], split: Split, label: str
) -> tuple[Part, xr.Dataset, str]:
    """The part that holds one of the `targets`, as a dataset too, and the target's name in it."""
    alone = len(targets) == len(parts) == 1
    parts = [_named(part, target, alone=alone) for part in parts]
    holding = [part for part in parts if _holds(part, target)]
    if not holding:
        names = [str(name) for part in parts for name in part.content]
        held = ", ".join(dict.fromkeys(names[:40])).replace(NAMELESS, "one without a name")
        raise SubmissionError(
            f"{label} lacks the variable '{target.name}'. Its variables are: {held or 'none'}."
        )
    part = holding[0] if len(holding) == 1 else Part(label, _joined(holding, target, label))
    content = part.content
    if isinstance(content, pd.DataFrame):
        content = tidy.from_table(content, target, targets, split, part.label)
    array = grids.find_variable(content, target, label=part.label)
    dataset = axes.with_coordinates(content)
    return part, dataset, str(array.name)


def _holds(part: Part, target: Variable) -> bool:
    if isinstance(part.content, pd.DataFrame):
        return bool(tidy.columns_of(part.content, target))
    return any(target.answers_to(str(name)) for name in part.content.variables)


def _named(part: Part, target: Variable, *, alone: bool) -> Part:
    """An array without a name is the only target, or the one that its file is named after."""
    nameless = [name for name in part.content if _NAMELESS.fullmatch(str(name))]
    words = "|".join(map(re.escape, (target.name, *target.aliases)))
    in_file_name = re.search(rf"(?i)(?<![a-z0-9])({words})(?![a-z0-9])", part.name)
    if len(nameless) != 1 or _holds(part, target) or not (alone or in_file_name):
        return part
    if isinstance(part.content, pd.DataFrame):
        return replace(part, content=part.content.rename(columns={nameless[0]: target.name}))
    return replace(part, content=part.content.rename({nameless[0]: target.name}))


def _joined(parts: list[Part], target: Variable, label: str) -> xr.Dataset | pd.DataFrame:
    """Parts that differ along one labelled dimension, end to end. This loads their values."""
    tables = [part.content for part in parts if isinstance(part.content, pd.DataFrame)]
    if tables:
        return pd.concat(tables, ignore_index=True)
    arrays = [_comparable(part, target) for part in parts]
    first, *others = arrays
    differing = {
        coordinate.dims[0] if coordinate.ndim else name
        for name, coordinate in first.coords.items()
        if any(name not in o.coords or not coordinate.variable.equals(o[name]) for o in others)
    }
    names = " and ".join(part.label for part in parts[:2])
    if len({str(array.attrs.get("units", "")) for array in arrays}) > 1:
        raise SubmissionError(f"{names} hold '{target.name}' in different units. Use one.")
    if len(differing) != 1 or any(set(other.dims) != set(first.dims) for other in others):
        raise SubmissionError(
            f"{label} holds '{target.name}' {len(parts)} times, as in {names}, and not as pieces "
            "along one coordinate. Keep one file for it, or join them."
        )
    joined = xr.concat(arrays, differing.pop(), join="exact", coords="different", compat="equals")
    return joined.to_dataset(name=target.name)


def _comparable(part: Part, target: Variable) -> xr.DataArray:
    """A part's array with its dates decoded, since each file may count from a date of its own."""
    assert isinstance(part.content, xr.Dataset)
    dataset = axes.with_coordinates(part.content)
    array = grids.find_variable(dataset, target, label=part.label)
    for name, time in list(array.coords.items()):
        if time.ndim > 1 or axes.kind_of(time) != "time":
            continue
        steps = times.read_times(dataset, time, label=part.label)
        if steps.calendar:
            attrs = {"standard_name": time.attrs.get("standard_name", "time")}
            attrs["calendar"] = steps.calendar
            if steps.middles is None and times.named_bounds(time):
                attrs["bounds"] = times.named_bounds(time)
            array = array.assign_coords({name: (time.dims, steps.dates.reshape(time.shape), attrs)})
    return array
