"""The loops over columns behind `ColumnMetric`. Arrays are contiguous, (column, level)."""

import numpy as np
from numba import njit

from emubench.arrays import Array

_kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})

# Four profiles of 50 fill whole vector registers, which one does not.
_ROWS = 4


@_kernel
def add_errors(truth: Array, guess: Array, errors: Array, squared_errors: Array) -> None:
    """Add each level's errors and their squares, in float64."""
    columns, levels = truth.shape
    width = _ROWS * levels
    total, squares = np.zeros(width), np.zeros(width)
    flat_truth, flat_guess = truth.ravel(), guess.ravel()
    for start in range(0, columns * levels, width):
        wanted, got = flat_truth[start : start + width], flat_guess[start : start + width]
        for i in range(len(wanted)):
            error = np.float64(got[i]) - np.float64(wanted[i])
            total[i] += error
            squares[i] += error * error
    for i in range(width):
        errors[i % levels] += total[i]
        squared_errors[i % levels] += squares[i]


@_kernel
def add_heating_errors(
    true_down: Array,
    down: Array,
    true_up: Array,
    up: Array,
    pressure: Array,
    factor: float,
    errors: Array,
    squared_errors: Array,
) -> None:
    """Like `add_errors`, for `factor * diff(up - down) / diff(pressure)`, which is linear."""
    columns, levels = pressure.shape
    net = np.empty(levels)
    total, squares = np.zeros(levels - 1), np.zeros(levels - 1)
    for c in range(columns):
        for i in range(levels):
            upward = np.float64(up[c, i]) - np.float64(true_up[c, i])
            net[i] = upward - (np.float64(down[c, i]) - np.float64(true_down[c, i]))
        for i in range(levels - 1):
            thickness = np.float64(pressure[c, i + 1]) - np.float64(pressure[c, i])
            error = factor * (net[i + 1] - net[i]) / thickness
            total[i] += error
            squares[i] += error * error
    for i in range(levels - 1):
        errors[i] += total[i]
        squared_errors[i] += squares[i]


@_kernel
def count_violations(guess: Array, night: Array) -> tuple[int, int, int]:
    """How many values are negative, how many are positive at night, and how many lie at night."""
    columns, levels = guess.shape
    negative = lit = dark = 0
    for c in range(columns):
        positive = 0
        for i in range(levels):
            negative += guess[c, i] < 0
            positive += guess[c, i] > 0
        lit += night[c] * positive
        dark += night[c] * levels
    return negative, lit, dark
