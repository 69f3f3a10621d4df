"""Joining the labels that several files have along one dimension."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from emubench.arrays import Array
from emubench.data import times
from emubench.data.grids import ROUNDING, wrapped
from emubench.data.labels import Axis
from emubench.errors import DataError
from emubench.tasks.readers.dataset.conditions import extent, shown

_FLOAT32 = 2e-7
_MOSTLY = 0.75


@dataclass(frozen=True)
class Placement:
    """Where a file's entries along a dimension lie on the joined axis."""

    first: int
    size: int
    scattered: Array | None = None
    """Each entry's position, unless they run on from `first`."""

    @staticmethod
    def at(positions: Array) -> Placement:
        """The placement of entries at these distinct positions."""
        in_a_row = (np.diff(positions) == 1).all()
        return Placement(int(positions.min()), positions.size, None if in_a_row else positions)

    @cached_property
    def last(self) -> int:
        """The highest position."""
        return self.first + self.size - 1 if self.scattered is None else int(self.scattered.max())

    @property
    def positions(self) -> Array:
        """Each entry's position."""
        return np.arange(self.first, self.last + 1) if self.scattered is None else self.scattered

    def entries(self, positions: Array) -> Array:
        """The file's entry at each position, or -1."""
        if self.scattered is None:
            inside = (positions >= self.first) & (positions <= self.last)
            return np.where(inside, positions - self.first, -1)
        nearest = np.searchsorted(self.scattered, positions, sorter=self._order)
        entries = self._order[nearest.clip(max=self.size - 1)]
        return np.where(self.scattered[entries] == positions, entries, -1)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.positions)


def join(dim: str, parts: Mapping[Path, Axis]) -> tuple[Axis, dict[Path, Placement]]:
    """All the labels, and where each file lies among them. Earlier files spell them.

    Times ascend. Other labels keep the order in which they first occur.

    Raises:
        DataError: If a file has a label twice, or labels of another sort than the others.
    """
    axes = alike(dim, parts)
    keys = _keys(list(axes.values()))
    for (path, axis), own in zip(axes.items(), keys, strict=True):
        if own.dtype.kind == "f" and np.isnan(own).any():
            raise DataError(f"{path}: the coordinate '{dim}' has missing values. Fill them in.")
        _, firsts, counts = np.unique(own, return_index=True, return_counts=True)
        if counts.max() > 1:
            label = shown(axis.values[firsts[counts.argmax()]])
            raise DataError(f"{path} has '{dim}' = {label} more than once. Keep one.")
    every = Axis.joined(list(axes.values()))
    _, firsts, positions = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    if every.kind != "time":
        order = np.argsort(firsts)
        firsts, positions = firsts[order], np.argsort(order)[positions]
    ends = np.cumsum([own.size for own in keys])
    placements = map(Placement.at, np.split(positions, ends[:-1]))
    return every.take(firsts), dict(zip(axes, placements, strict=True))


def alike(dim: str, parts: Mapping[Path, Axis]) -> dict[Path, Axis]:
    """The files' labels as one sort. Beside dates, a whole year is the date of its middle."""
    calendar = next((axis.calendar for axis in parts.values() if axis.calendar), "")
    axes = {}
    for path, axis in parts.items():
        if calendar and axis.values.dtype.kind in "iuf" and _are_years(axis.values):
            dates = [f"{int(year):04d}-07-01T00:00:00" for year in axis.values]
            axis = Axis(np.array(dates), "time", calendar=calendar)
        axes[path] = axis
    sorts = {_sort_of(axis): path for path, axis in axes.items()}
    if len(sorts) > 1:
        held = " but ".join(f"{sort} in {path}" for sort, path in sorts.items())
        raise DataError(f"The files do not join: '{dim}' holds {held}. Label it alike in all.")
    return axes


