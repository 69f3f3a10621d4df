"""A CSV, Parquet file or data frame as a source: its columns are variables along `row`.

Cells are kept as they are written, and a column is parsed only when it is asked for.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from emubench.arrays import Array
from emubench.data import axes, cell_parsing, times
from emubench.data.delimited import Delimited, unzipped
from emubench.data.labels import Axis, Column, Kind, ReadOptions, Sort
from emubench.data.opening import form_of, reading
from emubench.data.source import Picks, Source
from emubench.errors import DataError

ROW = "row"
INDEX = "Unnamed: 0"
"""What pandas calls an index that it has saved without a name."""

_CELLS_AT_ONCE = 1_000_000
_CELLS_INSPECTED = 2000
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|mean|average):?")


@dataclass(frozen=True)
class Header:
    """What a table says of its columns."""

    names: Sequence[str]
    units: Sequence[str] = ()
    separator: str = ""
    """Empty if the table is not text, so that its numbers need no parsing."""


class Table(Source):
    """A column answers to one of the task's names in any letter case, if none has it exactly.

    `columns` hold the cells as text or numbers, and last the line or row of each.
    """

    def __init__(
        self,
        header: Header,
        columns: Sequence[pa.ChunkedArray],
        label: str,
        options: ReadOptions,
        tags: Mapping[str, str],
    ) -> None:
        super().__init__(label, options, tags)
        self._header, self._columns = header, columns
        known = {name: name for name in (*options.names, *options.rename)}
        loose = {_loosely(name): name for name in known if name not in header.names}
        names = [known.get(name) or loose.get(_loosely(name), name) for name in header.names]
        rename = self._renaming(names)
        names = [rename.get(name, name) for name in names]
        self._places = {name: index for index, name in enumerate(names)}
        self._repeated = {name for name, count in Counter(names).items() if count > 1}
        self.variables = dict.fromkeys(names, (ROW,))
        self._parsed: dict[str, Array] = {}
        self._labels: dict[tuple[str, Sort | None], Column] = {}
        self._is_text: dict[str, bool] = {}
        self._refuse_totals()
        units = zip(names, header.units, strict=False)
        if word := next((u for n, u in units if u.isalpha() and self.is_text(n)), None):
            self.warnings.append(f"{label}: the row with '{word}' was taken for a row of units.")

    @cached_property
    def sizes(self) -> dict[str, int]:  # type: ignore[override]
        return {ROW: sum(map(len, self._parts(-1)))}

    @property
    def data_variables(self) -> list[str]:
        return [name for name in self.variables if not self.is_text(name)]

    def is_text(self, name: str) -> bool:
        """Whether a column holds names or dates for the most part, and not numbers."""
        if name not in self._is_text:
            self._is_text[name] = not cell_parsing.look_numeric(self._head(self._places[name]))
        return self._is_text[name]

    def cells(self, name: str) -> pa.Array:
        """A whole column as it is stored."""
        return self._whole(self._index(name))

    def line(self, row: int) -> str:
        """What a row is called in the file."""
        return f"{'line' if self._header.separator else 'row'} {self._whole(-1)[row]}"

    def place(self, row: int, name: str) -> str:
        """Where a cell is, to lead a message."""
        return f"{self.label}, {self.line(row)}, column '{name}'"

    def read(self, name: str, picks: Picks) -> Array:
        pick = picks.get(ROW, slice(None))
        if self.options.binding and self.is_text(name) and (dates := self.labels(name)).calendar:
            used, places = np.unique(dates.codes[pick], return_inverse=True)
            return times.decimal_years(dates.distinct.values[used])[places]
        return np.array(self._numbers(name)[pick])

    def labels(self, name: str, sort: Sort | None = None) -> Column:
        if (name, sort) not in self._labels:
            coded = self.cells(name).dictionary_encode(null_encoding="encode")
            codes = coded.indices.to_numpy()
            try:
                axis = self._distinct(name, coded.dictionary, sort)
            except cell_parsing.CellError as cause:
                place = self.place(int(np.argmax(codes == cause.index)), name)
                raise DataError(f"{place}: {cause}.") from None
            self._labels[name, sort] = Column.of(axis, (ROW,), codes)
        return self._labels[name, sort]

    def coordinates(self, variable: str) -> list[str]:
        return [name for name in self.variables if name != variable]

    def of_kind(self, kind: Kind, among: Sequence[str]) -> list[str]:
        named = [name for name in among if axes.kind_of_name(name) == kind and name.lower() != "t"]
        if kind != "time":
            return named
        dated = [n for n in among if cell_parsing.look_like_dates(self._head(self._places[n])[:50])]
        return sorted(dict.fromkeys(dated + named), key=lambda name: name != "valid_time")

    def attribute(self, name: str, key: str) -> str:
        return (
            self._header.units[self._places[name]] if self._header.units and key == "units" else ""
        )

    def _refuse_totals(self) -> None:
        """The last row may sum up the others, under a word that no other row has, or under none."""
        last = {n: deque(self._parts(index), 1)[0][-1].as_py() for n, index in self._places.items()}
        name, word = next(((name, str(cell)) for name, cell in last.items() if cell), ("", ""))
        is_total = bool(_TOTAL.fullmatch(word)) and self.cells(name).to_pylist().count(word) == 1
        for each in self.data_variables if "" in last.values() and not is_total else ():
            with suppress(DataError):
                above, total = np.split(np.nan_to_num(self._numbers(each)), [-1])
                if np.count_nonzero(above) > 2 and abs(above.sum() - total[0]) < 1e-5 * total[0]:
                    name, word, is_total = each, last[each], True
        if is_total:
            place = self.place(self.sizes[ROW] - 1, name)
            raise DataError(f"{place}: '{word}' is part of a row of totals. Delete the row.")

    def _index(self, name: str) -> int:
        if name in self._repeated:
            raise DataError(f"{self.label} has more than one column named '{name}'. Keep one.")
        return self._places[name]

    def _parts(self, index: int) -> Iterator[pa.Array]:
        return iter(self._columns[index].chunks)

    def _whole(self, index: int) -> pa.Array:
        return pa.concat_arrays(list(self._parts(index)))

    def _head(self, index: int) -> list[str]:
        first = next(self._parts(index))[:_CELLS_INSPECTED]
        return ["" if cell is None else str(cell) for cell in first.to_pylist()]

    def _numbers(self, name: str) -> Array:
        if name not in self._parsed:
            self._parsed[name] = np.concatenate(list(self._parse(name)))
        return self._parsed[name]

    def _parse(self, name: str) -> Iterator[Array]:
        """A column's numbers, a part at a time."""
        mark, done = self._decimal_mark(name), 0
        for part in self._parts(self._index(name)):
            try:
                if _is_number(part.type):
                    yield part.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
                else:
                    yield cell_parsing.numbers(part.cast(pa.string()), mark)
            except cell_parsing.CellError as cause:
                raise DataError(f"{self.place(done + cause.index, name)}: {cause}.") from None
            done += len(part)

    def _distinct(self, name: str, cells: pa.Array, sort: Sort | None) -> Axis:
        texts = cells.cast(pa.string()).fill_null("")
        some = texts[:: max(len(texts) // _CELLS_INSPECTED, 1)].to_pylist()
        if sort != "text" and self._has_date_format(some, name):
            sort = "dates"
        elif (numbers := self._as_numbers(name, cells, sort)) is not None:
            if sort == "dates" and times.are_serial_dates(numbers):
                message = f"{texts[0]} looks like a spreadsheet's serial date. Format it as a date"
                raise cell_parsing.CellError(0, message)
            whole = (np.abs(numbers) < 2**63).all() and (numbers % 1 == 0).all()
            return self._plain(name, numbers.astype(np.int64) if whole else numbers, sort)
        elif sort in (None, "numbers"):
            sort = "dates" if cell_parsing.look_like_dates(some) else "text"
        return self._plain(name, texts.to_numpy(zero_copy_only=False), sort)

    def _as_numbers(self, name: str, cells: pa.Array, sort: Sort | None) -> Array | None:
        """Distinct labels as numbers, if all are, and no two of them become one."""
        if _is_number(cells.type):
            return np.asarray(cells.to_numpy(zero_copy_only=False))
        is_quantity = axes.kind_of_name(name) in ("time", "lat", "lon", "level")
        due = sort == "numbers" or is_quantity
        if sort == "text" or self.is_text(name) or not (due or self._header.separator):
            return None
        try:
            numbers = cell_parsing.numbers(cells, self._decimal_mark(name))
        except cell_parsing.CellError:
            if is_quantity or (due and self.options.binding):
                raise
            return None
        with suppress(pa.ArrowInvalid):  # A long id would lose its last digits as a float.
            numbers = cells.cast(pa.int64()).to_numpy()
        return numbers if due or not _are_names(cells, numbers) else None

    def _decimal_mark(self, name: str) -> str | None:
        """What the card says, or else the column proves, or else the other columns. None: doubt.

        For predictions, the card comes last.
        """
        stated, index = self.options.decimal, self._places[name]
        if stated and self.options.binding:
            return stated
        doubtful, whole = "", False
        for part in self._parts(index):
            if _is_number(part.type):
                return "."
            part = part.cast(pa.string())
            marked = part.filter(pc.match_substring_regex(part, "[.,]"))
            either = pc.match_substring_regex(marked, f"^{cell_parsing.EITHER}$")
            clear = marked.filter(pc.invert(either))[:_CELLS_INSPECTED].to_pylist()
            if proved := cell_parsing.decimal_marks(clear):
                return proved.most_common(1)[0][0]
            doubtful = max([doubtful, *marked[:1].to_pylist()], key=lambda t: ("," in t, len(t)))
            whole = whole or bool(pc.any(pc.match_substring_regex(part, r"^-?[1-9]\d*$")).as_py())
        if not doubtful:
            return "."
        heads = (self._head(each) for each in self._places.values() if each != index)
        others = [
            cell for head in islice(filter(cell_parsing.look_numeric, heads), 20) for cell in head
        ]
        if proved := cell_parsing.decimal_marks(others):
            return max(proved)
        separator = self._header.separator
        if "," not in doubtful and separator in ("", ","):
            return "."
        if stated and stated not in doubtful:
            self.warnings.append(
                f"{self.label}: '{doubtful}' in '{name}' was read as thousands, since the task's "
                f"card has the decimal mark '{stated}'."
            )
        # Beside 950, a point in 1.281 may well group thousands.
        return stated or (None if "," in doubtful or separator == ";" or whole else ".")


def parts_of(path: Path, options: ReadOptions) -> tuple[Header, Iterator[list[pa.Array]]]:
    """A file's header, and its columns a part at a time, each with its lines or rows last."""
    if form_of(path) != "parquet":
        text = Delimited(path, options.encoding, [*options.names, *options.rename])
        parts = ([*columns, pa.array(lines)] for columns, lines in text.parts())
        return Header(text.names, text.units, text.separator), parts

    import pyarrow.parquet as pq

    schema = pq.read_schema(path)
    # pandas stores an evenly spaced index, such as years, as its start and step alone.
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = [
        each for each in indexes if isinstance(each, dict) and each["name"] not in schema.names
    ]
    ranges = [each for each in ranges if each["name"] or (each["start"], each["step"]) != (0, 1)]
    names = [INDEX if name == "__index_level_0__" else name for name in schema.names]

    def batches() -> Iterator[list[pa.Array]]:
        done = 0
        with pq.ParquetFile(path) as file:
            for batch in file.iter_batches(max(_CELLS_AT_ONCE // max(len(names), 1), 100)):
                rows = np.arange(done, done := done + batch.num_rows)
                steps = [each["start"] + each["step"] * rows for each in ranges]
                yield [*map(_plain_cells, batch.columns), *map(pa.array, (*steps, rows + 1))]

    return Header(names + [str(each["name"] or INDEX) for each in ranges]), batches()


def read_table(
    path: Path, options: ReadOptions, limit: int
) -> tuple[Header, list[pa.ChunkedArray]]:
    """A whole file's header and columns, unless it unpacks to more than `limit` bytes."""
    too_large = DataError(
        f"{path} unpacks to over {limit:,} bytes, too large for a table. Use NetCDF or Zarr."
    )
    with reading(path):
        with unzipped(path) as file:
            if file.seek(limit) == limit and file.read(1):
                raise too_large
        header, parts = parts_of(path, options)
        held, size = [], 0
        for part in parts:
            held.append(part)
            if (size := size + sum(each.nbytes for each in part)) > 4 * limit:
                raise too_large
    if not held:
        raise DataError(f"{path} has no rows under its header.")
    return header, [pa.chunked_array(column) for column in zip(*held, strict=True)]


def from_frame(frame: pd.DataFrame) -> tuple[Header, list[pa.ChunkedArray]]:
    """A data frame's header and columns. Its index is columns too, unless it merely counts."""
    named = [name for name in frame.index.names if name is not None]
    if named:
        frame = frame.reset_index(drop=set(named) <= set(frame.columns))
    elif frame.index.nlevels == 1 and not frame.index.equals(pd.RangeIndex(len(frame))):
        frame = frame.reset_index(names=INDEX, allow_duplicates=True)
    elif frame.index.nlevels > 1:
        frame = frame.reset_index()
    if frame.empty:
        raise DataError("The data frame has no rows.")
    columns = []
    for _, column in frame.items():
        if column.dtype.kind in "iufb":
            columns.append(_plain_cells(pa.array(column, from_pandas=True)))
        else:
            is_nested = column.dtype == object and not isinstance(column.iloc[0], Hashable)
            codes, distinct = pd.factorize(column.astype(str) if is_nested else column)
            texts = pa.array([*axes.as_text(distinct.tolist()).tolist(), ""], pa.string())
            columns.append(texts.take(codes % len(texts)))
    columns.append(pa.array(np.arange(1, len(frame) + 1)))
    return Header(list(map(str, frame.columns))), [pa.chunked_array([each]) for each in columns]


def _plain_cells(cells: pa.Array) -> pa.Array:
    """Typed cells as whole numbers, float64 or text."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_integer(cells.type):
        return cells
    if any(
        test(cells.type)
        for test in (pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    ):
        return cells.cast(pa.float64())
    with suppress(pa.ArrowException):
        return cells.cast(pa.string()).fill_null("")
    return pa.array(["" if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def _are_names(texts: pa.Array, numbers: Array) -> bool:
    """Whether labels would be lost as numbers, as NA is, or 007 beside 7. 7.0 is just 7."""
    known = ~np.isnan(numbers)
    count = np.unique(numbers[known]).size
    if count == known.sum():
        return not count
    plain = pc.replace_substring_regex(texts.filter(known), r"[.,]0*$|([.,]\d*?)0+$", r"\1")
    return len(pc.unique(pc.utf8_lower(plain))) > count


def _loosely(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
