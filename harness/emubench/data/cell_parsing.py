"""The numbers and dates in a table's cells, however spelt. Nothing ambiguous is guessed."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emubench.arrays import Array

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "\N{EN DASH}", "?"}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "-inf": -np.inf} | dict.fromkeys(
    _MISSING, np.nan
)
_OTHER_MARK = {".": ",", ",": "."}
EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
"""Such as 1,234, where the mark may group thousands."""
_NUMBER = r"""(?x) [-+]?
    ( [1-9]\d{0,2} ([GROUP' ]\d\d)* ([GROUP' ]\d{3})+ | \d* )  # in groups, or not
    ( [MARK]\d* )?
    ( [eEdD][-+]?\d+ )?
"""
_WITH_MARK = {
    mark: re.compile(_NUMBER.replace("MARK", mark).replace("GROUP", other))
    for mark, other in _OTHER_MARK.items()
}
_TIDY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"})

_ISO_DATES = re.compile(r"(?:\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?\n)*+")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)(?:\2(\d\d?))?(?!\d)(.*)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)(.*)")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_NAMED_MONTH = re.compile(
    r"(?i)(?=.*\d{4}).*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
)
_FORMAT_ADVICE = 'Write dates as 2024-01-31, or give their form in the card: date_format = "{}"'


class CellError(ValueError):
    """A cell cannot be read. `index` is its place among those given."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def decimal_marks(cells: Iterable[str]) -> Counter[str]:
    """For each decimal mark, how many of the cells are numbers only with that one."""
    fitting = ([m for m, form in _WITH_MARK.items() if form.fullmatch(_tidy(c))] for c in cells)
    return Counter(marks[0] for marks in fitting if len(marks) == 1)


def is_number(cell: str) -> bool:
    """Whether a cell holds a number with either decimal mark, or true or false."""
    text = _tidy(cell)
    if text.lower() in _WORDS:
        return text.lower() not in _MISSING
    return any(map(str.isdigit, text)) and any(f.fullmatch(text) for f in _WITH_MARK.values())


def look_numeric(cells: Iterable[str]) -> bool:
    """Whether at least half of the cells that are not empty hold numbers."""
    filled = [cell for cell in cells if _tidy(cell).lower() not in _MISSING]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def numbers(cells: pa.Array, mark: str | None) -> Array:
    """The cells as float64, with NaN for the empty ones. `mark` is None if it is not known.

    Raises:
        CellError: For the first cell that is no number, or that depends on an unknown mark.
    """
    if mark == "." or (mark == "," and not pc.any(pc.match_substring(cells, ".")).as_py()):
        plain = pc.replace_substring(cells, ",", ".") if mark == "," else cells
        plain = pc.if_else(pc.is_in(plain, pa.array(["", "NA"])), None, plain)
        with suppress(pa.ArrowInvalid):
            return np.asarray(plain.cast(pa.float64()).to_numpy(zero_copy_only=False))
    return np.array([_number(index, cell, mark) for index, cell in enumerate(cells.to_pylist())])


def look_like_dates(texts: Sequence[str]) -> bool:
    """Whether most texts have the form of a date."""
    forms = (_YEAR_FIRST.fullmatch, _YEAR_LAST.fullmatch, _MONTH_AND_YEAR.fullmatch)
    dated = sum(any(form(text) for form in (*forms, _NAMED_MONTH.match)) for text in texts)
    return 2 * dated > len(texts)


