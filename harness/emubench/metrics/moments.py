"""A standard deviation from sums, right even where a series hardly varies about a large mean."""

import numpy as np

from emubench.arrays import Array

HIGH_BITS = -(1 << 27)
"""Keeps the leading 26 bits of a float64. Millions of such values add without rounding."""


def deviation(total: Array, squares_high: Array, squares_low: Array, count: Array) -> Array:
    """sqrt(sum((x - mean)^2) / n), from sum(x) and the two parts of sum(x^2).

    The sums are first moved to a float32 c near the mean, for which each subtraction is exact:
    sum((x - c)^2) = (sum(x^2) - n c^2) - 2 c (sum(x) - n c).
    """
    centre = (total / count).astype(np.float32).astype(np.float64)
    square = centre * centre
    square_high = _high_part(square)
    square_low = square - square_high
    shifted = total - count * centre
    excess = (squares_high - count * square_high) + (squares_low - count * square_low)
    variance = (excess - 2 * centre * shifted) / count - (shifted / count) ** 2
    return np.sqrt(variance.clip(0))


def add_map_moments(
    truth: Array,
    prediction: Array,
    area: Array,
    block: Array,
    year: Array,
    truth_moments: tuple[Array, ...],
    prediction_moments: tuple[Array, ...],
    squared_errors: Array,
    year_truth: Array,
    year_prediction: Array,
) -> None:
    """What the kernel of this name does, in NumPy."""
    y, x = truth.astype(np.float64), prediction.astype(np.float64)
    sides = (y, truth_moments, year_truth), (x, prediction_moments, year_prediction)
    with np.errstate(invalid="ignore"):  # the caller refuses what is not finite
        for values, (total, squares_high, squares_low), yearly in sides:
            squares = values * values
            high = _high_part(squares)
            for index in np.unique(block):
                rows = block == index
                total[index] += values[rows].sum(axis=0)
                squares_high[index] += high[rows].sum(axis=0)
                squares_low[index] += (squares[rows] - high[rows]).sum(axis=0)
            np.add.at(yearly, year, values @ area)
        np.add.at(squared_errors, block, (x - y) ** 2 @ area)


def _high_part(values: Array) -> Array:
    return (values.view(np.int64) & HIGH_BITS).view(np.float64)
