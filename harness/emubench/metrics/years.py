"""Dividing a split's steps into years. Twelve months are counted from the start of each run."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from emubench.arrays import Array
from emubench.data.labels import Coordinates

MONTHS = 12


def whole_years(where: Coordinates) -> tuple[Array, Array]:
    """The running number of each sample's year, and the calendar year in which each one starts.

    Every year has every season, even in a split that starts in February. Months left over join
    the year before them.
    """
    if where.month is None:
        return np.arange(where.year.size), where.year
    starts = np.zeros(where.year.size, bool)
    for first, stop in _runs(where):
        last_start = max(stop - MONTHS, first)
        starts[first : last_start + 1 : MONTHS] = True
    return np.cumsum(starts) - 1, where.year[starts]


def full_year_starts(where: Coordinates) -> Array:
    """The first sample of each stretch of exactly twelve months. Months left over are in none."""
    starts = [np.arange(first, stop - MONTHS + 1, MONTHS) for first, stop in _runs(where)]
    return np.concatenate(starts)


def _runs(where: Coordinates) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of consecutive months of one experiment."""
    assert where.month is not None
    step = MONTHS * where.year + where.month
    breaks = (np.diff(step) != 1) | (where.experiment[1:] != where.experiment[:-1])
    return pairwise([0, *(np.flatnonzero(breaks) + 1).tolist(), step.size])