def follow_format(texts: Sequence[str], date_format: str) -> bool:
    """Whether the card's format is meant: it is then held against every text."""
    for text in texts[:: max(len(texts) // 100, 1)]:
        with suppress(ValueError):
            datetime.strptime(text, date_format)
            return True
    return False


def dates(texts: Sequence[str], date_format: str | None) -> Array:
    """The dates in a form of `times.read_times`. Whether days lead is judged from them all.

    Raises:
        CellError: For the first text that is no date, or that may be read in two ways.
    """
    date_format = date_format if date_format and follow_format(texts, date_format) else None
    if not date_format and _ISO_DATES.fullmatch("\n".join([*texts, ""])):
        with suppress(ValueError):  # A model's calendar may have a 30 February.
            return np.array(texts, "M8[s]")
    if not date_format and all(map(str.isdigit, texts)):
        return np.array(texts)
    day_first = None if date_format else _day_comes_first(texts)
    found = []
    for index, text in enumerate(texts):
        try:
            stated = datetime.strptime(text, date_format).isoformat() if date_format else None
            found.append(stated or _iso_date(text, day_first))
        except (ValueError, OverflowError):
            advice = _FORMAT_ADVICE.format("%d/%m/%Y")
            raise CellError(index, f"'{text[:60]}' is not a date. {advice}") from None
    return np.array(found)


def _tidy(cell: str) -> str:
    """Spreadsheets mark text as '1.5 or ="1.5", and accountants write -1.5 as (1.5) or 1.5-."""
    text = unicodedata.normalize("NFKC", cell).translate(_TIDY)
    text = text.strip().removeprefix("=").strip("'\"")
    if negative := re.fullmatch(r"\((\d.*)\)|(\d.*)-", text):
        return f"-{negative[1] or negative[2]}"
    return text


def _number(index: int, cell: str, mark: str | None) -> float:
    text = _tidy(cell)
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if mark is None and re.fullmatch(EITHER, text):
        raise CellError(
            index,
            f"'{cell}' may have decimals or thousands. Save numbers with a decimal point and "
            'no grouping, or give the decimal mark in the card: decimal = ","',
        )
    for each in [mark] if mark else _WITH_MARK:
        if _WITH_MARK[each].fullmatch(text):
            digits = re.sub(f"[{_OTHER_MARK[each]}' ]", "", text).replace(each, ".")
            with suppress(ValueError):
                return float(digits.lower().replace("d", "e"))
    with_mark = f" with the decimal mark '{mark}'" if mark and decimal_marks([cell]) else ""
    raise CellError(index, f"'{cell[:60]}' is not a number{with_mark}. Correct or delete it")


def _day_comes_first(texts: Sequence[str]) -> bool | None:
    found = {i: parts for i, text in enumerate(texts) if (parts := _YEAR_LAST.fullmatch(text))}
    for index, parts in found.items():
        if len(parts[4]) == 2:
            advice = _FORMAT_ADVICE.format("%d/%m/%y")
            raise CellError(index, f"'{texts[index]}' has a year of two digits. {advice}")
    if any(int(parts[1]) > 12 for parts in found.values()):
        return True
    if any(int(parts[3]) > 12 for parts in found.values()):
        return False
    for index, parts in found.items():
        if parts[2] != "." and int(parts[1]) != int(parts[3]):  # With points, the day leads.
            advice = _FORMAT_ADVICE.format("%d/%m/%Y")
            raise CellError(
                index, f"'{texts[index]}' may start with the day or the month. {advice}"
            )
    return True


def _iso_date(text: str, day_first: bool | None) -> str:
    from dateutil.parser import parse

    if parts := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock = parts[1], parts[3], parts[4] or "1", parts[5]
    elif parts := _YEAR_LAST.fullmatch(text):
        day, month = (parts[1], parts[3]) if day_first else (parts[3], parts[1])
        year, clock = parts[4], parts[5]
    elif parts := _MONTH_AND_YEAR.fullmatch(text):
        year, month, day, clock = parts[2], parts[1], "1", ""
    elif _NAMED_MONTH.match(text):
        return parse(text, default=datetime(2000, 1, 1)).isoformat()
    else:
        raise ValueError(text)
    # Not through `datetime`, since a model's calendar may have a 30 February.
    if not (1 <= int(month) <= 12 and 1 <= int(day) <= 31):
        raise ValueError(text)
    clock = clock.lstrip("T ,")
    if not re.fullmatch(r"(\d\d:\d\d:\d\d)?", clock):
        clock = parse(f"2000-01-01 {clock}").isoformat()[11:]
    return f"{year}-{int(month):02d}-{int(day):02d}T{clock or '00:00:00'}"
