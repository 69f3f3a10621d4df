"""Files that hold the same part of a variable: copies that agree, or a fault."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from emubench.data.labels import Axis
from emubench.errors import DataError
from emubench.tasks.readers.dataset.conditions import shown
from emubench.tasks.readers.dataset.field import Field, Piece, box, read_fields

_VALUES_AT_ONCE = 2**21


def without_copies(field: Field, axes: Mapping[str, Axis], *, is_target: bool) -> Field:
    """The field with one piece for each part. Many files repeat an area, a mask or a forcing.

    Raises:
        DataError: If two files overlap in part, differ where they overlap, or repeat a target.
    """
    if len(field.pieces) == 1:
        return field
    # Along a dimension that every file spans, one position tells as much as all.
    cut = [
        dim
        for dim in field.dims
        if any(piece.placements[dim].size < axes[dim].values.size for piece in field.pieces)
    ]
    holder = np.full([axes[dim].values.size for dim in cut], -1, np.int32)
    kept: list[Piece] = []
    for piece in field.pieces:
        earlier = holder[box(piece, cut)]
        if (index := int(earlier.max())) < 0:
            holder[box(piece, cut)] = len(kept)
            kept.append(piece)
        elif is_target or (earlier != index).any() or not _agree(field, kept[index], piece):
            raise DataError(_overlap(field, kept[index], piece, axes))
    return replace(field, pieces=kept)


def _agree(field: Field, first: Piece, second: Piece) -> bool:
    """Whether the first piece has all the values of the second."""
    shape = [placement.size for placement in second.placements.values()]
    size, step = math.prod(shape), max(_VALUES_AT_ONCE // math.prod(field.cells.values()), 1)
    for start in range(0, size, step):
        samples = np.arange(start, min(start + step, size))
        entries = np.unravel_index(samples, shape) if shape else ()
        pairs = zip(second.placements.items(), entries, strict=True)
        places = {dim: placement.positions[own] for (dim, placement), own in pairs} or {"": samples}
        one, other = (
            read_fields([replace(field, pieces=[piece])], places)[field.name]
            for piece in (first, second)
        )
        if not np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True):
            return False
    return True


def _overlap(field: Field, first: Piece, second: Piece, axes: Mapping[str, Axis]) -> str:
    labels = []
    for dim in field.dims:
        shared = np.intersect1d(first.placements[dim].positions, second.placements[dim].positions)
        labels.append(f"{dim} = {shown(axes[dim].values[shared[0]])}")
    return (
        f"The files do not join: {first.source.path} and {second.source.path} both hold "
        f"'{field.name}'{' at ' if labels else ''}{', '.join(labels)}. Leave one out of 'files'. "
        "If they are different scenarios or members, add the coordinate or attribute that says so "
        "to 'samples', or take it from their names, as in files = \"tas_{scenario}.nc\"."
    )
