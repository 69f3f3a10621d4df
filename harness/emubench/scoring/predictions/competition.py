"""The monthly competition's CSV: one row per step, variable and cell."""

import csv
import gzip
import io
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from emubench.arrays import Array, Arrays
from emubench.core.progress import notice
from emubench.core.typed_files import detect_encoding
from emubench.core.variables import Variable
from emubench.data.labels import Coordinates
from emubench.errors import SubmissionError

_STEP = r"^[tT](\d{1,9})$"
_CELL = r"^(.+)_([-+]?\d+(?:[.,]\d+)?)_([-+]?\d+(?:[.,]\d+)?)$"
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")
_HEADER_LINES = 50
# Ids round coordinates to two decimals, up or down.
_DEGREES = 0.0101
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


def read_csv(
    path: Path, targets: Sequence[Variable], grid: Coordinates, limit: int
) -> dict[str, Array]:
    """Each target as (step, lat, lon). Every scored point must have exactly one row."""
    ids, values = _columns(_text(path, limit))
    # Each half of an id takes few values, so only those need parsing.
    step_codes, step_names = pd.factorize(ids.str.replace(r"_.*", "", regex=True))
    cell_codes, cell_names = pd.factorize(ids.str.replace(r"^[^_]*_", "", regex=True))
    numbers, parts = (
        pd.Series(names).str.extract(pattern)
        for names, pattern in ((step_names, _STEP), (cell_names, _CELL))
    )
    malformed = numbers[0].isna().to_numpy()[step_codes] | parts[0].isna().to_numpy()[cell_codes]
    if malformed.any():
        line = ids.index[malformed.argmax()]
        raise SubmissionError(
            f"line {line}: '{ids[line][:60]}' is not an id like t000_tas_-88.59_1.88."
        )
    shape = (len(grid.year), len(grid.lat), len(grid.lon))
    steps = numbers[0].astype(int).to_numpy()[step_codes]
    _check_period(int(steps.min()), int(steps.max()), grid)
    rows = _positions(parts[1], grid.lat, "latitude")[cell_codes]
    columns = _positions(parts[2], grid.lon, "longitude")[cell_codes]
    cells = np.ravel_multi_index((steps, rows, columns), shape)
    name_codes, names = pd.factorize(parts[0])
    codes = name_codes[cell_codes]

    arrays = {}
    for target in targets:
        chosen = np.isin(codes, [i for i, name in enumerate(names) if target.answers_to(name)])
        if not chosen.any():
            raise SubmissionError(
                f"it lacks the variable '{target.name}'. It holds: {', '.join(names[:10])}."
            )
        counts = np.bincount(cells[chosen], minlength=np.prod(shape))
        for problem, found in (("duplicate rows", counts > 1), ("no row", counts == 0)):
            if found.any():
                step, row, column = np.unravel_index(found.argmax(), shape)
                first = f"t{step:03d}_{target.name}_{grid.lat[row]:.2f}_{grid.lon[column]:.2f}"
                raise SubmissionError(
                    f"it has {problem} for {found.sum():,} of the {found.size:,} points of "
                    f"'{target.name}'; the first is {first}."
                )
        arrays[target.name] = np.empty(shape)
        arrays[target.name].flat[cells[chosen]] = values[chosen]
    return arrays


def _check_period(first: int, last: int, grid: Coordinates) -> None:
    scored, held = len(grid.year), last - first + 1
    mismatch = f"it has steps {first} to {last}, but steps 0 to {scored - 1} are scored."
    if grid.month is not None and {scored, held} == set(_TASKS_BY_LENGTH):
        raise SubmissionError(f"{mismatch} {held} months are {_TASKS_BY_LENGTH[held]}.")
    if last >= scored:
        raise SubmissionError(f"{mismatch} Step 0 is the first scored one.")


def _text(path: Path, limit: int) -> str:
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise SubmissionError(f"the gzip data is truncated or damaged ({error}).") from None
        if len(raw) > limit:
            raise SubmissionError(f"it unpacks to over {limit:,} bytes, far more than is scored.")
    # Only a title line can hold anything but ASCII, so its code page does not matter.
    text = raw.decode(detect_encoding(raw), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _headers(text: str) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(text.split("\n", _HEADER_LINES)[:_HEADER_LINES]):
        for separator in ",;\t|":
            fields = next(csv.reader([line[:1000]], delimiter=separator, skipinitialspace=True), [])
            names = [field.strip().lower() for field in fields]
            if "id" in names and "prediction" in names:
                yield number, separator, names


def _columns(text: str) -> tuple["pd.Series[str]", Array]:
    """The ids, indexed by line number, and their values."""
    if (header := next(_headers(text), None)) is None:
        looks = "is an HTML page, not a table" if text.lstrip().startswith("<") else "has no header"
        raise SubmissionError(f"it {looks} with the columns ID and Prediction.")
    skipped, separator, names = header
    if names.count("id") > 1 or names.count("prediction") > 1:
        raise SubmissionError("it has more than one column named ID or Prediction.")
    # Naming one spare column stops pandas from silently taking a surplus field for an index.
    try:
        table = pd.read_csv(
            io.StringIO(text.split("\n", skipped)[-1]),
            sep=separator,
            header=None,
            names=range(len(names) + 1),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        raise SubmissionError(f"its rows do not match its header ({str(error).strip()}).") from None
    table.index += skipped + 1
    if (surplus := table[len(names)].str.strip() != "").any():
        raise SubmissionError(
            f"line {surplus.idxmax()} has more fields than the header. With decimal commas, "
            "separate the columns with semicolons."
        )
    ids, values = (table[names.index(name)].str.strip() for name in ("id", "prediction"))
    filled = (ids != "") | (values != "")
    if not filled.any():
        raise SubmissionError("it has a header but no rows.")
    return ids[filled], _numbers(values[filled], separator)


def _numbers(text: "pd.Series[str]", separator: str) -> Array:
    commas = text.str.contains(",", regex=False)
    if commas.any():
        thousands = separator == "," and text[commas].str.fullmatch(r"-?\d{1,3}(,\d{3})+").all()
        if thousands or text.str.contains(".", regex=False).any():
            line = commas.idxmax()
            raise SubmissionError(
                f"line {line}: the comma in '{text[line]}' may mark decimals or thousands. "
                "Write every number with a decimal point and no grouping."
            )
        text = text.str.replace(",", ".", regex=False)
    text = text.str.replace("\u2212", "-", regex=False)
    text = text.mask(text.str.lower().isin(_MISSING), "nan")
    try:
        return np.asarray(text.to_numpy(object), dtype=np.float64)
    except ValueError:
        line = (pd.to_numeric(text, errors="coerce").isna() & (text != "nan")).idxmax()
        raise SubmissionError(f"line {line}: '{text[line][:60]}' is not a number.") from None


def _positions(labels: "pd.Series[str]", axis: Array, name: str) -> Array:
    codes, unique = pd.factorize(labels)
    positions = np.empty(len(unique), np.intp)
    for index, label in enumerate(unique):
        distance = float(label.replace(",", ".")) - axis
        distance = np.abs((distance + 180) % 360 - 180 if name == "longitude" else distance)
        if distance.min() > _DEGREES:
            raise SubmissionError(
                f"it is on another grid: the task has no {name} {label}; the nearest is "
                f"{axis[distance.argmin()]:.2f}. Regrid the predictions."
            )
        positions[index] = distance.argmin()
    return positions[codes]
