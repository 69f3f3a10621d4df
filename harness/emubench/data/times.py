"""Reading a time axis: which moment, month or year each step stands for.

Dates are held as ISO text, which sorts rightly and serves every calendar and year alike.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from emubench.arrays import Array
from emubench.errors import DataError

if TYPE_CHECKING:
    import xarray as xr

Warn = Callable[[str], None]

YEAR, MONTH, DAY, HOUR, MINUTE, SECOND = 4, 7, 10, 13, 16, 19
"""How many characters of a date name its year, its month, and so on."""

_OFFSET = r"(?:(?<=:\d\d)|(?<=:\d)|(?<=[T ]\d\d)) ?(?:Z|UTC|GMT)?([+-])(\d\d?):?(\d\d)?$"
_SINCE = re.compile(
    r"(?i)(\w+) +since +(-?\d{1,4})(?:-?(\d\d?)(?:-?(\d\d?))?)?"
    r"(?:[T _]+(\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d*)?))?)?)? *(?:Z|UTC|GMT|[+-]?00?:?00)?"
)
_DIGITS = re.compile(r"([12]\d{3})(0[1-9]|1[0-2])(?:([0-3]\d)([0-2]\d)?([0-5]\d)?([0-5]\d)?)?")
_MOSTLY = 0.75
_DATE = re.compile(
    r"(\d{1,4})[-/](\d\d?)(?:[-/](\d\d?)(?:[T ]+(\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d*)?)?)?)?)?"
    r" ?(?:Z|UTC|GMT)?"
)


@dataclass(frozen=True)
class Times:
    """The steps of a time axis."""

    dates: Array
    """What each step stands for: a date, or a whole number if the axis holds only years."""
    stamps: Array
    """The dates as the file states them, in UTC."""
    calendar: str
    middles: Array | None = None
    """The middle of each step's bounds, if it has any."""
    bounds: str = ""
    """The name that the axis gives its bounds."""


def find_bounds(dataset: xr.Dataset, coordinate: xr.DataArray) -> xr.DataArray | None:
    """A coordinate's bounds as (step, 2), or None if they are absent or no longer bounds.

    xarray's operations drop the attribute that names them, turn them, and add dimensions to them.
    """
    names = [named_bounds(coordinate)]
    names += [f"{coordinate.name}_{ending}" for ending in ("bnds", "bounds", "bound")]
    name = next((name for name in names if name in dataset.variables), None)
    if name is None or coordinate.ndim != 1:
        return None
    bounds, along = dataset[name], coordinate.dims[0]
    if bounds.sizes.get(along) != coordinate.size:
        return None
    pairs = [dim for dim in bounds.dims if dim != along and bounds.sizes[dim] == 2]
    pairs = [dim for dim in pairs if dim not in dataset.coords] or pairs
    for ends in reversed(pairs):
        others = {dim: 0 for dim in bounds.dims if dim not in (along, ends)}
        edges = bounds.isel(others).load().transpose(along, ends)
        if (edges.values[:, 0] != edges.values[:, 1]).any() and edges.notnull().all():
            return edges
    return None


