"""The compiled loops behind the tallies. Values come as (sample, cell), and add in float64."""

import numba
import numpy as np

from emubench.arrays import Array
from emubench.metrics.moments import HIGH_BITS

_exact = numba.njit(cache=True, nogil=True)
# Free to reorder a sum, which lets the compiler use vector registers.
_reordered = numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})

_EXACT_STEPS = 24
"""A float32 squared has 48 bits, so up to 32 squares of like size add exactly in float64."""

_ROWS = 6
"""Maps read side by side. Fewer leave the loop waiting for its sums, and more for memory."""


@_exact
def count_present(present: Array, block: Array, site: Array, count: Array) -> None:
    """Count the scored values of each (block, site, cell)."""
    for sample in range(len(present)):
        count[block[sample], site[sample]] += present[sample]


@_reordered
def add_pooled(
    truth: Array,
    prediction: Array,
    sample_weight: Array,
    cell_weight: Array,
    block: Array,
    errors: Array,
    absolute_errors: Array,
    squared_errors: Array,
    truths: Array,
    squared_truths: Array,
) -> None:
    """Add weighted sums over all cells to each sample's block."""
    for sample in range(len(truth)):
        error = absolute = squared = level = squared_level = 0.0
        for cell in range(len(cell_weight)):
            weight, y = cell_weight[cell], np.float64(truth[sample, cell])
            e = prediction[sample, cell] - y
            error += weight * e
            absolute += weight * abs(e)
            squared += weight * e * e
            level += weight * y
            squared_level += weight * y * y
        into, weight = block[sample], sample_weight[sample]
        errors[into] += weight * error
        absolute_errors[into] += weight * absolute
        squared_errors[into] += weight * squared
        truths[into] += weight * level
        squared_truths[into] += weight * squared_level


@_reordered
def add_cell_errors(
    truth: Array,
    prediction: Array,
    cell_weight: Array,
    block: Array,
    site: Array,
    truths: Array,
    errors: Array,
    absolute_errors: Array,
    squared_errors: Array,
) -> tuple[Array, Array, Array]:
    """Add to sums of (block, site, cell). Returns each sample's weighted sums of y, e and e^2."""
    levels, biases, squares = np.empty(len(truth)), np.empty(len(truth)), np.empty(len(truth))
    for sample in range(len(truth)):
        into, place = block[sample], site[sample]
        level = bias = squared = 0.0
        for cell in range(len(cell_weight)):
            y = np.float64(truth[sample, cell])
            e = prediction[sample, cell] - y
            truths[into, place, cell] += y
            errors[into, place, cell] += e
            absolute_errors[into, place, cell] += abs(e)
            squared_errors[into, place, cell] += e * e
            level += cell_weight[cell] * y
            bias += cell_weight[cell] * e
            squared += cell_weight[cell] * e * e
        levels[sample], biases[sample], squares[sample] = level, bias, squared
    return levels, biases, squares


@_exact
def add_moments(
    values: Array, block: Array, site: Array, sums: Array, high: Array, low: Array
) -> None:
    """Add the values, and the two parts of their squares, to sums of (block, site, cell)."""
    squares = np.empty(values.shape[1])
    for sample in range(len(values)):
        into, place = block[sample], site[sample]
        for cell in range(len(squares)):
            value = np.float64(values[sample, cell])
            sums[into, place, cell] += value
            squares[cell] = value * value
        _move_squares(squares, high[into, place], low[into, place])


@_exact
def _move_squares(squares: Array, high: Array, low: Array) -> None:
    """Add `squares` to `high` and `low` in two parts, and leave zeros in its place."""
    for cell in range(len(squares)):
        bits = np.float64(squares[cell]).view(np.int64)
        leading = np.int64(bits & HIGH_BITS).view(np.float64)
        high[cell] += leading
        low[cell] += squares[cell] - leading
        squares[cell] = 0.0


@_reordered
def _add_maps(
    rows: int, maps: tuple[Array, Array], area: Array, sums: tuple[Array, Array, Array, Array]
) -> tuple[float, float, float]:
    """Add the first `rows` maps to each cell's sums. Returns weighted sums of y, x and e^2."""
    numba.literally(rows)  # compiled for each value, so that the inner loop unrolls
    truth, prediction = maps
    truths, truth_squares, predictions, prediction_squares = sums
    global_y = global_x = global_ee = 0.0
    for cell in range(len(area)):
        sum_y = sum_yy = sum_x = sum_xx = sum_ee = 0.0
        for row in range(rows):
            y, x = np.float64(truth[row, cell]), np.float64(prediction[row, cell])
            sum_y += y
            sum_yy += y * y
            sum_x += x
            sum_xx += x * x
            sum_ee += (x - y) * (x - y)
        truths[cell] += sum_y
        truth_squares[cell] += sum_yy
        predictions[cell] += sum_x
        prediction_squares[cell] += sum_xx
        global_y += area[cell] * sum_y
        global_x += area[cell] * sum_x
        global_ee += area[cell] * sum_ee
    return global_y, global_x, global_ee


@_exact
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
    """`add_moments` of both arrays, their pooled e^2 and their yearly sums, in one read."""
    truths, truth_high, truth_low = truth_moments
    predictions, prediction_high, prediction_low = prediction_moments
    truth_squares, prediction_squares = np.zeros(len(area)), np.zeros(len(area))
    start = waiting = 0
    while start < len(truth):
        into, last = block[start], start + _ROWS - 1
        side_by_side = (
            last < len(truth)
            and (block[start : last + 1] == into).all()
            and (year[start : last + 1] == year[start]).all()
        )
        maps = truth[start:], prediction[start:]
        sums = truths[into, 0], truth_squares, predictions[into, 0], prediction_squares
        if side_by_side:
            rows = _ROWS
            y, x, ee = _add_maps(_ROWS, maps, area, sums)
        else:
            rows = 1
            y, x, ee = _add_maps(1, maps, area, sums)
        year_truth[year[start]] += y
        year_prediction[year[start]] += x
        squared_errors[into] += ee
        start, waiting = start + rows, waiting + rows
        if waiting >= _EXACT_STEPS or start == len(truth) or block[start] != into:
            _move_squares(truth_squares, truth_high[into, 0], truth_low[into, 0])
            _move_squares(prediction_squares, prediction_high[into, 0], prediction_low[into, 0])
            waiting = 0
