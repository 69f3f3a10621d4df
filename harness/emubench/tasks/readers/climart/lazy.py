"""A split as an xarray dataset that reads only the columns that are used."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.tasks.reader import Split
from emubench.tasks.readers.climart import layout

_COLUMNS_AT_ONCE = 1024

Read = Callable[[str, int, int], Array]
"""Gives a variable's values from a first column up to a last."""


class _Columns(BackendArray):
    def __init__(self, split: Split, read: Read, name: str) -> None:
        self.shape = (split.size, *split.shapes[name])
        self.dtype = np.dtype(np.float32)
        self._split, self._read, self._name = split, read, name

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._gather)

    def _gather(self, key: tuple[Any, ...]) -> Array:
        # xarray hands over ascending indices, and undoes the sorting itself.
        chosen, within = np.arange(self.shape[0])[key[0]], (slice(None), *key[1:])
        rows = np.atleast_1d(chosen)
        shape = np.empty((0, *self.shape[1:]))[within].shape[1:]
        values = np.empty((len(rows), *shape), self.dtype)
        for span in self._split.spans(_COLUMNS_AT_ONCE):
            first, last = np.searchsorted(rows, span)
            if first < last:
                wanted = rows[first:last]
                run = self._read(self._name, int(wanted[0]), int(wanted[-1]) + 1)
                values[first:last] = run[wanted - wanted[0]][within]
        return values if chosen.ndim else values[0]


def dataset(
    split: Split, read: Read, variables: Sequence[Variable], years: Mapping[int, int]
) -> xr.Dataset:
    """Every variable along `sample`, with each sample's year and each feature's name."""
    coordinates: dict[str, Any] = {"year": ("sample", np.repeat(list(years), list(years.values())))}
    arrays = {}
    for variable in variables:
        values = indexing.LazilyIndexedArray(_Columns(split, read, variable.name))
        attributes = {"units": variable.unit, "long_name": variable.description}
        arrays[variable.name] = xr.Variable(("sample", *variable.dims), values, attributes)
        if variable.name in layout.FEATURES:
            coordinates[variable.dims[-1]] = _feature_names(variable.name)[: variable.shape[-1]]
    return xr.Dataset(arrays, coordinates)


def _feature_names(array: str) -> list[str]:
    names = []
    for name, place in layout.FEATURES[array].items():
        if isinstance(place, int):
            names.append(name)
        else:
            names += [f"{name}_{index}" for index in range(place.stop - place.start)]
    return names
