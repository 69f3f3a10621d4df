"""Telling which of a task's labels each label in a file stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from emubench.arrays import Array
from emubench.data import axes, times, units
from emubench.data.grids import ROUNDING
from emubench.data.labels import Axis
from emubench.data.times import Warn

ROW_NUMBERS = ("sample", "sample_id", "row", "index", "id", "unnamed: 0")
"""Names for a plain count of the samples. The last is that of a pandas index in a CSV."""
UNMATCHED = -1


def match(have: Axis, want: Axis, label: str, warn: Warn) -> Array:
    """For each label in `have`, its position among the distinct ones of `want`, or `UNMATCHED`."""
    if want.kind == "time" and (have.calendar or want.calendar):
        return _match_dates(have, want, label, warn)
    if want.values.dtype.kind not in "iuf":
        return _exactly(_as_text(have.values), _as_text(want.values))
    values = have.values
    if values.dtype.kind not in "iuf":
        values = np.asarray(pd.to_numeric(values, errors="coerce"))
    if have.unit and want.unit and have.unit != want.unit:
        scale, offset = units.conversion(have.unit, want.unit, label=label)
        values = values * scale + offset
    if values.dtype.kind in "iu" and want.values.dtype.kind in "iu":
        return _exactly(values, want.values)
    return _nearest(values.astype(np.float64), want)


def join(
    have: Mapping[str, Axis], want: Mapping[str, Axis], label: str, warn: Warn
) -> tuple[Array, Array, list[str]]:
    """Number the entries of a file and of a task alike where they agree in the columns of both.

    All exact columns count, and as many of the others as it takes to tell the entries apart. The
    third value names them.
    """

    def is_measured(name: str) -> bool:
        is_place = want[name].kind in ("lat", "lon") and name.lower() not in ("x", "y")
        return "f" in (have[name].values.dtype.kind, want[name].values.dtype.kind) and not is_place

    size, wanted = (next(iter(each.values())).values.size for each in (have, want))
    theirs, ours, used = np.zeros(size, np.int64), np.zeros(wanted, np.int64), list[str]()
    for name in sorted(have, key=is_measured):
        values, measured = want[name].values, is_measured(name)
        if measured and used and _is_unique(ours) and _is_unique(theirs[theirs != UNMATCHED]):
            break
        if values.dtype.kind == "f" and np.isnan(values).any():
            continue
        distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
        known = want[name].take(first)
        if measured and known.kind in ("lat", "lon"):
            known = replace(known, kind=None)
        found = match(have[name], known, label, warn)
        if measured and np.isin(codes, found).mean() < 0.5:
            continue  # An input that was copied after scaling labels nothing.
        pairs, ours = np.unique(ours * distinct.size + codes, return_inverse=True)
        matched = (theirs != UNMATCHED) & (found != UNMATCHED)
        theirs = np.where(matched, _exactly(theirs * distinct.size + found, pairs), UNMATCHED)
        used.append(name)
    return theirs, ours, used


def positions(have: Array, want: Array) -> tuple[Array, Array]:
    """Where each number of `want` first occurs in `have`, and how often it does."""
    order = np.argsort(have, kind="stable")
    first = np.searchsorted(have[order], want, side="left")
    counts = np.searchsorted(have[order], want, side="right") - first
    return np.append(order, 0)[first], counts


def is_count(values: Array, size: int) -> bool:
    """Whether the values are those from 0, or from 1, for `size` entries, in any order."""
    if values.dtype.kind not in "iuf" or values.size != size or not size:
        return False
    return values.min() in (0, 1) and np.array_equal(np.sort(values) - values.min(), range(size))


def describe(labels: Mapping[str, Axis], index: Sequence[int]) -> str:
    """One entry in words, such as `time 2015-01-16, station 7`."""
    pairs = zip(labels.items(), index, strict=True)
    return ", ".join(f"{name} {axis.values[i]}" for (name, axis), i in pairs).replace(
        "T00:00:00", ""
    )


def _is_unique(values: Array) -> bool:
    return np.unique(values).size == values.size


def _exactly(have: Array, want: Array) -> Array:
    first, counts = positions(want, have)
    return np.where(counts == 1, first, UNMATCHED)


def _as_text(values: Array) -> Array:
    """A table's reader takes the label `7` for a number, or for 7.0 beside an empty cell."""
    if values.dtype.kind == "f" and np.array_equal(values, np.round(values)):
        values = values.astype(np.int64)
    return values if values.dtype.kind == "U" else axes.as_text(values)


