"""The card's `area`, as weights of samples and of cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from emubench.arrays import Array
from emubench.data.array_file import ArrayFile
from emubench.errors import DataError
from emubench.tasks.readers.dataset.field import Field, Places, read_fields
from emubench.tasks.readers.dataset.selection import ReadAhead, Selection

Weights = tuple[dict[str, Array], Callable[[int, int], Array] | None]
"""Those of each target's cells, and what gives those of a range of samples."""

_KEPT_IN_MEMORY = 2**22


def area_weights(area: str | None, selection: Selection, targets: Sequence[Field]) -> Weights:
    """A target that lacks the area's dimensions, such as a global mean, has equal weights.

    Raises:
        DataError: If the area is not in the data, is negative, or fits no target.
    """
    if area is None:
        return {}, None
    if area == "latitude":
        return _true_areas(selection, targets)
    field = selection.files.field(area)
    if not field.cells:
        return {}, _sample_weights(field, selection)
    return _cell_weights(field, selection, targets), None


def _true_areas(selection: Selection, targets: Sequence[Field]) -> Weights:
    cells: dict[str, Array] = {}
    along_samples: dict[str, Array] = {}
    for target in targets:
        piece = target.pieces[0]
        source = piece.source
        if not isinstance(source, ArrayFile):
            break
        factors = source.area_factors(source.variables[target.name])
        source.close()
        for dim, factor in factors.items():
            if dim in target.cells:
                shape = [size if each == dim else 1 for each, size in target.cells.items()]
                ordered = factor[piece.orders.get(dim, slice(None))].reshape(shape)
                cells[target.name] = cells.get(target.name, 1.0) * ordered
            elif factor.size < selection.files.sizes[dim]:
                raise DataError(
                    f"{source.path} has only a part of '{dim}'. Give the cells' areas as a "
                    "variable, and name that as 'area'."
                )
            else:
                along_samples[dim] = factor[np.argsort(piece.placements[dim].positions)]
    kinds = {axis.kind for axis in selection.files.axes.values()}
    has_no_space = kinds <= {"time", "member", "experiment"} and not any(t.cells for t in targets)
    if not cells and not along_samples and not has_no_space:
        raise DataError(
            f'{selection.files.folder}: area = "latitude" needs a target on a grid of latitudes in '
            "degrees. For scattered cells, a curved grid or a table, name a variable of weights as "
            "'area', or leave it out."
        )

    def of_samples(start: int, stop: int) -> Array:
        places = selection.places(start, stop)
        return np.prod([factor[places[dim]] for dim, factor in along_samples.items()], axis=0)

    return cells, of_samples if along_samples else None


def _sample_weights(field: Field, selection: Selection) -> Callable[[int, int], Array]:
    selection.require(field)
    sizes = [selection.files.sizes[dim] for dim in field.dims]
    if not sizes:
        raise DataError(f"The area '{field.name}' is a single number. Leave 'area' out.")
    if selection.files.is_table or np.prod(sizes) > _KEPT_IN_MEMORY or len(field.pieces) > 1:
        read = ReadAhead([field], selection, np.float64)
        return lambda start, stop: _usable(field, read(start, stop)[field.name])
    every = dict(zip(field.dims, np.indices(sizes).reshape(len(sizes), -1), strict=True))
    weights = _read(field, every).reshape(sizes)

    def of_samples(start: int, stop: int) -> Array:
        places = selection.places(start, stop)
        return weights[tuple(places[dim] for dim in field.dims)]

    return of_samples


def _cell_weights(field: Field, selection: Selection, targets: Sequence[Field]) -> dict[str, Array]:
    """An area is summed over those of its dimensions that a target lacks."""
    selection.require(field)
    # Joining files often gives a fixed field a time axis.
    area = _read(field, selection.places(0, 1))[0]
    step = max(_KEPT_IN_MEMORY // area.size, 1)
    for start in range(0, selection.size if field.dims else 0, step):
        places = selection.places(start, min(start + step, selection.size))
        if (differs := ~np.isclose(_read(field, places), area, rtol=1e-6, atol=0)).any():
            raise DataError(
                f"The area '{field.name}' varies both between samples and within them, first at "
                f"{selection.describe(places, int(np.argwhere(differs)[0, 0]))}. Give one that "
                "does only one of the two, or add its dimensions to 'samples'. For a mask that "
                "moves, store NaN in the truth."
            )
    weights = {}
    for target in targets:
        shared = [dim for dim in field.cells if dim in target.cells]
        if shared:
            others = tuple(axis for axis, dim in enumerate(field.cells) if dim not in shared)
            order = [shared.index(dim) for dim in target.cells if dim in shared]
            shape = [size if dim in shared else 1 for dim, size in target.cells.items()]
            weights[target.name] = area.sum(axis=others).transpose(order).reshape(shape)
    if not weights or not area.any():
        raise DataError(
            f"The area '{field.name}', along ({', '.join(field.cells)}), gives no target any "
            "weight. Name one on the targets' dimensions, or leave 'area' out."
        )
    return weights


def _read(field: Field, places: Places) -> Array:
    return _usable(field, read_fields([field], places, np.float64)[field.name])


def _usable(field: Field, values: Array) -> Array:
    """A missing area, as an ocean's is on land, weighs nothing."""
    if (values < 0).any() or np.isinf(values).any():
        raise DataError(
            f"{field.pieces[0].source.path}: the area '{field.name}' has negative or infinite "
            "values. Correct them, or list their code in 'missing_values' under [options]."
        )
    return np.nan_to_num(values)
