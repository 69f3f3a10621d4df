"""Telling which entries have the same labels. This joins files, and aligns predictions.

`have` is a file's side, and `want` is the task's. A function's `label` leads its messages.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from emubench.arrays import Array
from emubench.data import axes, times, units
from emubench.data.grids import ROUNDING, wrapped
from emubench.data.labels import Axis, Column, Surface, shown
from emubench.data.times import Warn
from emubench.errors import DataError

UNMATCHED = -1
Columns = Mapping[str, Column]

_FLOAT32 = 2e-7
_ENDS_AND_MIDDLE_OF_A_YEAR = {1, 6, 7, 12}


def positions(
    have: Columns, want: Columns, label: str, warn: Warn, own: str = ""
) -> tuple[Array, bool]:
    """For each entry of a file, the position of the task's entry with its labels, or `UNMATCHED`.

    `have` has some of the names of `want`, and its codes broadcast together. `own` names the
    dimension's own coordinate, which decides unless it merely counts what the others tell apart.

    Returns:
        The positions, and whether the labels tell all of the task's entries apart. One that they
        do not tell from another is never matched.
    """
    others = {name: column for name, column in have.items() if name != own}
    if own in have and others:
        for deciding in [others] * is_count(have[own].distinct.values) + [{own: have[own]}]:
            found, decided = positions(deciding, want, label, warn)
            for name in sorted(have.keys() - deciding.keys()) if decided else ():
                if not (agree(have[name], want[name], found, label, warn) | (found < 0)).all():
                    warn(f"{label} was matched by {', '.join(deciding)}, but its '{name}' differs.")
            if decided:
                return found, True

    # Both sides number their entries by the labels so far, until the task's all differ.
    theirs, ours, unused = np.array(0), np.array(0), dict(have)
    for names, their_codes, our_codes in _codes(have, want, label, warn):
        size = int(max(our_codes.max(), their_codes.max(initial=0))) + 1
        ours = ours * size + our_codes.astype(np.int64)
        unknown = (theirs == UNMATCHED) | (their_codes == UNMATCHED)
        theirs = np.where(unknown, UNMATCHED, theirs * size + their_codes)
        if max(ours.max(), theirs.max(initial=0)) > 4 * ours.size:  # Most numbers are unused.
            ours, used = pd.factorize(ours)
            theirs = _exactly(theirs, used)
        unused = {name: column for name, column in unused.items() if name not in names}
        if (alone := np.bincount(ours)[ours] == 1).all():
            break
    place = np.full(4 * ours.size + 2, UNMATCHED)
    place[ours[alone]] = np.flatnonzero(alone)
    found = place[theirs]
    for name, column in unused.items():
        found = np.where(agree(column, want[name], found, label, warn), found, UNMATCHED)
    return found, bool(alone.all())


def agree(have: Column, want: Column, found: Array, label: str, warn: Warn) -> Array:
    """Whether each entry of a file has the label of the task's entry at the position `found`."""
    if _are_degrees(have, want):
        return _are_near(have.values, want.values[found])
    return np.asarray(
        match(have.distinct, want.distinct, label, warn)[have.codes] == want.codes[found]
    )


def same_places(one: Surface, other: Surface) -> bool:
    """Whether two curved grids agree cell by cell."""
    pairs = (one.lat, other.lat), (one.lon, other.lon)
    return one.lat.shape == other.lat.shape and all(_are_near(*pair).all() for pair in pairs)


def match(have: Axis, want: Axis, label: str, warn: Warn) -> Array:
    """For each of some distinct labels, its position among those of `want`, or `UNMATCHED`."""
    if have.calendar or want.calendar:
        return _match_dates(_dated(have), _dated(want), label, warn)
    if have.sort == want.sort == "text":
        return _exactly(have.values, want.values)
    if want.sort == "text":  # A spreadsheet has made 7 of the label 007.
        return _exactly(have.values, _as_numbers(want.values))
    values = _as_numbers(have.values)
    if have.unit and want.unit and have.unit != want.unit:
        try:
            scale, offset = units.conversion(have.unit, want.unit, label=label)
            values = values * scale + offset
        except DataError:
            if want.kind in ("lat", "lon"):
                raise DataError(
                    f"{label} has no {want.kind} in degrees, but in '{have.unit}'."
                ) from None
            warn(f"{label} has labels in '{have.unit}', which were taken for '{want.unit}'.")
    exact = _exactly(values, want.values)
    if (exact >= 0).all() or (values.dtype.kind in "iu" and want.values.dtype.kind in "iu"):
        return exact
    return np.where(exact >= 0, exact, _nearest(values.astype(np.float64), want))


