"""What a split's samples and cells are called, for matching prediction files to them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial

import numpy as np

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data.labels import Axis, Column, Labels, Surface
from emubench.data.tables import ROW
from emubench.errors import DataError
from emubench.tasks.readers.dataset.data import Data
from emubench.tasks.readers.dataset.options import Plan
from emubench.tasks.readers.dataset.selection import Selection
from emubench.tasks.readers.dataset.standard import Standard


def labels(selection: Selection, data: Data, plan: Plan) -> Labels:
    """The labels of a split."""
    files, standard, options = selection.files, data.standard, data.prediction_options()
    targets = [data.variables()[name] for name in plan.card.targets]
    if files.is_table:
        # A measured number that only chooses rows does not say which a row is.
        keys = columns(selection, [*plan.labels, *(n for s in files.sources for n in s.tags)])
        keys = {
            name: column
            for name, column in keys.items()
            if name in plan.options.samples or column.distinct.values.dtype.kind != "f"
        }
        others = sorted(files.names - {target.name for target in targets})
        return Labels(
            samples={ROW: files.axes[ROW].take(selection.outer)},
            auxiliary={ROW: keys},
            columns=cache(partial(columns, selection, others)),
            options=options,
        )
    used = selection.used

    def index(start: int, stop: int) -> list[Array]:
        places = selection.places(start, stop)
        return [np.searchsorted(used[dim], places[dim]) for dim in used]

    is_product = math.prod(positions.size for positions in used.values()) == selection.size
    held = {name: files.fields[name] for name in plan.card.targets if name in files.fields}
    return Labels(
        samples={dim: files.axes[dim].take(positions) for dim, positions in used.items()},
        cells=cells(standard, targets),
        index=None if is_product else index,
        auxiliary=_auxiliary(selection, standard, targets),
        surfaces=[_cut(surface, used) for surface in standard.surfaces.values()],
        scalars=_shared({name: files.scalars[name] for name in held}),
        repeated={name: set(files.dims) - set(field.dims) for name, field in held.items()},
        options=options,
    )


def cells(standard: Standard, variables: Iterable[Variable]) -> dict[str, Axis]:
    """The variables' dimensions that have labels."""
    dims = [dim for variable in variables for dim in variable.dims if dim in standard.axes]
    return {dim: standard.axes[dim] for dim in dims if standard.axes[dim].length is None}


def columns(selection: Selection, names: Iterable[str]) -> dict[str, Column]:
    """A table's columns, with a value for each sample. One that cannot be read is left out."""
    found = {}
    for name in filter(selection.files.names.__contains__, dict.fromkeys(names)):
        with suppress(DataError):
            found[name] = selection.files.column(name).take(selection.outer)
    return found


def _cut(surface: Surface, used: Mapping[str, Array]) -> Surface:
    """The part of a curved grid that a split has, where its cells are samples."""
    sizes = zip(surface.dims, surface.lat.shape, strict=True)
    return surface.take(*(used.get(dim, np.arange(size)) for dim, size in sizes))


def _shared(scalars: Mapping[str, Mapping[str, Axis]]) -> dict[str, dict[str, Axis]]:
    """Without those in which the targets differ, such as a height: one file could not give both."""
    every = [(name, axis.values[0]) for each in scalars.values() for name, axis in each.items()]
    differing = {name for name, label in every if dict(every)[name] != label}
    return {t: {n: a for n, a in each.items() if n not in differing} for t, each in scalars.items()}


def _auxiliary(
    selection: Selection, standard: Standard, targets: Sequence[Variable]
) -> dict[str, dict[str, Column]]:
    """The places, times and names along each dimension."""
    files, found = selection.files, {}
    for dim in {dim for target in targets for dim in target.dims} & standard.axes.keys():
        found[dim] = standard.owners[dim].auxiliary(dim)
        standard.owners[dim].close()
    for dim in files.dims:
        found[dim] = {
            name: each.take(selection.used[dim]) for name, each in files.auxiliary(dim).items()
        }
    secret = {target.name for target in targets}
    return {dim: {n: c for n, c in each.items() if n not in secret} for dim, each in found.items()}
