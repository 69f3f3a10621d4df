"""Between tables and labelled arrays.

A row is a sample. A target's further dimensions are either columns of labels, with a row for each
value, or numbered columns such as `heating_0` to `heating_59`.
"""

import math
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data import axes
from emubench.data.labels import Axis, Kind
from emubench.errors import SubmissionError
from emubench.scoring.predictions.matching import ROW_NUMBERS
from emubench.tasks.reader import Split

ROW = "table row"
_MOST_CELLS_PER_ROW = 50
"""A table may leave out masked cells, but one that is nearly all holes is no grid."""


def columns_of(table: pd.DataFrame, target: Variable) -> list[str]:
    """The column with a target's name, or else its numbered columns."""
    if named := [column for column in table.columns if target.answers_to(column)]:
        return named
    numbered = (re.fullmatch(r"(.+)_\d+", column) for column in table.columns)
    return [each[0] for each in numbered if each and target.dims and target.answers_to(each[1])]


def from_table(
    table: pd.DataFrame, target: Variable, targets: Sequence[Variable], split: Split, label: str
) -> xr.Dataset:
    """A target along the table's samples, with the columns that label them as coordinates."""
    columns = columns_of(table, target)
    numbered = not target.answers_to(columns[0])
    if len(columns) > 1 and not numbered:
        raise SubmissionError(f"{label} has {' and '.join(columns)}. Keep only one.")
    values = np.stack([_numbers(table[column], label) for column in columns], axis=1)
    others = [column for column in table.columns if column not in columns]
    sample_kinds, cell_kinds = _kinds(targets, split)
    of_samples = [column for column in others if _labels_any(column, sample_kinds)]
    of_cells = [c for c in others if c not in of_samples and _labels_any(c, cell_kinds)]
    if not of_cells:
        array = xr.DataArray(values, {c: (ROW, table[c].to_numpy()) for c in others}, (ROW, "cell"))
    else:
        # In a task's own table, any column may tell the samples apart.
        spare = [c for c in others if c not in (*of_samples, *of_cells)]
        if split.labels and split.labels.columns:
            of_samples += [column for column in spare if column in split.labels.columns()]
        array = _pivoted(table, values, of_samples, of_cells, f"{label}: '{target.name}'")
    if numbered:
        numbers = np.array([int(column.rpartition("_")[2]) for column in columns])
        array = _as_cells(array.assign_coords(cell=numbers).sortby("cell"), target, split, label)
    else:
        array = array.isel(cell=0)
    for column in of_cells:
        # A table of several targets repeats one that lacks a dimension of the others.
        own = _labels_any(column, {dim: cell_kinds[dim] for dim in target.dims})
        if not own and axes.kind_of_name(column) != "member":
            array = _without_repeats(array, column)
    return array.to_dataset(name=target.name)


def to_table(dataset: xr.Dataset, targets: Sequence[Variable], split: Split) -> pd.DataFrame:
    """Targets along `sample`, and perhaps a member axis, as a row for each."""
    first = dataset[targets[0].name]
    leading = first.dims[: first.ndim - len(targets[0].dims)]
    rows = math.prod(first.shape[: len(leading)])
    members = rows // split.size
    columns: dict[Hashable, Array] = {"sample": np.repeat(np.arange(split.size), members)}
    for name, coordinate in dataset.coords.items():
        if coordinate.dims == leading[:1]:
            values = coordinate.values
            values = axes.as_text(values) if values.dtype.kind == "O" else values
            columns[name] = np.repeat(values, members)
    if len(leading) > 1:
        columns[leading[1]] = np.tile(np.arange(members), split.size)
    for target in targets:
        values = dataset[target.name].values.reshape(rows, -1)
        if not target.dims:
            columns[target.name] = values[:, 0]
            continue
        numbers = _own_numbers(target, split)
        for cell, number in enumerate(range(values.shape[1]) if numbers is None else numbers):
            columns[f"{target.name}_{number}"] = values[:, cell]
    return pd.DataFrame(columns)


def _kinds(
    targets: Sequence[Variable], split: Split
) -> tuple[dict[str, Kind | None], dict[str, Kind | None]]:
    """The names and kinds of what labels the samples, and of what labels the values of one."""
    samples: dict[str, Kind | None] = dict.fromkeys(ROW_NUMBERS[:2])
    cells = {dim: axes.kind_of_name(dim) for target in targets for dim in target.dims}
    if split.labels is not None:
        samples |= {
            dim: a.kind or axes.kind_of_name(dim) for dim, a in split.labels.samples.items()
        }
        samples |= {name: None for dim in samples for name in split.labels.auxiliary.get(dim, ())}
        cells |= {dim: axis.kind for dim, axis in split.labels.cells.items()}
    elif split.coordinates is not None:
        samples |= {"time": "time", "month": None, "experiment": "experiment"}
    return samples, cells | {"member": "member"}


