"""The form of a task's variables: that of the first file to hold each. Others must fit it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data import matching, units
from emubench.data.array_file import ArrayFile
from emubench.data.labels import Axis, Column, Surface, extent
from emubench.data.source import Source
from emubench.errors import DataError


class Standard:
    """Each variable's unit and shape, and the labels of the dimensions of those shapes."""

    def __init__(self) -> None:
        self.variables: dict[str, Variable] = {}
        self.axes: dict[str, Axis] = {}
        self.owners: dict[str, Source] = {}
        """The file from which each of `axes` comes."""
        self.surfaces: dict[tuple[str, str], Surface] = {}
        self._origins: dict[str | tuple[str, str], Path] = {}

    def fit(self, source: Source, name: str, samples: Sequence[str]) -> dict[str, Array]:
        """Hold a file's variable against the standard, and say how to reorder its dimensions.

        Raises:
            DataError: If it has other dimensions, labels or units.
        """
        dims = tuple(dim for dim in source.variables[name] if dim not in samples)
        shape = tuple(source.sizes[dim] for dim in dims)
        about = source.attribute(name, "long_name") or source.attribute(name, "standard_name")
        own = Variable(
            name, source.unit(name), " ".join(about.replace("_", " ").split()), dims, shape
        )
        known = self.variables.setdefault(name, own)
        origin = self._origins.setdefault(name, source.path)
        if sorted(known.dims) != sorted(dims):
            raise DataError(
                f"The files do not join: a sample of '{name}' is ({', '.join(known.dims)}) in "
                f"{origin}, but ({', '.join(dims)}) in {source.path}. If these are two names of "
                "one dimension, unite them with 'rename' under [options]."
            )
        if not known.unit:
            self.variables[name] = replace(known, unit=own.unit)
        elif own.unit and not same_unit(own.unit, known.unit):
            raise DataError(
                f"The files do not join: '{name}' is in {known.unit} in {origin}, but in "
                f"{own.unit} in {source.path}. Convert one of them."
            )
        orders = {dim: self._order(source, dim) for dim in dims}
        # Sample dimensions without labels are joined by position too, unless they come first.
        bare = [dim for dim in samples[1:] if dim in source.variables[name]]
        bare = [dim for dim in bare if source.axis(dim).length is not None]
        if isinstance(source, ArrayFile):
            self._fit_surfaces(source, orders | {dim: np.arange(source.sizes[dim]) for dim in bare})
        return {dim: order for dim, order in orders.items() if (np.diff(order) != 1).any()}

    def _fit_surfaces(self, source: ArrayFile, orders: Mapping[str, Array]) -> None:
        """Dimensions that are no latitude or longitude may span a curved grid."""
        dims = sorted(dim for dim in orders if source.axis(dim).kind not in ("lat", "lon"))
        for pair in combinations(dims, 2):
            if (own := source.surface(pair, self.surfaces.get(pair))) is None:
                continue
            own = own.take(*(orders[dim] for dim in pair))
            known = self.surfaces.setdefault(pair, own)
            origin = self._origins.setdefault(pair, source.path)
            if not matching.same_places(own, known):
                raise DataError(
                    f"The files do not join: the latitudes and longitudes along "
                    f"({', '.join(pair)}) in {source.path} are not those in {origin}. Put both on "
                    "one grid, in one order."
                )

    def _order(self, source: Source, dim: str) -> Array:
        self.axes.setdefault(dim, source.axis(dim))
        return order_like(dim, source, self.owners.setdefault(dim, source))


def order_like(dim: str, source: Source, other: Source) -> Array:
    """The entries of a file along a dimension, in the order of another file.

    Raises:
        DataError: If they are not the same entries.
    """
    have, want = source.axis(dim), other.axis(dim)
    if source is other:
        return np.arange(have.values.size)
    theirs, ours = source.auxiliary(dim), other.auxiliary(dim)
    places = {
        str(column.kind): name for name, column in ours.items() if column.kind in ("lat", "lon")
    }
    theirs = {n if n in ours else places.get(str(c.kind), n): c for n, c in theirs.items()}
    theirs |= {} if have.length else {dim: Column.of(have)}
    ours |= {} if want.length else {dim: Column.of(want)}
    shared = {name: column for name, column in theirs.items() if name in ours}
    if have.values.size == want.values.size:
        if not shared:
            if theirs or ours:
                source.warnings.append(
                    f"{source.label} and {other.label} share no labels along '{dim}'. They were "
                    "taken to be in one order."
                )
            return np.arange(have.values.size)
        order = matching.order_as(shared, ours, source.label, source.warnings.append, dim)
        if order is not None:
            return order
    others = "".join([f" and another '{name}'" for name in shared if name != dim][:1])
    raise DataError(
        f"The files do not join: '{dim}' has {_described(want)} in {other.path}, but "
        f"{_described(have)}{others} in {source.path}. Put both on one grid. If they are meant to "
        "differ, give the dimension another name in one of the files."
    )


def _described(axis: Axis) -> str:
    if axis.length is not None:
        return f"{axis.length} entries without labels"
    return f"{axis.values.size} labels ({f'{extent(axis)} {axis.unit}'.strip()})"


def same_unit(one: str, other: str) -> bool:
    """Whether two spellings mean the same unit."""
    try:
        return bool(np.allclose(units.conversion(one, other, label=""), (1, 0), rtol=1e-9))
    except DataError:
        return False