def _nearest(values: Array, want: Axis) -> Array:
    """Match numbers that were held in float32, or rounded to two decimals."""
    known = want.values.astype(np.float64)
    if want.kind == "lon":
        values, known = ((each + 2 * ROUNDING) % 360 for each in (values, known))
    order = np.argsort(known)
    ascending = known[order]
    nearest = np.searchsorted((ascending[1:] + ascending[:-1]) / 2, values)
    spacing = np.diff(ascending).min(initial=np.abs(ascending).max())
    rounding = ROUNDING if want.kind in ("lat", "lon") else min(ROUNDING, spacing / 10)
    tolerance = np.maximum(rounding, 2e-7 * np.abs(ascending[nearest]))
    distance = np.abs(values - ascending[nearest])
    if want.kind not in ("lat", "lon"):
        # Of several values that are near enough, as in a longer table, only the nearest is meant.
        least = np.full(known.size, np.inf)
        np.fmin.at(least, nearest, distance)
        tolerance = np.minimum(tolerance, least[nearest])
    return np.where(distance <= tolerance, order[nearest], UNMATCHED)


def _match_dates(have: Axis, want: Axis, label: str, warn: Warn) -> Array:
    """The same moments, or else the same years, months or days if the task has one step in each."""
    if not have.calendar or not want.calendar:
        years = [times.years_and_months(axis.values)[0] for axis in (have, want)]
        return _exactly(*years)

    def is_complete(found: Array) -> bool:
        return bool(np.isin(np.arange(want.values.size), found).all())

    exact = _exactly(have.values, want.values)
    have_stamps, want_stamps = (a.values if a.stamps is None else a.stamps for a in (have, want))
    by_stamp = _exactly(have_stamps, want_stamps)
    by_period, period = exact, _period(want.values)
    if period is not None:
        by_period = _exactly(have.values.astype(f"U{period}"), want.values.astype(f"U{period}"))

    if is_complete(exact):
        if period and np.unique(have.values[by_period != UNMATCHED]).size > want.values.size:
            warn(f"{label} has finer steps than the task. Only those at its own dates were scored.")
        return exact
    if have.stamps is None and is_complete(by_stamp):
        if is_complete(by_period) and not np.array_equal(by_period, by_stamp):
            warn(f"{label} has no time bounds. Its stamps were read as the task's data has them.")
        return by_stamp
    if is_complete(by_period):
        if period == times.DAY and have.stamps is None and want.stamps is None:
            warn(f"{label} has other times of day than the task. Its steps were matched by day.")
        return by_period
    return by_stamp if is_complete(by_stamp) else by_period


def _period(dates: Array) -> int | None:
    """`YEAR`, `MONTH` or `DAY`, if the dates are mostly one for each, one after another."""
    years, months = times.years_and_months(dates)
    assert months is not None
    days = np.array([int(date[times.MONTH + 1 : times.DAY]) for date in dates.tolist()])
    counts = {times.YEAR: years, times.MONTH: 12 * years + months}
    counts[times.DAY] = 31 * counts[times.MONTH] + days
    for period, count in counts.items():
        steps = np.diff(np.sort(count))
        if steps.size and steps.min() > 0:
            # Two neighbours either side of New Year are not a yearly series.
            finer = [np.diff(np.sort(c)).min() for p, c in counts.items() if p > period]
            if np.median(steps) == 1 and all(step > 6 for step in finer):
                return period
    return None
