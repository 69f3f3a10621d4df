"""The compiled passes over maps. Each reads both arrays once, as (step, cell)."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from emubench.arrays import Array

_STEPS_AT_ONCE = 12
"""A float32 squared has 48 bits, so up to 32 squares of like size add exactly in float64."""

_WIDTH = 16
"""The float32 values in a cache line."""

_HIGH_BITS = -(1 << 27)


def high_part(values: Array) -> Array:
    """Float64 values cut to 26 bits, of which millions add without rounding."""
    return (values.view(np.int64) & _HIGH_BITS).view(np.float64)


def _cells_adder(width: int, unrolled: int | None = None) -> Any:
    """The monthly inner loop over `width` neighbouring cells, spelled out as vector instructions.

    Numba cannot prefetch, and with two dozen rows in flight the processor does not manage on its
    own: written as a plain loop, the whole pass takes about half as long again. `unrolled` fixes
    the number of steps, which gains as much.
    """
    single, double, bits = (
        ir.VectorType(kind, width) for kind in (ir.FloatType(), ir.DoubleType(), ir.IntType(64))
    )
    word, byte_pointer = ir.IntType(32), cgutils.voidptr_t

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        *arrays, cell = arguments
        truth, prediction, area, sums, lanes = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arrays, strict=False)
        )
        steps, cells = cgutils.unpack_tuple(builder, truth.shape)
        prefetch = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [byte_pointer, word, word, word]),
            "llvm.prefetch.p0",
        )

        def at(array: Any, row: Any, kind: Any) -> Any:
            place = builder.gep(array.data, [builder.add(builder.mul(row, cells), cell)])
            return builder.bitcast(place, kind.as_pointer())

        def times(a: Any, b: Any) -> Any:
            return builder.fmul(a, b, flags=["contract"])

        def add(place: Any, value: Any) -> None:
            total = builder.fadd(builder.load(place, align=8), value, flags=["contract"])
            builder.store(total, place, align=8)

        totals = [cgutils.alloca_once_value(builder, double(None)) for _ in range(5)]

        def add_step(step: Any) -> None:
            values = []
            for array in (truth, prediction):
                next_year = at(array, builder.add(step, steps), byte_pointer.pointee)
                builder.call(prefetch, [next_year, word(0), word(2), word(1)])  # read, L2, data
                stored = builder.load(at(array, step, single), align=4)
                values.append(builder.fpext(stored, double))
            t, p = values
            error = builder.fsub(p, t)
            terms = (t, times(t, t), p, times(p, p), times(error, error))
            for total, term in zip(totals, terms, strict=True):
                add(total, term)

        if unrolled:
            for index in range(unrolled):
                add_step(cell.type(index))
        else:
            with cgutils.for_range(builder, steps) as loop:
                add_step(loop.index)

        *moments, squared_error = (builder.load(total) for total in totals)
        weight = builder.load(at(area, cell.type(0), double), align=8)
        rows = []
        for side, (total, squares) in enumerate((moments[:2], moments[2:])):
            cut = builder.and_(builder.bitcast(squares, bits), bits([_HIGH_BITS] * width))
            high = builder.bitcast(cut, double)
            rows += [total, high, builder.fsub(squares, high)]
            lane = builder.gep(lanes.data, [cell.type(side * _WIDTH)])
            add(builder.bitcast(lane, double.as_pointer()), times(weight, total))
        for row, value in enumerate([*rows, squared_error]):
            add(at(sums, cell.type(row), double), value)

    def typed(
        context: Any, truth: Any, prediction: Any, area: Any, sums: Any, lanes: Any, cell: Any
    ) -> Any:
        if all(array.layout == "C" for array in (truth, prediction, area, sums, lanes)) and (
            truth.dtype == prediction.dtype == numba.float32
        ):
            return numba.void(truth, prediction, area, sums, lanes, numba.intp), generate
        return None

    return intrinsic(typed)


_add_year = _cells_adder(_WIDTH, unrolled=_STEPS_AT_ONCE)
_add_cells, _add_cell = _cells_adder(_WIDTH), _cells_adder(1)


@numba.njit(cache=True, nogil=True)
def add_moments(
    truth: Array,
    prediction: Array,
    block: Array,
    year: Array,
    area: Array,
    sums: Array,
    series: Array,
) -> bool:
    """Add each step to `sums[block]` and `series[:, year]`. Returns False at a NaN or infinity.

    The rows of a block's sums are: the sum and the high and low part of the sum of squares, for
    the truth and then for the prediction; last, the squared error.
    """
    steps, cells = truth.shape
    whole = cells - cells % _WIDTH
    start = 0
    while start < steps:
        stop = start + 1
        while stop < min(steps, start + _STEPS_AT_ONCE) and (
            year[stop] == year[start] and block[stop] == block[start]
        ):
            stop += 1
        t, p, into = truth[start:stop], prediction[start:stop], sums[block[start]]
        lanes = np.zeros((2, _WIDTH))
        for cell in range(0, whole, _WIDTH):
            if len(t) == _STEPS_AT_ONCE:
                _add_year(t, p, area, into, lanes, cell)
            else:
                _add_cells(t, p, area, into, lanes, cell)
        for cell in range(whole, cells):
            _add_cell(t, p, area, into, lanes, cell)
        if not np.isfinite(lanes.sum()):
            return False
        for side in range(2):
            series[side, year[start]] += lanes[side].sum()
        start = stop
    return True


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
