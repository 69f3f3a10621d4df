"""Parsing a table once, a part at a time, into one plain binary file for each column.

A column of numbers holds float64. Any other holds the int32 place of each cell among its distinct
texts. What is wrong with a column is recorded, and matters only if a card uses it.
"""

import hashlib
import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from emubench.arrays import Array
from emubench.core.storage import atomic_path, file_stamps, home
from emubench.data.delimited import Delimited
from emubench.data.opening import reading
from emubench.errors import DataError
from emubench.tasks.readers.dataset import spellings
from emubench.tasks.readers.dataset.options import Options

_VERSION = 1
_CELLS_AT_ONCE = 1_000_000
_CELLS_INSPECTED = 2000


@dataclass
class _Column:
    name: str
    is_text: bool
    mark: str | None = None
    fault: str = ""
    texts: dict[str, int] = field(default_factory=dict)
    first_places: list[str] = field(default_factory=list)
    """For each distinct text, the line or row in which it first occurs."""

    def codes(self, cells: Sequence[str], unit: str, numbers: Sequence[int]) -> Array:
        for cell, number in zip(cells, numbers, strict=True):
            if cell not in self.texts:
                self.texts[cell] = len(self.texts)
                self.first_places.append(f"{unit} {number}")
        return np.array([self.texts[cell] for cell in cells], "<i4")


def parsed(path: Path, options: Options) -> Path:
    """The folder of a table's columns: `table.json`, and `N.bin` and `N.json` for column N.

    Raises:
        DataError: If the file is no table, or has no rows.
    """
    reading_of = [str(path.resolve()), options.decimal, options.encoding]
    shelf = home() / "cache" / "tables" / _digest(reading_of)
    folder = shelf / _digest([_VERSION, file_stamps([path.resolve()])])
    if not folder.exists():
        shelf.mkdir(parents=True, exist_ok=True)
        with FileLock(shelf.with_suffix(".lock")):
            if not folder.exists():
                for stale in shelf.iterdir():
                    shutil.rmtree(stale, ignore_errors=True)
                with atomic_path(folder) as partial:
                    partial.mkdir()
                    _write(path, options, partial)
    return folder


def _write(path: Path, options: Options, folder: Path) -> None:
    columns: list[_Column] = []
    rows = 0
    for part in _parts(path, options, columns):
        for index, values in enumerate(part):
            with (folder / f"{index}.bin").open("ab") as file:
                values.tofile(file)
        rows += len(part[0])
    if not rows:
        raise DataError(f"{path} has no rows under its header.")
    for index, column in enumerate(columns):
        if column.is_text:
            texts = {"texts": list(column.texts), "places": column.first_places}
            (folder / f"{index}.json").write_text(json.dumps(texts))
    about = [{"name": c.name, "is_text": c.is_text, "fault": c.fault} for c in columns]
    table = {"format_version": _VERSION, "rows": rows, "columns": about}
    (folder / "table.json").write_text(json.dumps(table))


def _parts(path: Path, options: Options, columns: list[_Column]) -> Iterator[list[Array]]:
    """Each part's columns. The first part fills `columns`."""
    with reading(path):
        with path.open("rb") as file:
            is_parquet = file.read(4) == b"PAR1"
        yield from _parquet(path, columns) if is_parquet else _text(path, options, columns)


def _text(path: Path, options: Options, columns: list[_Column]) -> Iterator[list[Array]]:
    table = Delimited(path, options.encoding)
    for part in table.parts():
        lines = [line for line, _ in part]
        cells = list(zip(*(row for _, row in part), strict=True))
        if not columns:
            columns += _text_columns(table, cells, options.decimal)
        yield [_values(*pair, lines) for pair in zip(columns, cells, strict=True)]


def _text_columns(
    table: Delimited, cells: Sequence[Sequence[str]], decimal: str | None
) -> list[_Column]:
    """A column's decimal mark is the one that it proves, or else the one that the others do."""
    firsts = [each[:_CELLS_INSPECTED] for each in cells]
    columns = [
        _Column(name, not spellings.look_numeric(first))
        for name, first in zip(table.names, firsts, strict=True)
    ]
    proved = [
        set() if column.is_text else spellings.decimal_marks(first)
        for column, first in zip(columns, firsts, strict=True)
    ]
    usual = set().union(*proved)
    for column, own, first in zip(columns, proved, firsts, strict=True):
        marks = own or usual
        if not marks and table.separator != ";" and "," not in "".join(first):
            marks = {"."}
        column.mark = decimal or max(marks, default=None)
    return columns


def _values(column: _Column, cells: Sequence[str], lines: Sequence[int]) -> Array:
    if column.is_text:
        return column.codes([cell.strip() for cell in cells], "line", lines)
    if not column.fault:
        try:
            return spellings.numbers(cells, column.mark).astype("<f8")
        except spellings.CellError as cause:
            column.fault = f"line {lines[cause.index]}, column '{column.name}': {cause}"
    return np.full(len(cells), np.nan, "<f8")


def _parquet(path: Path, columns: list[_Column]) -> Iterator[list[Array]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        schema = file.schema_arrow
        numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)
        for each in schema:
            is_number = any(test(each.type) for test in (*numeric, pa.types.is_decimal))
            nested = f"column '{each.name}' holds lists. Give each entry a column, or use NetCDF"
            fault = nested if pa.types.is_nested(each.type) else ""
            columns.append(_Column(each.name, not is_number and not fault, fault=fault))
        # pandas stores an evenly spaced index, such as years, as its start and step alone.
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
        ranges = [each for each in indexes if isinstance(each, dict) and each["name"]]
        ranges = [each for each in ranges if str(each["name"]) not in schema.names]
        stored = list(columns)
        columns += [_Column(str(each["name"]), False) for each in ranges]
        done = 0
        for batch in file.iter_batches(max(_CELLS_AT_ONCE // len(columns), 100)):
            rows = np.arange(done, done := done + batch.num_rows)
            part = []
            for column, values in zip(stored, batch.columns, strict=True):
                if column.fault:
                    part.append(np.full(rows.size, np.nan, "<f8"))
                elif column.is_text:
                    part.append(column.codes(_as_text(values), "row", rows.tolist()))
                else:
                    doubles = values.cast(pa.float64(), safe=False)
                    part.append(doubles.to_numpy(zero_copy_only=False).astype("<f8"))
            yield part + [(each["start"] + each["step"] * rows).astype("<f8") for each in ranges]


def _as_text(values: Any) -> list[str]:
    import pyarrow as pa

    with suppress(pa.ArrowException):
        values = values.cast(pa.string())
    return ["" if value is None else str(value).strip() for value in values.to_pylist()]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]