def order_as(have: Columns, want: Columns, label: str, warn: Warn, own: str) -> Array | None:
    """The positions that put a file's entries in another's order, or None if they are not the same.

    Both have as many entries. Without labels that tell them apart, they keep their order.
    """
    same = np.arange(next(iter(want.values())).codes.size)
    if all(
        np.array_equal(c.values, want[n].values) and c.unit == want[n].unit for n, c in have.items()
    ):
        return same
    found, decided = positions(have, want, label, warn, own)
    if decided:
        return np.argsort(found) if np.array_equal(np.sort(found), same) else None
    return (
        same if all(agree(c, want[n], same, label, warn).all() for n, c in have.items()) else None
    )


def join(dim: str, parts: Mapping[str, Axis], warn: Warn) -> tuple[Axis, list[Array]]:
    """All the labels that some files have along a dimension, and each file's positions among them.

    Earlier files spell them. Times ascend, and other labels keep the order in which they occur.

    Raises:
        DataError: If a file has a label twice, or labels of another sort than the others.
    """
    parts = _with_lost_bounds(dim, _alike(dim, parts), warn)
    keys = _merged(list(parts.values()))
    for (label, axis), own in zip(parts.items(), keys, strict=True):
        if own.dtype.kind == "f" and np.isnan(own).any():
            raise DataError(f"{label}: the coordinate '{dim}' has missing values. Fill them in.")
        _, firsts, counts = np.unique(own, return_index=True, return_counts=True)
        if counts.max() > 1:
            twice = shown(axis.values[firsts[counts.argmax()]])
            raise DataError(f"{label} has '{dim}' = {twice} more than once. Keep one.")
    every = Axis.joined(list(parts.values()))
    _, firsts, places = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    if every.kind != "time":
        order = np.argsort(firsts)
        firsts, places = firsts[order], np.argsort(order)[places]
    return every.take(firsts), np.split(places, np.cumsum([own.size for own in keys])[:-1])


def share(name: str, parts: Mapping[str, Column]) -> list[Column]:
    """Each file's column, coded against the distinct labels of them all.

    Raises:
        DataError: If the labels are of different sorts.
    """
    if len(parts) == 1:
        return list(parts.values())
    own = list(_alike(name, {label: column.distinct for label, column in parts.items()}).values())
    every = Column.of(Axis.joined(own))
    merged = np.split(every.codes, np.cumsum([axis.values.size for axis in own])[:-1])
    pairs = zip(parts.values(), merged, strict=True)
    return [Column(each.dims, every.distinct, np.asarray(new[each.codes])) for each, new in pairs]


def is_count(values: Array) -> bool:
    """Whether several distinct labels are the whole numbers from 0 or from 1."""
    if values.dtype.kind not in "iuf" or values.size < 2 or values.min() not in (0, 1):
        return False
    return np.array_equal(np.sort(values) - values.min(), np.arange(values.size))


def _codes(
    have: Columns, want: Columns, label: str, warn: Warn
) -> Iterator[tuple[list[str], Array, Array]]:
    """Label by label, numbers that are equal where entries agree. A place is one label."""
    place = {want[name].kind: name for name in have if _are_degrees(have[name], want[name])}
    names = [place["lat"], place["lon"]] if len(place) == 2 else []
    for name, column in have.items():
        if name not in names:
            found = match(column.distinct, want[name].distinct, label, warn)
            yield [name], found[column.codes], want[name].codes
        elif name == names[0]:
            yield names, *_match_places([have[n] for n in names], [want[n] for n in names])


