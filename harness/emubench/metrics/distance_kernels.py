"""The sums of distances behind the CRPS. Values come as (sample, member, cell).

The distances between M members follow from their order, so they cost a sort and not M^2 steps.
Sorting is exact in float32, and all else is float64. Every inner loop runs along the cells, so
the compiler can use vector registers.
"""

from functools import cache

import numba
import numpy as np

from emubench.arrays import Array

_compiled = numba.njit(cache=True, nogil=True)
# Free to reorder a sum, which lets the compiler use vector registers.
_reordered = numba.njit(cache=True, nogil=True, fastmath={"reassoc"})

_TILE = 256
"""Cells that are sorted together. With 16 members, they fit the fastest cache."""

_MEMBERS, _TRUTHS = 4, 3
"""Members of the prediction and of the truth that are compared in registers."""


def distances(
    members: Array, truth: Array, sample_weight: Array, cell_weight: Array
) -> tuple[Array, Array]:
    """Three terms: sum_ik |x_i - y_k|, sum_ij |x_i - x_j| / 2 and sum_jk |y_j - y_k| / 2.

    Returns their weighted sums over the cells, as (term, sample), and over the samples, as
    (term, cell). Each is weighted only along the axis that is summed.
    """
    samples, count, cells = members.shape
    networks = sorting_network(_couples(count)), sorting_network(_couples(truth.shape[1]))
    if cells >= _TILE:
        return _distances(members, truth, *networks, sample_weight, cell_weight)
    joined = _as_one_sample(members), _as_one_sample(truth)
    _, terms = _distances(*joined, *networks, np.ones(1), np.ones(samples * cells))
    terms = terms.reshape(3, samples, cells)
    return terms @ cell_weight, sample_weight @ terms


@cache
def sorting_network(count: int) -> Array:
    """The pairs of places that, put in order one after another, sort any `count` values.

    This is Batcher's merge exchange (Knuth, TAOCP 5.2.2, algorithm M). It has about
    count log2(count)^2 / 4 pairs. They do not depend on the values, so many cells sort at once.
    """
    pairs = [np.empty((0, 2), np.int64)]
    powers = [1 << bit for bit in reversed(range((count - 1).bit_length()))]
    for p in powers:
        for gap, bit in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            low = np.arange(count - gap)
            low = low[(low & p) == bit]
            pairs.append(np.column_stack([low, low + gap]))
    return np.concatenate(pairs)


def _as_one_sample(values: Array) -> Array:
    """Samples with few cells, laid end to end so that the loops along the cells are long."""
    samples, count, cells = values.shape
    return np.ascontiguousarray(values.transpose(1, 0, 2)).reshape(1, count, samples * cells)


@_compiled
def _couples(count: int) -> int:
    """Members are sorted two to a place, which saves writes. A network needs two places."""
    return max((count + 1) // 2, 2)


@_compiled
def _distances(
    members: Array,
    truth: Array,
    network: Array,
    truth_network: Array,
    sample_weight: Array,
    cell_weight: Array,
) -> tuple[Array, Array]:
    samples, count, cells = members.shape
    tile = np.zeros((2 * _couples(count), _TILE), members.dtype)
    truth_tile = np.zeros((2 * _couples(truth.shape[1]), _TILE), truth.dtype)
    terms, by_sample, by_cell = np.zeros((3, cells)), np.zeros((3, samples)), np.zeros((3, cells))
    for sample in range(samples):
        _add_errors(members[sample], truth[sample], terms[0])
        _add_pairs(members[sample], tile, network, terms[1])
        _add_pairs(truth[sample], truth_tile, truth_network, terms[2])
        for term in range(3):
            weight = sample_weight[sample]
            by_sample[term, sample] = _drain(terms[term], cell_weight, weight, by_cell[term])
    return by_sample, by_cell


@_reordered
def _drain(values: Array, cell_weight: Array, sample_weight: float, by_cell: Array) -> float:
    """Add one sample's values to `by_cell`, leave zeros, and return their weighted sum."""
    total = 0.0
    for cell in range(len(values)):
        total += cell_weight[cell] * values[cell]
        by_cell[cell] += sample_weight * values[cell]
        values[cell] = 0.0
    return total


@_compiled
def _add_errors(x: Array, y: Array, out: Array) -> None:
    """Add |x_i - y_k| for all rows, in the largest blocks that fit."""
    x_in_blocks, y_in_blocks = len(x) - len(x) % _MEMBERS, len(y) - len(y) % _TRUTHS
    for i in range(0, x_in_blocks, _MEMBERS):
        for k in range(0, y_in_blocks, _TRUTHS):
            _add_block(_MEMBERS, _TRUTHS, x[i:], y[k:], out)
        for k in range(y_in_blocks, len(y)):
            _add_block(_MEMBERS, 1, x[i:], y[k:], out)
    for i in range(x_in_blocks, len(x)):
        for k in range(len(y)):
            _add_block(1, 1, x[i:], y[k:], out)


@_compiled
def _add_block(members: int, truths: int, x: Array, y: Array, out: Array) -> None:
    """Add |x_i - y_k| for the first `members` rows of x and the first `truths` rows of y."""
    numba.literally(members)  # compiled for each value, so that the inner loops unroll
    numba.literally(truths)
    for cell in range(len(out)):
        total = out[cell]
        for i in range(members):
            for k in range(truths):
                total += abs(np.float64(x[i, cell]) - y[k, cell])
        out[cell] = total


@_compiled
def _add_pairs(x: Array, tile: Array, network: Array, out: Array) -> None:
    """Add sum_ij |x_i - x_j| / 2.

    For x in rising order, that is the sum over i < M / 2 of (M - 1 - 2 i) (x_(M-1-i) - x_i).
    """
    count = len(x)
    if count == 1:
        return
    for first in range(0, len(out), _TILE):
        _load(x, first, tile)
        _sort(tile, network)
        part = out[first : first + _TILE]
        for low in range(count // 2):
            high = count - 1 - low
            times = float(high - low)
            for cell in range(len(part)):
                part[cell] += times * (np.float64(tile[high, cell]) - tile[low, cell])


@_compiled
def _load(x: Array, first: int, tile: Array) -> None:
    """Copy the cells from `first` on. Spare rows get infinity, which sorts last."""
    for i in range(len(x)):
        source = x[i, first : first + _TILE]
        for cell in range(len(source)):
            tile[i, cell] = source[cell]
    for i in range(len(x), len(tile)):
        for cell in range(_TILE):
            tile[i, cell] = np.inf


@_compiled
def _sort(x: Array, network: Array) -> None:
    """Sort the rows. Each step puts the four values of two places in order."""
    for step in range(len(network)):
        low, high = 2 * network[step, 0], 2 * network[step, 1]
        for cell in range(_TILE):
            a, b = _ordered(x[low, cell], x[low + 1, cell])
            c, d = _ordered(x[high, cell], x[high + 1, cell])
            x[low, cell], c = _ordered(a, c)
            b, x[high + 1, cell] = _ordered(b, d)
            x[low + 1, cell], x[high, cell] = _ordered(b, c)


@_compiled
def _ordered(a: float, b: float) -> tuple[float, float]:
    return (a if a < b else b), (a if a > b else b)
