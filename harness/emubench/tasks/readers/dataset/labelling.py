"""What a split's samples and cells are called, for matching prediction files to them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data.labels import Axis, Labels, Surface
from emubench.errors import DataError
from emubench.tasks.readers.dataset.selection import Selection
from emubench.tasks.readers.dataset.standard import Standard


def labels(selection: Selection, standard: Standard, targets: Sequence[Variable]) -> Labels:
    """The labels of a split."""
    files = selection.files
    if files.is_table:
        rows = {dim: axis.take(selection.outer) for dim, axis in files.axes.items()}
        others = sorted(files.names - {target.name for target in targets})
        return Labels(samples=rows, columns=partial(columns, selection, others))
    used = selection.used

    def index(start: int, stop: int) -> list[Array]:
        places = selection.places(start, stop)
        return [np.searchsorted(used[dim], places[dim]) for dim in used]

    is_product = math.prod(positions.size for positions in used.values()) == selection.size
    return Labels(
        samples={dim: files.axes[dim].take(positions) for dim, positions in used.items()},
        cells=cells(standard, targets),
        index=None if is_product else index,
        auxiliary=_landmarks(selection, standard, targets),
        surfaces=[_cut(surface, used) for surface in standard.surfaces.values()],
    )


def cells(standard: Standard, variables: Iterable[Variable]) -> dict[str, Axis]:
    """The variables' dimensions that have labels."""
    dims = [dim for variable in variables for dim in variable.dims if dim in standard.axes]
    return {dim: standard.axes[dim] for dim in dims if standard.axes[dim].length is None}


def columns(selection: Selection, names: Iterable[str]) -> dict[str, Axis]:
    """A table's columns, with a value for each sample. One that cannot be read is left out."""
    places, found = selection.places(0, selection.size), {}
    for name in names:
        with suppress(DataError):
            column = selection.files.read_column(name)
            found[name] = column.axis.take(column.at(places))
    return found


def _cut(surface: Surface, used: Mapping[str, Array]) -> Surface:
    """The part of a curved grid that a split has, where its cells are samples."""
    sizes = zip(surface.dims, surface.lat.shape, strict=True)
    return surface.take(*(used.get(dim, np.arange(size)) for dim, size in sizes))


def _landmarks(
    selection: Selection, standard: Standard, targets: Sequence[Variable]
) -> dict[str, dict[str, Axis]]:
    """The places, times and names along each dimension that has no labels of its own."""
    files, found = selection.files, {}
    for dim in {dim for target in targets for dim in target.dims} & standard.axes.keys():
        if standard.axes[dim].length is not None:
            found[dim] = standard.owners[dim].landmarks(dim)
            standard.owners[dim].close()
    for dim in (dim for dim in files.dims if files.axes[dim].length is not None):
        holders = [source for source in files.sources if dim in source.sizes]
        source = max(holders, key=lambda each: len(each.variables))
        marks, used = source.landmarks(dim), selection.used[dim]
        found[dim] = {}
        for name, axis in marks.items():
            if source.sizes[dim] == files.sizes[dim]:
                found[dim][name] = axis.take(used)
                continue
            with suppress(DataError):
                column = files.read_column(name)
                found[dim][name] = column.axis.take(column.at({dim: used}))
        source.close()
    return {dim: marks for dim, marks in found.items() if marks}