def _match_places(have: Sequence[Column], want: Sequence[Column]) -> tuple[Array, Array]:
    """The nearest of the task's points, if it is within rounding and nearer than its neighbours."""
    from scipy.spatial import KDTree

    def points(lat: Column, lon: Column) -> tuple[Array, Array]:
        pairs = lat.codes.astype(np.int64) * lon.distinct.values.size + lon.codes
        codes, distinct = pd.factorize(pairs.ravel())
        rows, columns = np.divmod(distinct, lon.distinct.values.size)
        degrees = np.c_[lat.distinct.values[rows], lon.distinct.values[columns]]
        # Points within ten metres are one, and those without a place lie beyond the pole.
        degrees[~np.isfinite(degrees).all(axis=1)] = 180
        degrees, merged = np.unique(degrees.round(4) % 360, axis=0, return_inverse=True)
        return merged.ravel()[codes].reshape(pairs.shape), degrees

    (their_codes, theirs), (our_codes, ours) = points(*have), points(*want)
    tree = KDTree(ours, boxsize=360)
    spacing = tree.query(ours, k=2, p=np.inf)[0][:, 1]
    distance, nearest = tree.query(theirs, p=np.inf)
    near = distance <= np.minimum(ROUNDING, spacing[nearest] / 4)
    return np.where(near, nearest, UNMATCHED)[their_codes], our_codes


def _are_near(degrees: Array, others: Array) -> Array:
    """A cell without a place, as some on land are, agrees with any."""
    return ~(np.abs((degrees - others + 180) % 360 - 180) > ROUNDING)


def _are_degrees(have: Axis, want: Axis) -> bool:
    return want.kind in ("lat", "lon") and have.sort == want.sort == "numbers"


def _exactly(have: Array, want: Array) -> Array:
    """Where each of `have` stands in `want`. A value that stands there twice is not matched."""
    have, want = (
        a.astype(object if a.dtype.kind == "U" else a.dtype.newbyteorder("=")) for a in (have, want)
    )
    index = pd.Index(want, dtype=want.dtype)
    alone = np.arange(want.size) if index.is_unique else np.flatnonzero(~index.duplicated(False))
    index = index if index.is_unique else index[alone]
    found = index.get_indexer(pd.Index(have.ravel(), dtype=have.dtype))
    return np.append(alone, UNMATCHED)[found].reshape(have.shape)


def _as_numbers(values: Array) -> Array:
    if values.dtype.kind in "iuf":
        return values
    return np.asarray(pd.to_numeric(values.astype(object), errors="coerce"))


def _nearest(values: Array, want: Axis) -> Array:
    """Match numbers that were held in float32, or rounded to two decimals."""
    known = want.values.astype(np.float64)
    if want.kind == "lon":
        values, known = ((each + 2 * ROUNDING) % 360 for each in (values, known))
    order = np.argsort(known)[: np.isfinite(known).sum()]
    if not order.size:
        return np.full(values.shape, UNMATCHED)
    known = known[order]
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, values)
    distance = np.abs(values - known[nearest])
    gaps = np.r_[np.inf, np.diff(known), np.inf]
    tolerance = np.full(known.size, ROUNDING)
    if want.kind not in ("lat", "lon"):
        # Whole numbers, such as ids, are not rounded. Of several values that are near enough, as
        # in a longer table, only the nearest is meant.
        rounding = min(ROUNDING, min(gaps.min(), np.abs(known).max()) / 10)
        tolerance = np.maximum(rounding, np.where(known % 1, _FLOAT32 * np.abs(known), 0))
        np.fmin.at(tolerance, nearest, distance)
    tolerance = np.minimum(tolerance, np.minimum(gaps[1:], gaps[:-1]) / 4)
    return np.where(distance <= tolerance[nearest], order[nearest], UNMATCHED)


def _dated(axis: Axis) -> Axis:
    """Numbers such as 20150131 or 2015.04 as dates. Whole years and other labels stay."""
    with suppress(ValueError):
        if (
            axis.sort == "numbers"
            and (dates := times.without_origin(axis.values)).dtype.kind == "U"
        ):
            return replace(axis, values=dates, calendar="standard")
    return axis


