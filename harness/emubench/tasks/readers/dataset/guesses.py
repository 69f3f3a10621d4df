"""Guesses about files: which variables go in and come out, and what numbers the samples."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from emubench.arrays import Array
from emubench.data import times
from emubench.data.array_file import ArrayFile
from emubench.data.axes import AXES, kind_of_name
from emubench.data.labels import Axis
from emubench.data.source import Source
from emubench.data.tables import Table
from emubench.errors import DataError

Options = dict[str, Any]

_AREA = re.compile(r"(?i)(cell_?)?area(cell[ao])?|(\w+_)?weights?")
_OUTPUT = re.compile(r"(?i)(?<![a-z])(outputs?|targets?|labels?)(?![a-z])")
_ROW_NAME = re.compile(r"(?i)unnamed: \d+|__index_level_\d+__|index|row|(\w+_)?id")
_PLACES = ("ncol", "column", "col", "site", "station", "sample", "samples", "profile")
_UNIT_IN_NAME = re.compile(r"(.+?)\s*[(\[](.+)[)\]]")
_ENOUGH_LABELS = 7
"""For a test and a validation split of 15% each."""


def for_arrays(files: Sequence[ArrayFile]) -> Iterator[tuple[str, Options]]:
    """Targets with their options, the likeliest first."""
    owners = {name: file for file in reversed(files) for name in file.data_variables}
    names = list(dict.fromkeys(name for file in files for name in file.data_variables))
    names = [name for name in names if not _AREA.fullmatch(name) and owners[name].variables[name]]
    if not names:
        raise DataError(f"{files[0].path} has no arrays of numbers outside groups.")
    outputs = [name for name in names if _OUTPUT.search(f"{name} {owners[name].path.stem}")]
    outputs = outputs or [name for name in names if name in ("y", "Y")]
    target = max(reversed(outputs or names), key=lambda name: len(owners[name].variables[name]))
    file = owners[target]
    dims = file.variables[target]
    kinds = {dim: file.axis(dim).kind for dim in dims}
    runs = [dim for kind in ("experiment", "member") for dim in dims if kinds[dim] == kind]
    steps = [dim for dim in dims if kinds[dim] == "time"][:1]
    if not steps and file.file_label("time") is not None:
        steps = ["time"]
    places = [dim for dim in dims if dim.lower() in _PLACES]
    leading = [] if steps else [dim for dim in dims[:1] if dim not in (*runs, *places)]
    samples = [*runs, *leading, *steps, *places]

    options: Options = {
        "inputs": [name for name in names if name not in (target, *outputs)]
        or steps
        or samples[:1],
        "samples": samples,
    }
    if steps and kind_of_name(steps[0]) != "time":
        options["time"] = steps[0]
    if (area := _area(target, file, files)) or "lat" in kinds.values():
        options["area"] = area or "latitude"
    yield target, options
    if stated := _file_labels([each for each in files if target in each.variables], samples):
        yield target, options | {"samples": [*stated, *samples]}
    ending = file.path.suffix
    for pattern in (f"*_{{scenario}}{ending}", f"{{scenario}}{ending}"):
        yield target, options | {"files": pattern, "samples": ["scenario", *samples]}


def for_table(table: Table, *, several: bool) -> Iterator[tuple[str, Options]]:
    """The last column of numbers is the target. Dates, alone or with names, may label the rows.

    If there are `several` tables, the names may be those of their files.
    """
    texts = [name for name in table.variables if table.is_text(name)]
    time = next((name for name in table.variables if _is_time(table, name)), None)
    rename = {name: plain for name in table.variables if (plain := _plain_name(name)) != name}
    if len({*rename.values(), *table.variables}) < len(rename) + len(table.variables):
        rename = {old: re.sub(r"\W+", "_", old).strip("_") for old in rename}
    numbers = [
        rename.get(name, name)
        for name in table.variables
        if name not in (*texts, time) and not _ROW_NAME.fullmatch(name)
    ]
    steps = [rename.get(time, time)] if time else []
    if len(numbers) + len(steps) < 2:
        raise DataError(f"{table.path} needs two columns of numbers: an input and a target.")
    *inputs, target = numbers
    options: Options = {"inputs": inputs or steps} | ({"rename": rename} if rename else {})
    if steps:
        named = {} if kind_of_name(steps[0]) == "time" else {"time": steps[0]}
        series = [[], *([rename.get(name, name)] for name in texts if name != time)]
        for leading in series:
            yield target, options | {"samples": [*leading, *steps]} | named
        if several:
            ending = "".join(table.path.suffixes[-1:])
            yield (
                target,
                options | {"files": f"{{site}}{ending}", "samples": ["site", *steps]} | named,
            )
        yield target, options | {"blocks": steps[0]}
    yield target, options


def unit_in_name(name: str) -> str:
    """The unit of a column that is headed like `Rain (mm/day)`, or an empty one."""
    found = _UNIT_IN_NAME.fullmatch(name)
    return found[2].strip() if found else ""


def thirds(axis: Axis) -> dict[str, object]:
    """Conditions that take the first 70% of the labels, the next 15% and the rest."""
    labels = _coarsest(axis) if axis.calendar else np.unique(axis.values)
    if labels.size < 2:
        raise DataError("There is only one label to split the samples by.")
    held = max(round(0.15 * labels.size), 1)
    parts = {"train": labels[:-held], "test": labels[-held:]}
    if labels.size > 2:
        train, validation, test = np.split(labels, [-2 * held, -held])
        parts = {"train": train, "validation": validation, "test": test}
    if axis.sort == "text":
        return {name: part.tolist() for name, part in parts.items()}
    return {name: {"from": p[0].item(), "to": p[-1].item()} for name, p in parts.items()}


def _area(target: str, own: ArrayFile, files: Sequence[ArrayFile]) -> str | None:
    """The area that the target names, or one in its file, or else in a file of fixed fields.

    One beside another variable may be that variable's, as an ocean's is.
    """
    named = re.findall(r"area: *(\w+)", own.attribute(target, "cell_measures"))
    fixed = [f for f in files if all(f.axis(dim).kind != "time" for dim in f.sizes)]
    found = [name for file in files for name in named if name in file.variables]
    for file in (own, *([] if named else fixed)):
        areas = [name for name in file.variables if _AREA.fullmatch(name)]
        # CMIP's `areacello` is missing on land.
        found += [name for name in areas if file is own or name != "areacello"]
    dims = {
        name: file.variables[name] for file in files for name in found if name in file.variables
    }
    return next((n for n in found if dims[n] and {*dims[n]} <= {*own.variables[target]}), None)


def _coarsest(axis: Axis) -> Array:
    for length in (times.YEAR, times.MONTH, times.DAY, times.SECOND):
        labels = np.unique(axis.values.astype(f"U{length}"))
        if labels.size >= min(_ENOUGH_LABELS, np.unique(axis.values).size):
            break
    return labels


def _file_labels(files: Sequence[Source], samples: Sequence[str]) -> list[str]:
    """The scenario and the member, where files state different ones for themselves."""
    found = []
    for kind in ("experiment", "member"):
        for name in (name for name in reversed(AXES[kind]) if name not in samples):
            labels = [file.file_label(name) for file in files]
            distinct = {str(label.distinct.values[0]) for label in labels if label is not None}
            if len(distinct) > 1 and all(label is not None for label in labels):
                found.append(name)
                break
    return found


def _is_time(table: Table, name: str) -> bool:
    if table.is_text(name):
        with suppress(DataError):
            return bool(table.labels(name).calendar)
    return kind_of_name(name) == "time" and name.lower() != "t"


def _plain_name(name: str) -> str:
    """A heading without its unit, and without a slash."""
    found = _UNIT_IN_NAME.fullmatch(name)
    return (found[1] if found else name).replace("/", " per ")
