"""A histogram of absolute errors, fine enough to give their percentiles.

Each octave has 128 equal bins, so a bin's middle is within 0.4% of all that it holds. One more bin
at each end takes what lies outside. A positive float's leading bits are its octave and its place
in it, so binning needs no logarithm.
"""

import math

import numpy as np

from emubench.arrays import Array

OCTAVE_BITS = 7
LOWEST_OCTAVE, HIGHEST_OCTAVE = -48, 32
BINS = ((HIGHEST_OCTAVE - LOWEST_OCTAVE) << OCTAVE_BITS) + 2

DROPPED_BITS = 52 - OCTAVE_BITS
"""The bits of a float64 that lie below those that choose its bin."""

FIRST_BIN = ((1023 + LOWEST_OCTAVE) << OCTAVE_BITS) - 1
"""The leading bits of the floats in bin 0."""


def bin_of(errors: Array) -> Array:
    """The bin of each value, for a flat float64 array of absolute errors."""
    places = (errors.view(np.int64) >> DROPPED_BITS) - FIRST_BIN
    return places.clip(0, BINS - 1)


def of(errors: Array) -> Array:
    """The count in each bin, for a flat float64 array of absolute errors."""
    return np.bincount(bin_of(errors), minlength=BINS)


def percentile_999(counts: Array, largest: float) -> float:
    """The middle of the bin of the smallest error that 99.9% of all do not exceed."""
    cumulative = np.cumsum(counts)
    rank = (999 * int(cumulative[-1]) + 999) // 1000  # rounded up
    place = int(np.searchsorted(cumulative, rank))
    if place == 0:
        return 0.0
    if place == BINS - 1:
        return largest
    octave, step = divmod(place - 1, 1 << OCTAVE_BITS)
    middle = math.ldexp(1 + (step + 0.5) / (1 << OCTAVE_BITS), LOWEST_OCTAVE + octave)
    return min(middle, largest)
