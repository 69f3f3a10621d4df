"""The numbers and dates in a table's cells, however spelt. Nothing ambiguous is guessed."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from emubench.arrays import Array

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "\N{EN DASH}", "?"}
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_OTHER_MARK = {".": ",", ",": "."}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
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
_TIDY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
)

_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)(?:\2(\d\d?))?(?!\d)(.*)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)(.*)")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_NAMED_MONTH = re.compile(
    r"(?i)(?=.*\d{4}).*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
)
_FORMAT_ADVICE = 'Give the form under [options], as in date_format = "%d/%m/%Y"'


class CellError(ValueError):
    """A cell cannot be read. `index` is its place among those given."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some number among the cells proves."""
    marks = set()
    for cell in map(_tidy, set(cells)):
        fits = [mark for mark, form in _WITH_MARK.items() if form.fullmatch(cell)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def look_numeric(cells: Iterable[str]) -> bool:
    """Whether at least half of the cells that are not empty hold numbers."""
    filled = [cell for cell in map(_tidy, cells) if cell.lower() not in _MISSING]
    numbers = sum(
        cell.lower() in _TRUTH_VALUES or any(form.fullmatch(cell) for form in _WITH_MARK.values())
        for cell in filled
    )
    return 2 * numbers >= len(filled)


def numbers(cells: Sequence[str], mark: str | None) -> Array:
    """The cells as float64, with NaN for the empty ones. `mark` is None if it is not known.

    Raises:
        CellError: For the first cell that is no number, or that depends on an unknown mark.
    """
    if mark == ".":
        with suppress(ValueError):
            return np.array(cells, np.float64)
    return np.array([_number(index, cell, mark) for index, cell in enumerate(cells)])


def look_like_dates(texts: Sequence[str]) -> bool:
    """Whether most texts have the form of a date."""
    forms = (_YEAR_FIRST.fullmatch, _YEAR_LAST.fullmatch, _MONTH_AND_YEAR.fullmatch)
    dated = sum(any(form(text) for form in (*forms, _NAMED_MONTH.match)) for text in texts)
    return 2 * dated > len(texts)


def follow_format(texts: Sequence[str], date_format: str) -> bool:
    """Whether any text is a date in the card's format."""
    for text in texts[:100]:
        with suppress(ValueError):
            datetime.strptime(text, date_format)
            return True
    return False


def iso_dates(texts: Sequence[str], date_format: str | None) -> list[str]:
    """The dates as ISO text. Whether day or month comes first is judged from them all.

    Raises:
        CellError: For the first text that is no date, or that may be read in two ways.
    """
    day_first = None if date_format else _day_comes_first(texts)
    dates = []
    for index, text in enumerate(texts):
        try:
            stated = datetime.strptime(text, date_format).isoformat() if date_format else None
            dates.append(stated or _iso_date(text, day_first))
        except (ValueError, OverflowError):
            message = f"'{text}' is not a date. Correct or delete it. {_FORMAT_ADVICE}, if it is"
            raise CellError(index, message) from None
    return dates


def _tidy(cell: str) -> str:
    """Spreadsheets mark text as '1.5 or ="1.5"."""
    return cell.translate(_TIDY).strip().removeprefix("=").strip("'\"")


def _number(index: int, cell: str, mark: str | None) -> float:
    text = _tidy(cell)
    if text.lower() in _MISSING:
        return np.nan
    if text.lower() in _TRUTH_VALUES:
        return _TRUTH_VALUES[text.lower()]
    if mark is None and _EITHER.fullmatch(text):
        raise CellError(
            index,
            f"'{cell}' may have decimals or thousands. Say which is the decimal mark under "
            '[options], as in decimal = ","',
        )
    for each in [mark] if mark else _WITH_MARK:
        if _WITH_MARK[each].fullmatch(text):
            digits = re.sub(f"[{_OTHER_MARK[each]}' ]", "", text).replace(each, ".")
            with suppress(ValueError):
                return float(digits.lower().replace("d", "e"))
    with_mark = f" with the decimal mark '{mark}'" if mark and decimal_marks([cell]) else ""
    raise CellError(index, f"'{cell}' is not a number{with_mark}. Correct or delete it")


def _day_comes_first(texts: Sequence[str]) -> bool | None:
    found = {i: parts for i, text in enumerate(texts) if (parts := _YEAR_LAST.fullmatch(text))}
    for index, parts in found.items():
        if len(parts[4]) == 2:
            advice = _FORMAT_ADVICE.replace("%Y", "%y")
            raise CellError(index, f"'{texts[index]}' has a year of two digits. {advice}")
    if any(int(parts[1]) > 12 for parts in found.values()):
        return True
    if any(int(parts[3]) > 12 for parts in found.values()):
        return False
    for index, parts in found.items():
        if parts[2] != "." and int(parts[1]) != int(parts[3]):  # With points, the day leads.
            message = f"'{texts[index]}' may start with the day or the month. {_FORMAT_ADVICE}"
            raise CellError(index, message)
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