def order_as(have: Axis, want: Axis) -> Array | None:
    """The positions that put `have` in the order of `want`, or None if they are other labels."""
    if have.values.size != want.values.size or _sort_of(have) != _sort_of(want):
        return None
    if np.array_equal(have.values, want.values, equal_nan=have.values.dtype.kind == "f"):
        return np.arange(have.values.size)
    wanted, held = _keys([want, have])
    by_want, by_have = np.argsort(wanted, kind="stable"), np.argsort(held, kind="stable")
    if not np.array_equal(wanted[by_want], held[by_have]):
        return None
    return by_have[np.argsort(by_want)]


def describe(axis: Axis) -> str:
    """An axis in a few words, for a message about two that differ."""
    if axis.length is not None:
        return f"{axis.length} entries without labels"
    return f"{axis.values.size} labels ({f'{extent(axis)} {axis.unit}'.strip()})"


def holes(time: Axis) -> Array:
    """For each step of an ascending axis, whether steps are missing before it.

    Only an axis whose steps are mostly equal can be said to lack any.
    """
    steps = np.diff(_ordinals(time))
    usual = np.median(steps) if steps.size else 0
    if not steps.size or np.isclose(steps, usual, rtol=0.11).mean() < _MOSTLY:
        return np.zeros(time.values.size, bool)
    return np.r_[False, steps > 1.5 * usual]


def period(dates: Array) -> int | None:
    """How much of each date matters, if they are a run of years, of months or of days."""
    dates = np.unique(dates)
    if dates.size < 2:
        return None
    years, months = times.years_and_months(dates)
    assert months is not None
    for length, counts in ((times.YEAR, years), (times.MONTH, 12 * years + months)):
        steps = np.diff(counts)
        if steps.min() == 1 and np.median(steps) == 1:
            return length
    clocks = {date[times.DAY :] for date in dates.tolist()}
    return times.DAY if len(clocks) == 1 else times.SECOND


def _keys(axes: Sequence[Axis]) -> list[Array]:
    """For each axis, values that are equal where the labels mean the same."""
    if axes[0].calendar:
        # Files stamp a month at its start or its middle, and in calendars of their own.
        periods = {period(axis.values) for axis in axes} - {None}
        length = periods.pop() if len(periods) == 1 else times.SECOND
        return [axis.values.astype(f"U{length}") for axis in axes]
    if all(axis.values.dtype.kind != "f" for axis in axes):
        return [axis.values for axis in axes]
    values = [axis.values.astype(np.float64) for axis in axes]
    values = [wrapped(own) for own in values] if axes[0].kind == "lon" else values
    # Labels that differ by rounding alone are one, but never two of one file.
    distinct = np.unique(np.concatenate(values))
    rounding = ROUNDING if axes[0].kind in ("lat", "lon") else _FLOAT32 * np.abs(distinct[1:])
    finest = min(np.diff(np.unique(own)).min(initial=np.inf) for own in values)
    starts = np.r_[True, ~(np.diff(distinct) <= np.minimum(rounding, finest / 4))]
    leaders = distinct[starts][np.cumsum(starts) - 1]
    return [leaders[np.searchsorted(distinct, own)] for own in values]


def _ordinals(time: Axis) -> Array:
    """The steps as numbers whose differences are even if the steps are."""
    if not time.calendar:
        return time.values if time.values.dtype.kind in "iuf" else np.arange(time.values.size)
    if period(time.values) in (times.YEAR, times.MONTH):
        return time.values.astype(f"U{times.MONTH}").astype("M8[M]").astype(np.int64)
    import cftime

    days, places = np.unique(time.values.astype(f"U{times.DAY}"), return_inverse=True)
    try:
        numbers = [
            cftime.datetime(*map(int, day.split("-")), calendar=time.calendar).toordinal()
            for day in days.tolist()
        ]
    except ValueError:  # Dates of several calendars
        return np.arange(time.values.size)
    clocks = np.array([f"1970-01-01{date[times.DAY :]}" for date in time.values.tolist()], "M8[s]")
    return 86400 * np.array(numbers)[places] + clocks.astype(np.int64)


def _are_years(values: Array) -> bool:
    return bool(((values % 1 == 0) & (values >= 0) & (values < 10_000)).all())


def _sort_of(axis: Axis) -> str:
    if axis.calendar:
        return "dates"
    return "text" if axis.values.dtype.kind == "U" else "numbers"
