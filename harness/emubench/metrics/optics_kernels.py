"""The compiled loops of the optics metric, kept apart so that loading a task imports no Numba."""

import numba
import numpy as np

from emubench.arrays import Array
from emubench.metrics.histogram import DROPPED_BITS, FIRST_BIN

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


@_compiled
def derive(q_abs: Array, q_ext: Array, q_sca: Array, ssa: Array) -> None:
    """Fill in `q_sca` and `ssa`, with extinction raised to at least absorption."""
    for i in range(q_abs.size):
        extinction = max(q_ext[i], q_abs[i])
        q_sca[i] = extinction - q_abs[i]
        ssa[i] = 1 - q_abs[i] / extinction if extinction != 0 else 0.0


@_compiled
def add_errors(
    truth: Array,
    predicted: Array,
    gate: Array,
    floor: float,
    blocks: Array,
    joint_top: float,
    error_sums: Array,
    counts: Array,
    histogram: Array,
    joint: Array,
) -> float:
    """Add the samples whose `gate` is at least `floor`, and return their largest error."""
    joint_scale, joint_last = len(joint) / joint_top, len(joint) - 1.0
    largest = 0.0
    for i in range(truth.size):
        if gate[i] < floor:
            continue
        error = abs(predicted[i] - truth[i])
        error_sums[blocks[i]] += error
        counts[blocks[i]] += 1
        largest = max(largest, error)
        place = int(np.float64(error).view(np.int64) >> DROPPED_BITS) - FIRST_BIN
        histogram[min(max(place, 0), histogram.size - 1)] += 1
        if error == error:  # NaN shows in the sums, and must not become an index.
            row = min(max(truth[i] * joint_scale, 0.0), joint_last)
            column = min(max(predicted[i] * joint_scale, 0.0), joint_last)
            joint[int(row), int(column)] += 1
    return largest
