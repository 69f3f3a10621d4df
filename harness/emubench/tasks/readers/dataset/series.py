"""Samples as runs of steps in time: where a run ends, what came before, and what is missing."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from emubench.arrays import Array
from emubench.data import times
from emubench.data.labels import shown
from emubench.data.tables import ROW
from emubench.tasks.readers.dataset import conditions
from emubench.tasks.readers.dataset.field import Places
from emubench.tasks.readers.dataset.options import Plan
from emubench.tasks.readers.dataset.selection import Selection

_SAMPLES_AT_ONCE = 2**18


class Series(ABC):
    """A series has one label on each sample dimension but time. Missing steps end it."""

    def __init__(self, selection: Selection, plan: Plan) -> None:
        assert plan.time is not None
        self._selection, self._plan = selection, plan
        self._time = selection.files.column(plan.time)
        self._holes = times.holes(self._time.distinct.values, self._time.calendar)

    def segments(self) -> list[int]:
        """The lengths of the split's runs of consecutive steps."""
        size, starts = self._selection.size, [np.zeros(1, np.int64)]
        for first in range(0, size - 1, _SAMPLES_AT_ONCE):
            places = self._selection.places(first, min(first + _SAMPLES_AT_ONCE + 1, size))
            starts.append(first + 1 + np.flatnonzero(~self._follow(places)))
        return np.diff(np.concatenate(starts), append=size).tolist()

    @abstractmethod
    def before(self, sample: int) -> Places:
        """The earlier steps of a sample's series that have inputs, in any split or none."""

    @abstractmethod
    def _follow(self, places: Places) -> Array:
        """Whether each sample but the first is the next step after the one before it."""


class ArraySeries(Series):
    """Time is the last dimension."""

    def before(self, sample: int) -> Places:
        own, time = self._selection.places(sample, sample + 1), self._time.dims[0]
        step = int(own[time][0])
        places = {dim: np.repeat(place, step) for dim, place in own.items()}
        places[time] = np.arange(step)
        usable = ~self._holes[1 : step + 1]
        for name in self._plan.options.inputs:
            usable &= self._selection.files.fields[name].holds(places)
        first = int(np.flatnonzero(~usable).max(initial=-1)) + 1
        return {dim: positions[first:] for dim, positions in places.items()}

    def _follow(self, places: Places) -> Array:
        follows = ~self._holes[places[self._time.dims[0]][1:]]
        for dim, positions in places.items():
            follows &= np.diff(positions) == (1 if dim == self._time.dims[0] else 0)
        return follows


class TableSeries(Series):
    """The rows are sorted by the card's `samples`, of which time is the last."""

    def __init__(self, selection: Selection, plan: Plan) -> None:
        super().__init__(selection, plan)
        self._order = selection.files.row_order
        self._rank = np.empty_like(self._order)
        self._rank[self._order] = np.arange(self._order.size)
        steps = self._time.at({ROW: self._order})
        follows = ~self._holes[steps[1:]]
        if np.mean(np.diff(steps) == 1) > 0.5:  # The series share their steps, so a lost one shows.
            follows &= np.diff(steps) == 1
        for name in set(plan.options.samples) - {plan.time}:
            follows &= np.diff(selection.files.column(name).at({ROW: self._order})) == 0
        self._starts = np.r_[True, ~follows]
        self._firsts = np.flatnonzero(self._starts)

    def before(self, sample: int) -> Places:
        rank = self._rank[self._selection.outer[sample]]
        first = self._firsts[np.searchsorted(self._firsts, rank, side="right") - 1]
        return {ROW: self._order[first:rank]}

    def _follow(self, places: Places) -> Array:
        ranks = self._rank[places[ROW]]
        return (np.diff(ranks) == 1) & ~self._starts[ranks[1:]]


def missing_steps(selection: Selection, plan: Plan) -> list[str]:
    """Warnings of signs that some of a split's steps were lost."""
    lacks = (
        [*_short_ends(selection, plan, plan.time), *_holes(selection, plan.time)]
        if plan.time
        else []
    )
    return [f"The split '{selection.name}' {each}. Is a file missing?" for each in lacks]


def _short_ends(selection: Selection, plan: Plan, name: str) -> Iterator[str]:
    """Where a run of years, months or days stops short of the range that the card asks for."""
    time, asked = selection.files.column(name), plan.rules[selection.name].where.get(name)
    if asked is None or asked.months:
        return
    steps = time.distinct.values[selection.labels_used(time)]
    if time.distinct.calendar:
        length = time.period
        if length not in (times.YEAR, times.MONTH, times.DAY):
            return
    elif steps.dtype.kind not in "iu" or (np.diff(time.distinct.values) != 1).any():
        return
    for verb, label, step in (("starts", asked.first, steps[0]), ("ends", asked.last, steps[-1])):
        if label is None:
            continue
        if time.distinct.calendar:
            reached = step.startswith(conditions.as_date(label, name, time.distinct)[:length])
        else:
            reached = isinstance(label, str) or abs(step - label) < 1
        if not reached:
            yield f"{verb} at {shown(step)}, though its card says {label}"


def _holes(selection: Selection, name: str) -> Iterator[str]:
    time = selection.files.column(name)
    used = selection.labels_used(time)
    after = used[1:][
        times.holes(time.distinct.values, time.calendar)[used[1:]] & (np.diff(used) == 1)
    ]
    if after.size:
        before, then = (shown(time.distinct.values[step]) for step in (after[0] - 1, after[0]))
        yield f"has no steps between {before} and {then}, though its other steps are even"
    if not selection.files.is_table and (skipped := selection.skipped_step(name)):
        yield f"lacks {skipped}, though it has steps before and after"
