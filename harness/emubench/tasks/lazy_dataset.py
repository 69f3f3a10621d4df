"""A split as an xarray dataset that reads only the samples that are used."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.tasks.reader import Split

_VALUES_AT_ONCE = 2**21


def lazy_dataset(
    split: Split, variables: Sequence[Variable], read: Callable[[str, int, int], Array]
) -> xr.Dataset:
    """What `Split.to_xarray` returns, for data that may not fit in memory.

    The split's `labels`, if it has any, become the coordinates. Dates are ISO text.

    Args:
        split: Gives the size, the shapes and the labels.
        variables: The inputs and the targets.
        read: Gives a named variable's values from a first sample up to a last.
    """
    arrays = {}
    for variable in variables:
        values = indexing.LazilyIndexedArray(_Samples(split, read, variable.name))
        attributes = {"units": variable.unit, "long_name": variable.description}
        arrays[variable.name] = xr.Variable(("sample", *variable.dims), values, attributes)
    coordinates: dict[str, Any] = {}
    if labels := split.labels:
        coordinates = {name: axis.values for name, axis in labels.cells.items()}
        places = labels.locate(0, split.size)
        for (name, axis), place in zip(labels.samples.items(), places, strict=True):
            coordinates[name] = "sample", axis.values[place]
    return xr.Dataset(arrays, {k: v for k, v in coordinates.items() if k not in arrays})


class _Samples(BackendArray):
    def __init__(self, split: Split, read: Callable[[str, int, int], Array], name: str) -> None:
        self.shape = (split.size, *split.shapes[name])
        self.dtype = np.dtype(np.float32)
        self._split, self._read, self._name = split, read, name

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._gather)

    def _gather(self, key: tuple[Any, ...]) -> Array:
        # xarray hands over ascending indices, and undoes the sorting itself.
        chosen, within = np.arange(self.shape[0])[key[0]], key[1:]
        rows = np.atleast_1d(chosen)
        one_sample = np.empty((1, *self.shape[1:]), self.dtype)
        values = np.empty((len(rows), *_outer(one_sample, within).shape[1:]), self.dtype)
        for span in self._split.spans(max(_VALUES_AT_ONCE // one_sample.size, 1)):
            first, last = np.searchsorted(rows, span)
            if first < last:
                wanted = rows[first:last]
                run = self._read(self._name, int(wanted[0]), int(wanted[-1]) + 1)
                values[first:last] = _outer(run[wanted - wanted[0]], within)
        return values if chosen.ndim else values[0]


def _outer(values: Array, key: tuple[Any, ...]) -> Array:
    """Index each axis after the first by itself, which NumPy does not do for a mixed key."""
    for axis, pick in reversed(list(enumerate(key, 1))):
        values = values[(*[slice(None)] * axis, pick)]
    return values
