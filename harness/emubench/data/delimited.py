"""The cells of a delimited text file, as people and spreadsheets save it, a part at a time."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import IO, Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emubench.arrays import Array
from emubench.core.typed_files import detect_encoding
from emubench.data import cell_parsing
from emubench.data.opening import is_web_page
from emubench.errors import DataError

_WESTERN = "emubench-western"
_SEPARATORS = "\t;|, "
_LINES_INSPECTED = 300
_CHARACTERS_AT_ONCE = 2**22
_LONGEST_LINE = 2**22
_END = "\x1a"
"""An empty line of DOS. One is added to every file, and an open quotation mark would swallow it."""
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


class Delimited:
    """A table's header and rows. Titles, comments, empty rows and repeated headers are skipped.

    `names` that are expected tell the header from a title of as many cells.

    Raises:
        DataError: If the file is no table.
    """

    def __init__(self, path: Path, encoding: str | None, names: Collection[str]) -> None:
        self.path = path
        self._encoding = _encoding(path, encoding)
        with self._open() as file:
            lines = list(islice(_lines(file), _LINES_INSPECTED))
        dialect = _dialect(lines, {name.lower() for name in names})
        self.separator, (self._skipped, self._header) = dialect or _one_column(lines, path)
        names = [" ".join(cell.split()) for cell in self._header]
        self.names = [name or f"Unnamed: {index}" for index, name in enumerate(names)]
        """An empty one is called as pandas calls it."""
        self.units = [""] * len(names)
        rows = [row for row in _split(lines, self.separator) if row[0] > self._skipped]
        for line, cells in _rows_of_units([row for row in rows if len(row[1]) == len(names)])[::-1]:
            self.units = [cell.strip(" ()[]").removesuffix("-") for cell in cells]
            self._skipped = max(self._skipped, line)

    def parts(self) -> Iterator[tuple[list[pa.Array], Array]]:
        """The columns of some rows as text, and the line of each row."""
        with self._open() as file:
            # A title may hold a lone quotation mark, so it is not parsed.
            done = len(list(islice(_lines(file), self._skipped)))
            while text := file.read(_CHARACTERS_AT_ONCE) + file.readline(_LONGEST_LINE):
                rows, heights = self._rows(text, file, done)
                lines = done + 1 + np.cumsum(heights) - heights
                done += int(heights.sum())
                columns, kept = self._columns(rows, lines)
                if kept.any():
                    yield columns, lines[kept]

    def _rows(self, text: str, rest: TextIO, done: int) -> tuple[pa.ListArray, Array]:
        """The cells of the rows that start in some text, and the number of lines of each row."""
        lines = pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").values
        is_short = pc.max(pc.binary_length(lines)).as_py() <= csv.field_size_limit()
        if '"' not in text and self.separator != " " and is_short:
            return pc.split_pattern(lines, self.separator), np.ones(len(lines), int)
        reader = _reader(chain(io.StringIO(text), _lines(rest), [_END]), self.separator)
        rows, ends, fault = [], [0], ""
        try:
            for cells in islice(reader, len(lines)):
                if reader.line_num > ends[-1] + 1 and cells[-1].rstrip().endswith(_END):
                    fault = "a cell runs on to the end of the file, so"
                    break
                rows.append(tuple(cells))  # The garbage collector has no work with tuples of text.
                ends.append(reader.line_num)
        except csv.Error:
            fault = f"a cell has over {csv.field_size_limit():,} characters. Shorten it, or"
        if fault:
            line = done + ends[-1] + 1
            raise DataError(f"{self.path}, line {line}: {fault} close its quotation mark.")
        return pa.array(rows, pa.list_(pa.string())), np.diff(ends)

    def _columns(self, rows: pa.ListArray, lines: Array) -> tuple[list[pa.Array], Array]:
        """Only the rows that stand out by their width or their first cell are looked at singly."""
        header, width = [cell.strip() for cell in self._header], len(self.names)
        named = max(index + 1 for index, cell in enumerate(header) if cell)
        cells, offsets = pc.utf8_trim_whitespace(rows.values), rows.offsets.to_numpy()
        odd, kept = np.diff(offsets) != width, np.ones(len(rows), bool)
        marks = pa.array(["", _END, "\ufeff", "```", header[0]])
        odd[~odd] = np.asarray(pc.is_in(cells.take(offsets[:-1][~odd]), marks))
        for index in np.flatnonzero(odd).tolist():
            row = cells[offsets[index] : offsets[index + 1]].to_pylist()
            if _is_empty(row) or row == header or (len(row) != width and _is_comment(row)):
                kept[index] = False
            elif len(row) < named or any(row[width:]):
                raise DataError(
                    f"{self.path}, line {lines[index]}: {len(row)} cell(s), where the header has "
                    f"{named}. Complete or delete the line. Numbers with decimal commas need "
                    "quotation marks, or semicolons between them."
                )
        starts, ends = offsets[:-1][kept], offsets[1:][kept]
        places = (pa.array(starts + i, mask=starts + i >= ends) for i in range(width))
        return [cells.take(each).fill_null("") for each in places], kept

    def _open(self) -> TextIO:
        """What is not UTF-8 is taken for Windows-1252."""
        errors = _WESTERN if self._encoding == "utf-8-sig" else "strict"
        return io.TextIOWrapper(unzipped(self.path), self._encoding, errors)


def unzipped(path: Path) -> IO[bytes]:
    """A file's bytes, unpacked if they are gzipped."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return io.BufferedReader(gzip.GzipFile(path)) if zipped else path.open("rb")


