"""Which labels of a coordinate or column meet a `where` condition."""

import re
from contextlib import suppress

import numpy as np

from emubench.arrays import Array
from emubench.data import times
from emubench.data.axes import kind_of_name
from emubench.data.labels import Axis, Sort, extent, shown
from emubench.errors import DataError, unknown_choice
from emubench.tasks.readers.dataset.options import Condition, Label

_DATE = re.compile(
    r"(\d{1,4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d))?)?)?)?)?"
    r"(?:Z|\+00:00)?"
)
_DATE_PARTS = ("{:04d}", "-{:02d}", "-{:02d}", "T{:02d}", ":{:02d}", ":{:02d}")
_LARGEST = (9999, 12, 31, 23, 59, 60)
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_MOST_LISTED = 30


class AbsentLabelError(DataError):
    """A listed label is not in the data."""


def matches(axis: Axis, condition: Condition, name: str) -> Array:
    """A mask over the labels. A date stands for its whole period: `to = 2099` takes December.

    Raises:
        AbsentLabelError: If a listed label is not there.
        DataError: If the condition is of another sort than the labels.
    """
    if axis.values.dtype.kind == "f" and np.isnan(axis.values).any():
        raise DataError(f"'{name}' has missing values, so some samples would be in no split.")
    if condition.labels is not None:
        return _listed(axis, condition.labels, name)
    if axis.sort == "text":
        raise DataError(
            f"'{name}' holds text such as '{axis.values[0]}', which has no order. List the "
            "labels. If they are dates, give their form under [options], as in "
            'date_format = "%d/%m/%y".'
        )
    mask = np.ones(axis.values.size, bool)
    if condition.first is not None:
        values, first = _comparable(axis, condition.first, name)
        mask &= values >= first
    if condition.last is not None:
        values, last = _comparable(axis, condition.last, name)
        mask &= values <= last
    if condition.months:
        months = [int(date[5:7]) for date in _dates(axis, name).tolist()]
        mask &= np.isin(months, condition.months)
    return mask


def sort_meant(axis: Axis, condition: Condition, name: str) -> Sort | None:
    """The sort of labels that a condition is for, if a fault in the file has given them another."""
    ends = [each for each in (condition.first, condition.last) if each is not None]
    numbers = [_number(each) for each in (*ends, *(condition.labels or ()))]
    if axis.sort == "text":
        return None if not ends else "dates" if kind_of_name(name) == "time" else "numbers"
    years = axis.kind == "time" and all(each and 1000 <= each <= 9999 for each in numbers)
    is_serial = axis.sort == "numbers" and times.are_serial_dates(axis.values)
    return "dates" if is_serial and (years or None in numbers or condition.months) else None


def _listed(axis: Axis, labels: tuple[Label, ...], name: str) -> Array:
    mask = np.zeros(axis.values.size, bool)
    for label in labels:
        values, wanted = _comparable(axis, label, name)
        if not (found := values == wanted).any():
            if axis.sort != "numbers" and axis.values.size <= _MOST_LISTED:
                choices = map(shown, axis.values)
                raise AbsentLabelError(unknown_choice(name, str(label), choices))
            raise AbsentLabelError(f"'{name}' has no label {label}. It has {extent(axis)}.")
        mask |= found
    return mask


def _comparable(axis: Axis, label: Label, name: str) -> tuple[Array, Label]:
    """The labels and the card's label, in one sort and to one precision."""
    values = axis.values
    if axis.sort == "text":
        if isinstance(label, bool):
            return np.array([each.lower() for each in values.tolist()]), str(label).lower()
        return values, str(label).strip()
    number = None if axis.calendar else _number(label)
    if number is None or _is_year_among_dates(axis, number):
        date = as_date(label, name, axis)
        return _dates(axis, name).astype(f"U{len(date)}"), date
    if values.dtype.kind == "f" and not number.is_integer():
        # A coordinate of 0.1 in float32 is not 0.1.
        return values.astype(np.float32), float(np.float32(number))
    return values, number


def _is_year_among_dates(axis: Axis, number: float) -> bool:
    """Whether a year is asked of times that are written as 20150131, or as 2015.04."""
    if axis.kind != "time" or not (number.is_integer() and 1000 <= number <= 9999):
        return False
    low, high = axis.values.min(), axis.values.max()
    decimal_years = 1000 <= low <= high < 10_000 and (axis.values % 1 != 0).any()
    return bool(decimal_years or (low > 100_000 and times.has_dates_as_digits(axis.values)))


def _number(label: Label) -> float | None:
    try:
        return float(_TRUTH_VALUES.get(str(label).lower(), label))
    except ValueError:
        return None


def as_date(label: Label, name: str, axis: Axis) -> str:
    """The start of an ISO date, as far as the card spells it."""
    match = _DATE.fullmatch(str(label).strip())
    parts = [int(part) for part in match.groups() if part] if match else []
    in_range = all(part <= most for part, most in zip(parts, _LARGEST, strict=False))
    if not parts or not in_range or 0 in parts[1:3]:
        sort = 'a date such as "2015", "2015-01" or "2015-01-31"' if axis.calendar else "a number"
        raise DataError(f"'{name}' runs over {extent(axis)}. Give {sort}, not '{label}'.")
    return "".join(form.format(part) for form, part in zip(_DATE_PARTS, parts, strict=False))


def _dates(axis: Axis, name: str) -> Array:
    """The labels as ISO text. Numbers may be dates such as 20150131, or decimal years."""
    with suppress(ValueError):
        dates = axis.values if axis.calendar else times.without_origin(axis.values)
        if dates.dtype.kind == "U":
            return dates
    raise DataError(
        f"'{name}' holds the numbers {extent(axis)}, which have no months. Give numbers, or give "
        "the data dates."
    )