def _labels_any(column: str, kinds: dict[str, Kind | None]) -> bool:
    kind = axes.kind_of_name(column)
    return column.lower() in map(str.lower, kinds) or (kind is not None and kind in kinds.values())


def _numbers(column: pd.Series, label: str) -> Array:
    numbers = pd.to_numeric(column, errors="coerce")
    if (words := numbers.isna() & column.notna()).any():
        row = int(words.to_numpy().argmax())
        raise SubmissionError(
            f"{label}, row {row + 1}: '{str(column.iloc[row])[:60]}' in '{column.name}' is not a "
            "number. Write every number with a decimal point and no grouping."
        )
    return np.asarray(numbers.to_numpy(np.float64, na_value=np.nan))


def _pivoted(
    table: pd.DataFrame, values: Array, of_samples: list[str], of_cells: list[str], label: str
) -> xr.DataArray:
    """Rows of single values as (sample, *cells). A combination without a row is NaN."""
    if of_samples:
        sample = table.groupby(of_samples, sort=False, dropna=False).ngroup().to_numpy()
    else:
        sample = table.groupby(of_cells, sort=False, dropna=False).cumcount().to_numpy()
    cells = [pd.factorize(table[c].to_numpy(), sort=True, use_na_sentinel=False) for c in of_cells]
    shape = (int(sample.max(initial=-1)) + 1, *(len(distinct) for _, distinct in cells))
    if math.prod(shape) > _MOST_CELLS_PER_ROW * len(table):
        raise SubmissionError(f"{label} has no row for most combinations of {', '.join(of_cells)}.")
    places = np.ravel_multi_index((sample, *(codes for codes, _ in cells)), shape)
    if (twice := pd.Index(places).duplicated()).any():
        labels = table[[*of_samples, *of_cells]].iloc[int(twice.argmax())]
        where = ", ".join(f"{name} {value}" for name, value in labels.items())
        raise SubmissionError(f"{label} has duplicate rows, the first for {where}.")
    filled = np.full((math.prod(shape), values.shape[1]), np.nan)
    filled[places] = values
    firsts = np.unique(sample, return_index=True)[1]
    coords = {c: (ROW, table[c].to_numpy()[firsts]) for c in of_samples}
    coords |= {c: (c, distinct) for c, (_, distinct) in zip(of_cells, cells, strict=True)}
    return xr.DataArray(filled.reshape(*shape, -1), coords, (ROW, *of_cells, "cell"))


def _as_cells(array: xr.DataArray, target: Variable, split: Split, label: str) -> xr.DataArray:
    """Numbered columns are the cells in the task's order, or the labels of a single dimension."""
    numbers, shape = array["cell"].values, split.shapes[target.name]
    in_order = np.array_equal(numbers, np.arange(math.prod(shape)))
    if len(shape) == 1 and (not in_order or _own_numbers(target, split) is not None):
        return array.rename(cell=target.dims[0])
    if not in_order:
        raise SubmissionError(
            f"{label} has {numbers.size} numbered columns of '{target.name}', but those from 0 to "
            f"{math.prod(shape) - 1} are due."
        )
    cells = split.labels.cells if split.labels else {}
    coords = {name: each.variable for name, each in array.coords.items() if name != "cell"}
    coords |= {
        dim: xr.Variable(dim, cells[dim].values)
        for dim in target.dims
        if dim in cells and cells[dim].length is None
    }
    values = array.values.reshape(*array.shape[:-1], *shape)
    return xr.DataArray(values, coords, (*array.dims[:-1], *target.dims))


def _own_numbers(target: Variable, split: Split) -> Array | None:
    """The labels of a target's one dimension, if they are the numbers from 0 in some order."""
    cells = split.labels.cells if split.labels else {}
    axis: Axis | None = cells.get(target.dims[0]) if len(target.dims) == 1 else None
    if axis is None or not np.array_equal(np.sort(axis.values), np.arange(axis.values.size)):
        return None
    return axis.values.astype(np.int64)


def _without_repeats(array: xr.DataArray, dim: str) -> xr.DataArray:
    highest = array.reduce(np.fmax.reduce, dim)
    return highest if highest.equals(array.reduce(np.fmin.reduce, dim)) else array