def _encoding(path: Path, stated: str | None) -> str:
    """The encoding that the file marks, or else the card's, or else UTF-8."""
    with unzipped(path) as file:
        head = file.read(1024)
    if not head.strip():
        raise DataError(f"{path} is empty. Write it again.")
    if is_web_page(head):
        raise DataError(f"{path} is an HTML page, not a table. Download the file again.")
    encoding = detect_encoding(head)
    if encoding != "utf-8-sig" or head.startswith(codecs.BOM_UTF8):
        return encoding
    if b"\0" in head.partition(b"\n")[0] or head.startswith(b"PK\x03\x04"):
        raise DataError(
            f"{path} is not NetCDF, Zarr, HDF5, CSV or Parquet. Unpack it, or save it as CSV."
        )
    return stated or encoding


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Read what is not UTF-8 as Windows-1252. Only labels can suffer: digits are alike in all."""
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    return stray.decode("cp1252", "backslashreplace"), error.end


codecs.register_error(_WESTERN, _as_western)


def _lines(file: TextIO) -> Iterator[str]:
    """An endless line comes in pieces, of which the first is refused."""
    return iter(partial(file.readline, _LONGEST_LINE), "")


def _reader(lines: Iterable[str], separator: str) -> Any:
    """A separator of one space stands for any run of blanks."""
    if separator == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(lines: list[str], separator: str) -> list[Row]:
    """Each line by itself, without those that are empty or cannot be split."""
    rows = []
    for number, line in enumerate(lines, 1):
        with suppress(csv.Error):
            cells: list[str] = next(_reader([line], separator), [])
            if not _is_empty(cells):
                rows.append((number, cells))
    return rows


def _dialect(lines: list[str], expected: set[str]) -> tuple[str, Row] | None:
    """The separator that gives the most rows of one width under a header, and that header."""
    best: tuple[int, str, Row] | None = None
    for separator in _SEPARATORS:
        if separator == " " and best:
            break
        rows = _split(lines, separator)
        widths = Counter(len(cells) for _, cells in rows if not _is_comment(cells))
        width = max((each for each in widths if each > 1), key=widths.__getitem__, default=0)
        if separator == " " and widths[1] >= widths[width]:
            break  # Only a title or a single column's name has blanks in it.
        header = _header(rows, width, expected)
        # Decimal commas split rows evenly too, so a later separator must do clearly better.
        if header and (best is None or widths[width] > 2 * best[0]):
            best = widths[width], separator, header
    return None if best is None else (best[1], best[2])


def _one_column(lines: list[str], path: Path) -> tuple[str, Row]:
    """Its name is the last line above the numbers."""
    rows = _split(lines, ";")
    above = list(takewhile(lambda row: not cell_parsing.is_number(row[1][0]), rows))
    above = above or [row for row in rows[:1] if row[1] == ["0"]]  # As pandas calls it.
    if not above or len(above[-1][1]) > 1:
        raise DataError(
            f"{path} has no header of column names with rows under it. Name the columns in the "
            "first line, and separate them with commas, semicolons or tabs."
        )
    return ";", above[-1]


def _header(rows: list[Row], width: int, expected: set[str]) -> Row | None:
    """Among the lines above the values, the first that names the most columns."""
    above: list[tuple[int, int, int, list[str]]] = []
    for line, cells in rows:
        filled = [cell.strip().lower() for cell in cells if cell.strip()]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
        if abs(len(cells) - width) > 1 or len(cells) < 2 or len(filled) < min(2, width - 1):
            continue
        if above and _is_comment(above[-1][-1]) and not numbers:
            above.pop()  # A comment is the header only if the values come next.
        # Some names may be numbers, such as pressure levels. A row of values has no more names.
        known, names = len(expected.intersection(filled)), len(filled) - numbers
        if numbers and above and not _is_comment(cells) and (known, names) <= max(above)[:2]:
            break
        if names:
            above.append((known, names, -line, cells))
    if not above:
        return None
    *_, negated_line, cells = max(above)
    if _is_comment(cells):  # As NumPy's savetxt writes a header.
        cells = [cells[0].lstrip("# "), *cells[1:]]
        cells = cells[1:] if len(cells) > width and not cells[0] else cells
    return -negated_line, cells


def _rows_of_units(rows: list[Row]) -> list[Row]:
    """The first rows, if they have words above the numbers, and nothing like the other cells."""
    for count, (_, cells) in enumerate(rows[:3]):
        below = zip(*(row for _, row in rows[count + 1 :]), strict=True)
        over_numbers, is_value = [], False
        for cell, column in zip(map(str.strip, cells), below, strict=False):
            if cell_parsing.is_number(column[-1]):
                over_numbers.append(cell)
                is_value |= cell[:1].isdigit() or cell_parsing.is_number(cell)
            else:
                is_value |= any(map(str.isdigit, cell)) or (bool(cell) and cell in column[2:])
        # A dash stands for no unit, unless the row may be one of missing values.
        dashes = set(over_numbers) == {"-"} and len(over_numbers) < len(cells) and "" in cells
        if is_value or (cell_parsing.look_numeric(over_numbers) and not dashes):
            return rows[:count]
    return []


def _is_empty(cells: list[str]) -> bool:
    """Or the fence of a block of code, which comes along when a table is copied from a page."""
    text = "".join(cells).strip(f" \t{_END}\ufeff\xa0")
    return not text or text.startswith("```")


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not cells[0].startswith("#N/A")
