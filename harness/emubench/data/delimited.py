"""The rows of a delimited text file, as people and spreadsheets save them, a part at a time."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO, TextIO

from emubench.core.typed_files import detect_encoding
from emubench.data.opening import is_web_page
from emubench.errors import DataError

_WESTERN = "emubench-western"
_SEPARATORS = "\t;|, "
LINES_INSPECTED = 300
_CELLS_AT_ONCE = 200_000
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


class Delimited:
    """A table's header and rows. Titles, comments, empty rows and repeated headers are skipped.

    Raises:
        DataError: If the file is no table.
    """

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path = path
        self._encoding = _encoding(path, encoding)
        with self._open() as file:
            lines = list(islice(file, LINES_INSPECTED))
        if (dialect := find_dialect(lines, path)) is None:
            raise DataError(
                f"{path} has no header of column names with rows under it. Name the columns in "
                "the first line, and separate them with commas, semicolons or tabs."
            )
        self.separator, (self._header_line, self._header) = dialect
        self.names = column_names(self._header)

    def parts(self) -> Iterator[list[Row]]:
        """Lists of rows, each with a cell for every name."""
        rows = self._rows()
        while part := list(islice(rows, max(_CELLS_AT_ONCE // len(self.names), 100))):
            yield part

    def _rows(self) -> Iterator[Row]:
        width = len(self.names)
        named = max(index + 1 for index, cell in enumerate(self._header) if cell.strip())
        with self._open() as file:
            # A title may hold a lone quotation mark, so it is not parsed.
            lines = chain(["\n"] * self._header_line, islice(file, self._header_line, None))
            for line, cells in _split(lines, self.separator, self.path):
                if cells == self._header or (len(cells) != width and _is_comment(cells)):
                    continue
                if len(cells) < named or any(map(str.strip, cells[width:])):
                    raise DataError(
                        f"{self.path}, line {line}: {len(cells)} cell(s), where the header has "
                        f"{named}. Complete or delete the line. Numbers with decimal commas need "
                        "quotation marks, or semicolons between them."
                    )
                yield line, cells if len(cells) == width else (cells + [""] * width)[:width]

    def _open(self) -> TextIO:
        return io.TextIOWrapper(_binary(self.path), self._encoding, on_errors(self._encoding))


def column_names(header: Iterable[str]) -> list[str]:
    """A header's cells as names. An empty one is called as pandas calls it."""
    names = [" ".join(cell.split()) for cell in header]
    return [name or f"Unnamed: {index}" for index, name in enumerate(names)]


def on_errors(encoding: str) -> str:
    """The `errors` to decode a table with: what is not UTF-8 is taken for Windows-1252."""
    return _WESTERN if encoding == "utf-8-sig" else "strict"


def _binary(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return io.BufferedReader(gzip.GzipFile(path)) if zipped else path.open("rb")


def _encoding(path: Path, stated: str | None) -> str:
    """The encoding that the file marks, or else the card's, or else UTF-8."""
    with _binary(path) as file:
        head = file.read(1024)
    if is_web_page(head):
        raise DataError(f"{path} is an HTML page, not a table. Download the file again.")
    encoding = detect_encoding(head)
    if encoding != "utf-8-sig" or head.startswith(codecs.BOM_UTF8):
        return encoding
    if b"\0" in head or head.startswith(b"PK\x03\x04"):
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


def _split(lines: Iterable[str], separator: str, path: Path) -> Iterator[Row]:
    """The rows that are not empty. A separator of one space stands for any run of blanks."""
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in rows:
            if "".join(cells).strip(" \t\x1a\ufeff\xa0"):
                yield rows.line_num, cells
    except csv.Error as cause:
        raise DataError(
            f"{path}, line {rows.line_num}: {cause}. Look for a quotation mark that is not closed."
        ) from None


def find_dialect(lines: list[str], path: Path) -> tuple[str, Row] | None:
    """The separator that gives the most rows of one width under a header, and that header.

    It is None if the first lines of the file at `path` have no header of two columns or more.
    """
    best: tuple[int, str, Row] | None = None
    for separator in _SEPARATORS:
        if separator == " " and best:
            break
        rows = [
            (number, cells)
            for number, line in enumerate(lines, 1)
            for _, cells in _split([line], separator, path)
        ]
        widths = Counter(len(cells) for _, cells in rows if not _is_comment(cells))
        width = max((each for each in widths if each > 1), key=widths.__getitem__, default=0)
        if separator == " " and widths[1] >= widths[width]:
            break  # Only a title or a single column's name has blanks in it.
        header = _header(rows, width)
        # Decimal commas split rows evenly too, so a later separator must do clearly better.
        if header and (best is None or widths[width] > 2 * best[0]):
            best = widths[width], separator, header
    return None if best is None else (best[1], best[2])


def _header(rows: list[Row], width: int) -> Row | None:
    """Among the lines above the values, the first that names the most columns."""
    above: list[tuple[int, int, list[str]]] = []
    for line, cells in rows:
        filled = [cell.strip() for cell in cells if cell.strip()]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
        if abs(len(cells) - width) > 1 or len(cells) < 2 or len(filled) < min(2, width - 1):
            continue
        if above and _is_comment(above[-1][2]) and not numbers:
            above.pop()  # A comment is the header only if the values come next.
        # Some names may be numbers, such as pressure levels. A row of values has no more names.
        names = len(filled) - numbers
        if numbers and above and not _is_comment(cells) and names <= max(above)[0]:
            break
        if names:
            above.append((names, -line, cells))
    if not above:
        return None
    _, negated_line, cells = max(above)
    if _is_comment(cells):  # As NumPy's savetxt writes a header.
        cells = [cells[0].lstrip("# "), *cells[1:]]
        cells = cells[1:] if len(cells) > width and not cells[0] else cells
    return -negated_line, cells


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not cells[0].startswith("#N/A")
