"""The monthly competition's CSV: one row per step, variable and cell."""

import gzip
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emubench.arrays import Array, Arrays
from emubench.core.progress import notice
from emubench.data.labels import Coordinates
from emubench.data.source import Source
from emubench.data.tables import Header, Table
from emubench.errors import DataError

NAMES = _ID_COLUMN, _VALUES = "ID", "Prediction"
_DEGREE = r"[-+]?\d+(?:[.,]\d+)?"
_ID = r"^[tT](?P<step>\d{1,9})_(?P<cell>.+)$"
_CELL = re.compile(rf"(.+)_({_DEGREE})_({_DEGREE})")
# Ids round coordinates to two decimals, up or down.
_DEGREES = 0.0101
_MOST_VARIABLES = 100
_PAPER_MONTHS, _KAGGLE_MONTHS = 120, 360
_TASKS_BY_LENGTH = {
    _PAPER_MONTHS: "the paper's period: use the task climate-monthly, or climate-monthly-open",
    _KAGGLE_MONTHS: "the Kaggle competition's period: use the task climate-monthly-kaggle",
}


def write_csv(path: Path, arrays: Arrays, grid: Coordinates, *, compress: bool) -> None:
    """Write maps with nine significant digits, which brings every float32 back exactly."""
    if len(grid.year) == _PAPER_MONTHS and set(grid.experiment) == {"ssp245"}:
        notice(
            f"This file has the paper's {_PAPER_MONTHS} months. Kaggle takes only a file of "
            f"{_KAGGLE_MONTHS}, which --task climate-monthly-kaggle writes."
        )
    cells = [f"{y:.2f}_{x:.2f}" for y in grid.lat for x in grid.lon]
    with (gzip.open if compress else open)(path, "wt", encoding="utf-8", newline="") as file:
        file.write("ID,Prediction\n")
        for step in range(len(grid.year)):
            for name, values in arrays.items():
                pairs = zip(cells, values[step].ravel().tolist(), strict=True)
                file.write("".join(f"t{step:03d}_{name}_{cell},{v:.9g}\n" for cell, v in pairs))


def is_kaggle(table: Table) -> bool:
    """Whether a table has the columns ID and Prediction, and no latitudes."""
    if any(re.match(_ID, name) for name in table.variables):
        raise DataError(f"{table.label} has no header with the columns ID and Prediction.")
    return table.variables.keys() >= set(NAMES) and not table.of_kind("lat", list(table.variables))


def as_tables(table: Table, grid: Coordinates) -> list[Source]:
    """For each variable, a table with the labels that its ids stand for."""
    ids = table.cells(_ID_COLUMN).cast(pa.string())
    halves = pc.extract_regex(ids, _ID)
    # The second half of an id takes few values, so only those need parsing.
    cells = pc.struct_field(halves, "cell").fill_null("").dictionary_encode()
    parts = [_CELL.fullmatch(cell) for cell in cells.dictionary.to_pylist()]
    codes = cells.indices.to_numpy()
    if None in parts:
        row = int(np.argmax(codes == parts.index(None)))
        raise DataError(
            f"{table.place(row, _ID_COLUMN)}: '{str(ids[row])[:60]}' is not an id like "
            "t000_tas_-88.59_1.88."
        )
    steps = pc.struct_field(halves, "step").cast(pa.int64()).to_numpy()
    _check_period(int(steps.min()), int(steps.max()), grid, table.label)
    names, lats, lons = zip(*(each.groups() for each in filter(None, parts)), strict=True)
    lat = _on_grid(lats, grid.lat, "latitude", table.label)
    lon = _on_grid(lons, grid.lon, "longitude", table.label)
    values, of_steps = table.read(_VALUES, {}), grid.labels.auxiliary["time"]

    tables: list[Source] = []
    for name in list(dict.fromkeys(names))[:_MOST_VARIABLES]:
        rows = np.flatnonzero((np.array(names, object) == name)[codes])
        columns = [pa.array(axis.values).take(steps[rows]) for axis in of_steps.values()]
        columns += [lat[codes[rows]], lon[codes[rows]], values[rows], rows + 1]
        header = Header([*of_steps, "lat", "lon", name])
        chunked = [pa.chunked_array([column]) for column in columns]
        tables.append(Table(header, chunked, table.label, table.options, {}))
    return tables


def _check_period(first: int, last: int, grid: Coordinates, label: str) -> None:
    scored, held = len(grid.year), last - first + 1
    mismatch = f"{label} has steps {first} to {last}, but steps 0 to {scored - 1} are scored."
    if grid.month is not None and {scored, held} == set(_TASKS_BY_LENGTH):
        raise DataError(f"{mismatch} {held} months are {_TASKS_BY_LENGTH[held]}.")
    if last >= scored:
        raise DataError(f"{mismatch} Step 0 is the first scored one.")


def _on_grid(texts: Sequence[str], axis: Array, name: str, label: str) -> Array:
    """The task's own latitudes or longitudes that some rounded ones stand for."""
    nearest = {}
    for text in dict.fromkeys(texts):
        distance = np.abs((float(text.replace(",", ".")) - axis + 180) % 360 - 180)
        nearest[text] = float(axis[distance.argmin()])
        if distance.min() > _DEGREES:
            raise DataError(
                f"{label} is on another grid: the task has no {name} {text}; the nearest is "
                f"{nearest[text]:.2f}. Regrid the predictions."
            )
    return np.array([nearest[text] for text in texts])
