"""Reading a table as people and their programs save it."""

from __future__ import annotations

import gzip
import io
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from emubench.core.typed_files import detect_encoding
from emubench.data.delimited import LINES_INSPECTED, column_names, find_dialect, on_errors
from emubench.data.opening import is_web_page, reading
from emubench.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_TOO_LARGE = "{} is a table of over {:,} bytes, too large to hold. Use NetCDF or Zarr."


def read_table(path: Path, *, limit: int = sys.maxsize) -> pd.DataFrame:
    """A whole Parquet file, or delimited text in any encoding, gzipped or not.

    Title lines and empty rows are skipped. A stored index becomes columns. A table that
    unpacks to more than `limit` bytes is refused.
    """
    import pandas as pd

    with reading(path):
        with path.open("rb") as file:
            magic = file.read(4)
        if magic == b"PAR1":
            return _read_parquet(path, limit)
        raw = bytearray()
        with (gzip.open if magic.startswith(b"\x1f\x8b") else open)(path, "rb") as stream:
            while block := stream.read(2**24):
                raw += block
                if len(raw) > limit:
                    raise DataError(_TOO_LARGE.format(path, limit))
    if is_web_page(head := bytes(raw[:1024])):
        raise DataError(f"{path} is an HTML page, not a table. Download the file again.")
    encoding = detect_encoding(head)
    with reading(path):
        text = raw.decode(encoding, on_errors(encoding))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise DataError(f"{path} is empty. Write it again.")

    separator, skipped, names = _header(text, path)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"{path} has more than one column named '{twice[0]}'. Keep one.")
    try:
        # Naming one spare column stops pandas from silently taking a surplus field for an index.
        table = pd.read_csv(
            io.StringIO(text.split("\n", skipped)[-1]),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(len(names) + 1),
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as cause:
        raise DataError(
            f"{path}: its rows do not match its header ({str(cause).strip()})."
        ) from None
    if table.pop(len(names)).notna().any():
        raise DataError(
            f"{path} has rows with more fields than its header. With decimal commas, separate the "
            "columns with semicolons."
        )
    table.columns = pd.Index(names)
    table = table.dropna(how="all").reset_index(drop=True)
    return table.apply(_numbers, separator=separator) if len(table) else table


def with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns. One without a name is called as in a CSV."""
    import pandas as pd

    if any(name is not None for name in table.index.names):
        return table.reset_index(drop=set(table.index.names) <= set(table.columns))
    if table.index.equals(pd.RangeIndex(len(table))) or table.index.nlevels > 1:
        return table.reset_index(drop=True)
    return table.reset_index(names="Unnamed: 0")


def _read_parquet(path: Path, limit: int) -> pd.DataFrame:
    import pandas as pd
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(path)
    if 8 * metadata.num_rows * metadata.num_columns > limit:
        raise DataError(_TOO_LARGE.format(path, limit))
    return with_index_as_columns(pd.read_parquet(path)).rename(columns=str)


def _header(text: str, path: Path) -> tuple[str, int, list[str]]:
    """The separator, the number of the header's line, and its names. One column is enough."""
    lines = text.split("\n", LINES_INSPECTED)[:LINES_INSPECTED]
    if dialect := find_dialect(lines, path):
        separator, (number, header) = dialect
        return separator, number, column_names(header)
    number = next((i for i, line in enumerate(lines) if line.strip()), len(lines) - 1)
    return ";", number + 1, [lines[number].strip().strip('"')]


def _numbers(column: pd.Series, separator: str) -> pd.Series:
    """A column of numbers with decimal commas or typographic minus signs, as floats."""
    if column.dtype.kind in "iufb":
        return column
    text = column.dropna().astype(str).str.strip().str.replace("\N{MINUS SIGN}", "-")
    # In a file of commas, "1,280" may as well group thousands. It stays text, and is refused.
    may_group = separator == "," and text.str.fullmatch(r"-?\d{1,3}(,\d{3})*").all()
    mark = "," if not may_group and not text.str.contains(".", regex=False).any() else r"\."
    if not text.str.fullmatch(rf"[-+]?\d*{mark}?\d+([eE][-+]?\d+)?").all():
        return column
    return text.str.replace(",", ".").astype(float).reindex(column.index)