def named_bounds(coordinate: xr.DataArray) -> str:
    """The name that a coordinate gives its bounds, or an empty one."""
    return str(coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds") or "")


def read_times(dataset: xr.Dataset, time: xr.DataArray, *, label: str) -> Times:
    """Decode CF times in any calendar, dates as objects or text, and whole or decimal years.

    A step that lies within its bounds stands for their middle, since some models stamp a mean at
    the end of its period, which is in the next month or year.
    """
    times = decode(_values(time), time.attrs, f"{label}: cannot read the time axis '{time.name}'")
    if times.calendar and (periods := _periods(dataset, time)) is not None:
        starts, middles, ends = periods
        inside = (starts <= times.stamps) & (times.stamps <= ends)
        times = replace(times, dates=np.where(inside, middles, times.stamps), middles=middles)
    return replace(times, bounds=named_bounds(time))


def decode(values: Array, attrs: Mapping[Any, Any], fault: str) -> Times:
    """The same for steps without bounds. `fault` leads the message of a `DataError`."""
    try:
        stamps, local = _decode(values, attrs)
    except (ValueError, OverflowError, TypeError) as cause:
        raise DataError(
            f"{fault} ({cause}). Use whole years, or CF times with `units` such as 'days since "
            "2015-01-01' and a `calendar`."
        ) from None
    if stamps.dtype.kind != "U":
        return Times(stamps, stamps, "")
    of_values = getattr(values.flat[0], "calendar", "") if values.size else ""
    calendar = str(attrs.get("calendar") or of_values or "proleptic_gregorian").lower()
    # A day, month or year that is stamped at local midnight is the local one.
    at_midnight = np.char.endswith(local, "T00:00:00").all()
    return Times(local if at_midnight else stamps, stamps, calendar)


def is_iso(text: str) -> bool:
    """Whether a text is a date that starts with its year, or a number that may be one."""
    return text.isdigit() or bool(_DATE.fullmatch(_without_offset(text)[0]))


def years_and_months(dates: Array) -> tuple[Array, Array | None]:
    """The year and month (1-12) of each date. The months are None for whole years."""
    if dates.dtype.kind != "U":
        return dates, None
    years, months = np.divmod(dates.astype(f"U{MONTH}").astype("M8[M]").astype(np.int64), 12)
    return years + 1970, months + 1


def period(dates: Array) -> int | None:
    """How much of each date matters, if they are a run of years, of months or of days."""
    dates = np.unique(dates)
    if dates.size < 2:
        return None
    years, months = years_and_months(dates)
    assert months is not None
    months = 12 * years + months
    if np.diff(months).min() > 0:
        days = 31 * months + [int(date[MONTH + 1 : DAY] or 1) for date in dates.tolist()]
        # Two neighbours either side of New Year are not a yearly series.
        for length, counts, finer in ((YEAR, years, months), (MONTH, months, days)):
            steps = np.diff(counts)
            if steps.min() == 1 == np.median(steps) and np.diff(finer).min() > 6:
                return length
    return DAY if len({date[DAY:] for date in dates.tolist()}) == 1 else SECOND


def holes(steps: Array, calendar: str) -> Array:
    """For each of some ascending dates or numbers, whether steps are missing before it.

    Only an axis whose steps are mostly equal can be said to lack any.
    """
    lengths = np.diff(_ordinals(steps, calendar))
    usual = np.median(lengths) if lengths.size else 0
    if not lengths.size or np.isclose(lengths, usual, rtol=0.11).mean() < _MOSTLY:
        return np.zeros(steps.size, bool)
    return np.r_[False, lengths > 1.5 * usual]


def decimal_years(dates: Array) -> Array:
    """Dates as numbers that rise through the year, in any calendar: 1 July 2015 is 2015.5."""
    month = dates.astype(f"U{MONTH}").astype("M8[M]").astype(np.int64)
    day = np.array([int(date[8:DAY]) - 1 + int(date[11:HOUR]) / 24 for date in dates.tolist()])
    return 1970 + (month + day / 31) / 12


def check_periods(times: Times, period: int, label: str, warn: Warn) -> None:
    """Refuse, or warn of, steps that may stand for another `period` (`YEAR` or `MONTH`)."""
    if not times.calendar or not times.dates.size:
        return
    each = "year" if period == YEAR else "month"
    if times.middles is None:
        if doubt := _doubt(np.sort(times.dates).tolist(), times.calendar, period, times.bounds):
            warn(
                f"{label}: {doubt}. Each step was taken for the {each} of its stamp. If that is "
                f"wrong, give time bounds, or stamp the middle of each {each}."
            )
    elif (differ := times.dates.astype(f"U{period}") != times.middles.astype(f"U{period}")).any():
        conflict = (
            f"{label}: the step stamped {times.stamps[differ][0][:DAY]} has bounds around "
            f"{times.middles[differ][0][:DAY]}, in another {each}."
        )
        if times.bounds:
            raise DataError(f"{conflict} Correct the bounds, or drop them.")
        warn(f"{conflict} The stamps were used, since the time axis names no bounds.")


def _doubt(dates: list[str], calendar: str, period: int, bounds: str) -> str | None:
    """Why steps without bounds may stand for the period before or after their stamps."""
    first_moment = "0000-01-01T00:00:00"[period:]
    if all(date[period:] == first_moment for date in dates):
        if bounds:
            return f"the bounds '{bounds}' are absent, and the stamps may mark each period's end"
        ends = dates[0][5:MONTH], dates[-1][5:MONTH]
        if period == MONTH and ends == ("02", "01"):
            return "the stamps run from 1 February to 1 January, so they may mark each month's end"
    elif all(_just_before_a_period(date, calendar, period) for date in dates):
        return (
            f"stamps such as {dates[0]} lie hours before a period's start, as they do when local "
            "midnight is turned into UTC"
        )
    return None


def _just_before_a_period(date: str, calendar: str, period: int) -> bool:
    """Time zones reach 14 hours east. 23:59 is plainly the end of its own day."""
    import cftime

    year, month, day = int(date[:YEAR]), int(date[5:MONTH]), int(date[8:DAY])
    if not "10:00" <= date[11:MINUTE] <= "23:30" or (period == YEAR and month != 12):
        return False
    days = cftime.datetime(year, month, 1, calendar=calendar, has_year_zero=True).daysinmonth
    return bool(day >= days)


def _values(time: xr.DataArray) -> Array:
    """`values` would turn dates with a time zone into UTC, and lose the local date."""
    if getattr(time.dtype, "tz", None) is not None:
        return np.array([date.isoformat() for date in time.to_index()])
    return np.atleast_1d(time.values)


def _periods(dataset: xr.Dataset, time: xr.DataArray) -> tuple[Array, Array, Array] | None:
    """The start, middle and end of each step, if its bounds hold dates."""
    if (bounds := find_bounds(dataset, time)) is None:
        return None
    # Bounds have the units of their axis, unless they state their own.
    attrs = {**time.encoding, **time.attrs, **bounds.attrs}
    try:
        edges = bounds.values
        if edges.dtype.kind in "SUT" or isinstance(edges.flat[0], str):
            edges = _decode(edges.ravel(), {})[0].astype("M8[s]").reshape(edges.shape)
        elif edges.dtype.kind in "iuf":
            edges = edges.astype(np.float64)
        start, end = np.sort(edges, axis=1).T
        starts, middles, ends = (
            _decode(values, attrs)[0] for values in (start, start + (end - start) / 2, end)
        )
    except (ValueError, OverflowError, TypeError):
        return None
    dated = all(values.dtype.kind == "U" for values in (starts, middles, ends))
    return (starts, middles, ends) if dated else None


def _decode(values: Array, attrs: Mapping[Any, Any]) -> tuple[Array, Array]:
    """Dates or whole years: in UTC, and by the clock of the zone that they are stated in."""
    if values.dtype.kind in "iuf":
        return _from_numbers(values, attrs)
    if values.dtype.kind == "m":
        raise ValueError("it holds durations")
    if values.dtype.kind == "M":
        if np.isnat(values).any():
            raise ValueError("some steps have no date")
        rounded = (values.astype("M8[ms]") + np.timedelta64(500, "ms")).astype("M8[s]")
        dates = np.datetime_as_string(rounded).astype(f"U{SECOND}")
        return dates, dates
    texts = [
        (value.decode() if isinstance(value, bytes) else str(value)).strip()
        for value in values.tolist()
    ]
    if all(text.isdigit() for text in texts):
        return _from_numbers(np.array(texts, np.int64), {})
    pairs = np.array([_from_text(text) for text in texts], f"U{SECOND}")
    return pairs[:, 0], pairs[:, 1]


def _from_text(text: str) -> tuple[str, str]:
    text, minutes_east = _without_offset(text)
    if not (parts := _DATE.fullmatch(text)):
        raise ValueError(f"'{text[:40]}' is not a date such as 2015-01-31")
    year, month, day, hour, minute, second = (int(part or 0) for part in parts.groups())
    if not 1 <= month <= 12 or day > 31:
        raise ValueError(f"'{text[:40]}' is not a date such as 2015-01-31")
    local = f"{year:04d}-{month:02d}-{day or 1:02d}T{hour:02d}:{minute:02d}:{second:02d}"
    if not minutes_east:
        return local, local
    return str(np.datetime64(local) - np.timedelta64(minutes_east, "m")), local


def _without_offset(text: str) -> tuple[str, int]:
    """A date without its offset from UTC, and that offset in minutes."""
    if not (offset := re.search(_OFFSET, re.sub(r"(:\d\d?)\.\d*", r"\1", text))):
        return text, 0
    minutes = 60 * int(offset[2]) + int(offset[3] or 0)
    return offset.string[: offset.start()], minutes if offset[1] == "+" else -minutes


def _from_numbers(values: Array, attrs: Mapping[Any, Any]) -> tuple[Array, Array]:
    if not np.isfinite(values).all():
        raise ValueError("some steps are NaN")
    units = str(attrs.get("units", "")).strip()
    if "since" not in units.lower():
        dates = without_origin(values, units)
        return dates, dates
    if origin := re.match(r"(?i)(month|(?:common_)?year)s? +since +(\d+)(?:-(\d+))?", units):
        # These are calendar months and years here, which cftime allows in one calendar only.
        months = values.astype(np.float64) * (1 if origin[1].lower() == "month" else 12)
        dates = _from_months(months + 12 * int(origin[2]) + int(origin[3] or 1) - 1 + 1e-3)
        return dates, dates

    import cftime

    # cftime passes over whatever it does not understand of an origin, so it is given a plain one.
    units, minutes_east = _without_offset(units)
    if not (parts := _SINCE.fullmatch(units)):
        raise ValueError(f"'{units}' does not count from a date such as 2015-01-01 06:00")
    step, year, month, day, hour, minute, second = parts.groups()
    if re.fullmatch(r"(?i)nanoseconds?|ns", step):
        step, values = "microseconds", values // 1000
    clock = f"{hour or 0}:{minute or 0}:{second or 0}"
    calendar = str(attrs.get("calendar", "standard")).lower()
    units = f"{step} since {year}-{month or 1}-{day or 1} {clock}"
    local = np.asarray(cftime.num2date(values, units, calendar))
    half_second = np.timedelta64(500, "ms").item()

    def as_text(dates: Array) -> Array:
        return np.array([date.isoformat()[:SECOND] for date in dates + half_second], f"U{SECOND}")

    dates = as_text(local)
    if not minutes_east:
        return dates, dates
    return as_text(local - np.timedelta64(minutes_east, "m").item()), dates


def without_origin(values: Array, units: str = "") -> Array:
    """Whole or decimal years, or dates that are written as digits, from YYYYMM to the second.

    Raises:
        ValueError: If the numbers are neither.
    """
    if re.fullmatch(r"(?i)(nano|micro|milli)?(second|minute|hour|day)s?", units):
        raise ValueError(f"it counts {units} from no date")
    whole = np.floor(values).astype(np.int64)
    if not values.size or 0 <= values.min() <= values.max() < 10_000:
        if (values == whole).all():
            return whole
        return _from_months(values.astype(np.float64) * 12 + 0.1)
    parts = [_DIGITS.fullmatch(text) for text in whole.astype(str).tolist()]
    if all(parts):
        dates = (each.groups("00") for each in filter(None, parts))
        return np.array([f"{y}-{m}-{max(d, '01')}T{':'.join(clock)}" for y, m, d, *clock in dates])
    if are_serial_dates(values):
        raise ValueError(f"{values[0]:g} looks like a spreadsheet's serial date")
    raise ValueError("it has no `units`, and its values are not years")


def has_dates_as_digits(values: Array) -> bool:
    """Whether numbers are all such as 201501, 20150131 or 201501310030."""
    return all(map(_DIGITS.fullmatch, values.astype(np.int64).astype(str).tolist()))


def are_serial_dates(values: Array) -> bool:
    """Whether numbers may count days from 1900, as a spreadsheet's unformatted dates do."""
    return bool(10_000 <= values.min() <= values.max() < 100_000)


def _from_months(since_year_zero: Array) -> Array:
    """Dates from a count of months. Within a month, they keep their order."""
    months, share = np.divmod(since_year_zero, 1)
    starts = (months.astype(np.int64) - 12 * 1970).astype("M8[M]").astype("M8[D]")
    days = np.where(share < 0.11, 0, share * 28).astype(np.int64)
    return np.datetime_as_string(starts + days, unit="s").astype(f"U{SECOND}")


def _ordinals(steps: Array, calendar: str) -> Array:
    """The steps as numbers whose differences are even if the steps are."""
    if not calendar:
        return steps if steps.dtype.kind in "iuf" else np.arange(steps.size)
    if period(steps) in (YEAR, MONTH):
        return steps.astype(f"U{MONTH}").astype("M8[M]").astype(np.int64)
    import cftime

    days, places = np.unique(steps.astype(f"U{DAY}"), return_inverse=True)
    try:
        numbers = [
            cftime.datetime(*map(int, day.split("-")), calendar=calendar).toordinal()
            for day in days.tolist()
        ]
    except ValueError:  # Dates of several calendars
        return np.arange(steps.size)
    clocks = np.array([f"1970-01-01{date[DAY:]}" for date in steps.tolist()], "M8[s]")
    return 86400 * np.array(numbers)[places] + clocks.astype(np.int64)
