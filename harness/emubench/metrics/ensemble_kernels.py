"""The compiled loops behind the ensemble tallies, but for the distances of the CRPS.

Values come as (sample, member, cell). Every inner loop runs along the cells, so the compiler can
use vector registers. Sums are float64.
"""

import numba
import numpy as np

from emubench.arrays import Array

_compiled = numba.njit(cache=True, nogil=True)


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
