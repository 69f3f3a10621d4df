"""The form of a task's variables: that of the first file to hold each. Others must fit it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data import units
from emubench.data.labels import Axis, Surface
from emubench.data.surfaces import lies_on
from emubench.errors import DataError
from emubench.tasks.readers.dataset import joining
from emubench.tasks.readers.dataset.source import Source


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
        own = Variable(name, source.unit(name), source.description(name), dims, shape)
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
        self._fit_surfaces(source, orders | {dim: np.arange(source.sizes[dim]) for dim in bare})
        return {dim: order for dim, order in orders.items() if (np.diff(order) != 1).any()}

    def _fit_surfaces(self, source: Source, orders: Mapping[str, Array]) -> None:
        """Dimensions that are no latitude or longitude may span a curved grid."""
        dims = sorted(dim for dim in orders if source.axis(dim).kind not in ("lat", "lon"))
        for pair in combinations(dims, 2):
            have, picks = source.degrees_over(pair), [orders[dim] for dim in pair]
            if pair in self.surfaces:
                if not lies_on(self.surfaces[pair], have, *picks):
                    raise DataError(
                        f"The files do not join: the latitudes and longitudes along "
                        f"({', '.join(pair)}) in {source.path} are not those in "
                        f"{self._origins[pair]}. Put both on one grid, in one order."
                    )
            elif have["lat"] and have["lon"]:
                self.surfaces[pair] = Surface(pair, have["lat"][0], have["lon"][0]).take(*picks)
                self._origins[pair] = source.path

    def _order(self, source: Source, dim: str) -> Array:
        have = source.axis(dim)
        want, owner = self.axes.setdefault(dim, have), self.owners.setdefault(dim, source)
        by_position = have.length is not None or want.length is not None
        if by_position and have.values.size == want.values.size:
            require_same_landmarks(dim, source, owner)
            return np.arange(have.values.size)
        if by_position or (order := joining.order_as(have, want)) is None:
            raise DataError(
                f"The files do not join: '{dim}' has {joining.describe(want)} in {owner.path}, but "
                f"{joining.describe(have)} in {source.path}. Put both on one grid. If they are "
                "meant to differ, give the dimension another name in one of the files."
            )
        return order


def require_same_landmarks(dim: str, source: Source, other: Source) -> None:
    """Refuse to join two files by position where their places, times or names differ."""
    if source is other:
        return
    theirs = other.landmarks(dim)
    for name, axis in source.landmarks(dim).items():
        order = joining.order_as(axis, theirs[name]) if name in theirs else np.arange(0)
        if order is None or (np.diff(order) != 1).any():
            raise DataError(
                f"The files do not join: '{name}' differs along '{dim}' between {other.path} and "
                f"{source.path}, and '{dim}' has no coordinate to match them by. Give it one, or "
                "put both files in one order."
            )


def same_unit(one: str, other: str) -> bool:
    """Whether two spellings mean the same unit."""
    try:
        return bool(np.allclose(units.conversion(one, other, label=""), (1, 0), rtol=1e-9))
    except DataError:
        return False