def _match_dates(have: Axis, want: Axis, label: str, warn: Warn) -> Array:
    """The same moments, or else the same years, months or days if the task has one step in each."""
    if "text" in (have.sort, want.sort):
        return _exactly(*(axes.as_text(list(map(shown, a.values))) for a in (have, want)))
    period = want.period or (times.period(want.values) if want.calendar else times.YEAR)
    if not have.calendar or not want.calendar:
        if period not in (times.YEAR, None):
            return np.full(have.values.size, UNMATCHED)
        return _exactly(*(times.years_and_months(axis.values)[0] for axis in (have, want)))

    exact = _exactly(have.values, want.values)
    if _covered(exact) == have.values.size:
        return exact
    by_stamp, by_period = _readings(have, want, period or times.SECOND)
    choices = [exact, by_stamp, by_period] if have.stamps is None else [exact, by_period, by_stamp]
    found = max(choices, key=_covered)
    if found is exact:
        if np.isin(by_period[exact == UNMATCHED], exact[exact >= 0]).any():
            warn(f"{label} has finer steps than the task. Only those at its own dates were scored.")
    elif found is by_stamp:
        if _covered(by_period) == _covered(found) and not np.array_equal(by_period, found):
            warn(f"{label} has no time bounds. Its stamps were read as the task's data has them.")
    elif have.stamps is None and want.stamps is None:
        months = {int(date[5:7]) for axis in (have, want) for date in axis.values.tolist()}
        if period == times.DAY:
            warn(f"{label} has other times of day than the task. Its steps were matched by day.")
        elif period == times.YEAR and len(months) > 1 and months - _ENDS_AND_MIDDLE_OF_A_YEAR:
            warn(f"{label} has other months than the task. Its steps were matched by year.")
    return found


def _readings(have: Axis, want: Axis, period: int) -> tuple[Array, Array]:
    """The steps with the same stamps, and those in the same year, month or day."""
    stamps = (axis.values if axis.stamps is None else axis.stamps for axis in (have, want))
    periods = (axis.values.astype(f"U{period}") for axis in (have, want))
    return _exactly(*stamps), _exactly(*periods)


def _covered(found: Array) -> int:
    return int(np.count_nonzero(np.bincount(found[found >= 0])))


def _alike(name: str, parts: Mapping[str, Axis]) -> dict[str, Axis]:
    """The files' labels as one sort. Beside dates, a whole year is the date of its middle."""
    calendar = next((axis.calendar for axis in parts.values() if axis.calendar), "")
    alike = {}
    for label, axis in parts.items():
        if calendar and axis.sort == "numbers" and np.isin(axis.values, np.arange(10_000)).all():
            dates = [f"{int(year):04d}-07-01T00:00:00" for year in axis.values]
            axis = Axis(np.array(dates), "time", calendar=calendar)
        alike[label] = axis
    sorts = {axis.sort: label for label, axis in alike.items()}
    if len(sorts) > 1:
        held = " but ".join(f"{sort} in {label}" for sort, label in sorts.items())
        raise DataError(f"The files do not join: '{name}' holds {held}. Label it alike in all.")
    return alike


def _with_lost_bounds(dim: str, parts: dict[str, Axis], warn: Warn) -> dict[str, Axis]:
    """Files that have the stamps of others, but not their bounds, stand for the same steps."""
    bare = [label for label, axis in parts.items() if axis.stamps is None]
    if len(bare) in (0, len(parts)):
        return parts
    bounded = Axis.joined([axis for axis in parts.values() if axis.stamps is not None])
    want = Column.of(bounded).distinct
    have = Axis.joined([parts[label] for label in bare])
    by_stamp, by_period = _readings(have, want, times.period(want.values) or times.SECOND)
    if _covered(by_stamp) > _covered(by_period):
        values = np.where(by_stamp >= 0, want.values[by_stamp], have.values)
        pieces = np.split(values, np.cumsum([parts[label].values.size for label in bare])[:-1])
        return parts | {n: replace(parts[n], values=v) for n, v in zip(bare, pieces, strict=True)}
    if _covered(by_stamp) == _covered(by_period) > 0 and not np.array_equal(by_stamp, by_period):
        warn(
            f"{bare[0]} has no bounds for '{dim}', unlike other files. Each of its steps was taken "
            "for the period that its stamp lies in. If they mark the ends, add the bounds."
        )
    return parts


def _merged(axes: Sequence[Axis]) -> list[Array]:
    """For each axis, values that are equal where the labels mean the same."""
    if axes[0].calendar:
        # Files stamp a month at its start or its middle, and in calendars of their own.
        periods = {times.period(axis.values) for axis in axes} - {None}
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
