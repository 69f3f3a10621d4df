"""The compiled passes over maps. Each reads both arrays once, as (step, cell)."""

import numba
import numpy as np

from emubench.arrays import Array

STEPS_PER_TILE = 24
"""A float32 squared has 48 bits, so up to 32 squares of like size add exactly in float64."""

_HIGH_BITS = np.int64(-(1 << 27))


def high_part(values: Array) -> Array:
    """Float64 values cut to 26 bits, of which millions add without rounding."""
    return (values.view(np.int64) & _HIGH_BITS).view(np.float64)


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def add_moments(truth: Array, prediction: Array, sums: Array) -> bool:
    """Add to the rows of `sums`, and return whether every value was finite.

    The rows are: the sum and the high and low part of the sum of squares, for the truth and then
    for the prediction; last, the squared error.
    """
    steps, cells = truth.shape
    tile = np.empty((5, cells))
    for first in range(0, steps, STEPS_PER_TILE):
        tile[:] = 0
        for step in range(first, min(first + STEPS_PER_TILE, steps)):
            for cell in range(cells):
                t, p = np.float64(truth[step, cell]), np.float64(prediction[step, cell])
                tile[0, cell] += t
                tile[1, cell] += t * t
                tile[2, cell] += p
                tile[3, cell] += p * p
                tile[4, cell] += (p - t) * (p - t)
        for side in range(2):
            for cell in range(cells):
                squares = tile[2 * side + 1, cell]
                high = np.int64(np.float64(squares).view(np.int64) & _HIGH_BITS).view(np.float64)
                sums[3 * side, cell] += tile[2 * side, cell]
                sums[3 * side + 1, cell] += high
                sums[3 * side + 2, cell] += squares - high
        sums[6] += tile[4]
    return bool(np.isfinite(sums[6].sum()))


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def add_errors(truth: Array, prediction: Array, area: Array, sums: Array) -> Array:
    """Add the truth, the error and its square to the rows of `sums`.

    Returns the same three as global means, for each step.
    """
    means = np.empty((3, len(truth)))
    for step in range(len(truth)):
        level = bias = squared = 0.0
        for cell in range(len(area)):
            t = np.float64(truth[step, cell])
            error = prediction[step, cell] - t
            sums[0, cell] += t
            sums[1, cell] += error
            sums[2, cell] += error * error
            level += area[cell] * t
            bias += area[cell] * error
            squared += area[cell] * error * error
        means[0, step], means[1, step], means[2, step] = level, bias, squared
    return means
