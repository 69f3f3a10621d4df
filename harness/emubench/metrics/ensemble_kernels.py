"""The compiled loops behind the ensemble scores. Values come as (sample, member, cell).

Every inner loop runs along the cells, so the compiler can use vector registers. Sums are float64.
"""

from functools import cache

import numba
import numpy as np

from emubench.arrays import Array

_compiled = numba.njit(cache=True, nogil=True)

_TILE = 256
"""Cells that are worked on together. With 16 members, they fit the fastest cache."""


def distances(members: Array, truth: Array) -> tuple[Array, Array]:
    """mean_ik |x_i - y_k| and sum_ij |x_i - x_j| / 2, each as (sample, cell)."""
    samples, count, cells = members.shape
    if cells < _TILE:
        members, truth = _as_one_sample(members), _as_one_sample(truth)
    errors, pairs = np.empty((2, len(members), members.shape[2]))
    _distances(members, truth, sorting_network(count), errors, pairs)
    return errors.reshape(samples, cells), pairs.reshape(samples, cells)


def pair_sums(members: Array) -> Array:
    """sum_ij |x_i - x_j| / 2, as (sample, cell)."""
    no_truth = np.empty((len(members), 0, members.shape[2]), members.dtype)
    return distances(members, no_truth)[1]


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
def _distances(members: Array, truth: Array, network: Array, errors: Array, pairs: Array) -> None:
    samples, count, cells = members.shape
    tile = np.zeros((count, _TILE), members.dtype)
    for sample in range(samples):
        for first in range(0, cells, _TILE):
            last = min(first + _TILE, cells)
            for i in range(count):
                source, row = members[sample, i, first:last], tile[i]
                for cell in range(len(source)):
                    row[cell] = source[cell]
            _mean_distance(tile, truth[sample], first, errors[sample, first:last])
            _sort(tile, network)
            _sum_gaps(tile, pairs[sample, first:last])


@_compiled
def _mean_distance(tile: Array, truth: Array, first: int, out: Array) -> None:
    for cell in range(len(out)):
        out[cell] = 0.0
    share = 1 / max(len(tile) * len(truth), 1)
    for k in range(len(truth)):
        y = truth[k, first:]
        for i in range(len(tile)):
            x = tile[i]
            for cell in range(len(out)):
                out[cell] += abs(np.float64(x[cell]) - y[cell])
    for cell in range(len(out)):
        out[cell] *= share


@_compiled
def _sort(tile: Array, network: Array) -> None:
    for step in range(len(network)):
        low, high = tile[network[step, 0]], tile[network[step, 1]]
        for cell in range(_TILE):
            a, b = low[cell], high[cell]
            low[cell] = a if a < b else b
            high[cell] = b if a < b else a


@_compiled
def _sum_gaps(ordered: Array, out: Array) -> None:
    """The gap above the i lowest of M members lies between i (M - i) pairs."""
    count = len(ordered)
    for cell in range(len(out)):
        out[cell] = 0.0
    for i in range(1, count):
        below, above, spanning = ordered[i - 1], ordered[i], float(i * (count - i))
        for cell in range(len(out)):
            out[cell] += spanning * (np.float64(above[cell]) - below[cell])


@_compiled
def mean_square_about(members: Array, centre: Array) -> Array:
    """mean_i (x_i - centre)^2, as (sample, cell)."""
    samples, count, cells = members.shape
    squares = np.zeros((samples, cells))
    for sample in range(samples):
        out, middle = squares[sample], centre[sample]
        for i in range(count):
            x = members[sample, i]
            for cell in range(cells):
                out[cell] += (np.float64(x[cell]) - middle[cell]) ** 2
        for cell in range(cells):
            out[cell] /= count
    return squares


@_compiled
def rank_weights(members: Array, truth: Array, weights: Array) -> Array:
    """The weight of the truth's members at each of the M + 1 ranks. Tied ranks share it evenly."""
    samples, count, cells = members.shape
    ranks = np.zeros(count + 1)
    below, tied = np.empty(cells, np.int32), np.empty(cells, np.int32)
    for sample in range(samples):
        for k in range(truth.shape[1]):
            y = truth[sample, k]
            for cell in range(cells):
                below[cell] = tied[cell] = 0
            for i in range(count):
                x = members[sample, i]
                for cell in range(cells):
                    below[cell] += x[cell] < y[cell]
                    tied[cell] += x[cell] == y[cell]
            for cell in range(cells):
                if tied[cell] == 0:
                    ranks[below[cell]] += weights[sample, cell]
                    continue
                for rank in range(below[cell], below[cell] + tied[cell] + 1):
                    ranks[rank] += weights[sample, cell] / (tied[cell] + 1)
    return ranks / truth.shape[1]


@_compiled
def sum_over_samples(values: Array, weights: Array) -> Array:
    """The sum of each (member, cell) over the samples, each with its weight."""
    samples, count, cells = values.shape
    sums = np.zeros((count, cells))
    for sample in range(samples):
        for i in range(count):
            x, out, weight = values[sample, i], sums[i], weights[sample]
            for cell in range(cells):
                out[cell] += weight * x[cell]
    return sums


@_compiled
def sum_over_bands(maps: Array, weights: Array, band: Array, bands: int) -> Array:
    """From (map, lat, lon) to weighted sums of (map, band, lon). `band` is that of each row."""
    count, rows, columns = maps.shape
    sums = np.zeros((count, bands, columns))
    for i in range(count):
        for row in range(rows):
            x, out, weight = maps[i, row], sums[i, band[row]], weights[row]
            for column in range(columns):
                out[column] += weight[column] * x[column]
    return sums
