"""Matching an array of predictions to the samples of a split. Coordinates outrank position."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from emubench.core.variables import Variable
from emubench.data import axes
from emubench.data.labels import Axis, Labels
from emubench.errors import SubmissionError
from emubench.scoring.predictions.aligned import MEMBER, Aligned, Given
from emubench.scoring.predictions.by_label import align_by_label
from emubench.scoring.predictions.by_map import align_maps
from emubench.tasks.reader import Split


def align(given: Given, target: Variable, split: Split, ensemble_size: int | None) -> Aligned:
    """How to read a target in the task's own order. Raises `SubmissionError` if there is no way."""
    if given.array.dtype.kind not in "iuf":
        raise SubmissionError(f"{given.label} holds {given.array.dtype} values, not real numbers.")
    labels = split.labels
    if labels is None and split.coordinates is None:
        labels = Labels(samples={"sample": Axis.positions(split.size)})
    if ensemble_size is not None:
        own = [*target.dims, *(labels.samples if labels else ())]
        sizes = [*split.shapes[target.name], split.size, *(labels.shape if labels else ())]
        given = given.with_array(_with_members(given, ensemble_size, own, sizes))
    try:
        if labels is not None:
            return align_by_label(given, target, split, labels)
        assert split.coordinates is not None
        return align_maps(given, split.coordinates)
    except SubmissionError as error:
        if MEMBER in given.array.dims or ensemble_size not in given.array.shape:
            raise
        raise SubmissionError(f"{error} If it has members, name their axis 'member'.") from None


def _with_members(given: Given, due: int, own: list[str], sizes: list[int]) -> xr.DataArray:
    """The array with its members, if it has several, in natural order along `MEMBER`."""
    array = given.array
    named = [c for name, c in array.coords.items() if c.ndim == 1 and c.dims[0] not in own]
    labels = next((c for c in named if axes.kind_of(c) == "member"), None)
    dim = labels.dims[0] if labels is not None else _member_dim(array, due, own, sizes)
    if dim is None or array.sizes[dim] == 1:
        return array
    if array.sizes[dim] != due:
        raise SubmissionError(
            f"{given.label} has {array.sizes[dim]} members, but the task takes {due}, or one."
        )
    if labels is not None:
        if np.unique(axes.as_text(labels.values)).size < due:
            raise SubmissionError(f"{given.label} names a member twice along '{labels.name}'.")
        order = axes.natural_order(labels.values)
        array = array if (np.diff(order) == 1).all() else array.isel({dim: order})
    along = [name for name, coordinate in array.coords.items() if coordinate.dims == (dim,)]
    return array.drop_vars(along).rename({dim: MEMBER})


def _member_dim(array: xr.DataArray, due: int, own: list[str], sizes: list[int]) -> Hashable | None:
    """By its name, or in an array without names by its length: then it follows the samples."""
    dims = [dim for dim in array.dims if dim not in own]
    if named := [dim for dim in dims if axes.kind_of_name(dim) == "member"]:
        return named[0]
    long = [dim for dim in array.dims if array.sizes[dim] > 1]
    fitting = [d for d in long if array.sizes[d] == due and str(d).startswith(("phony_", "dim_"))]
    if len(fitting) <= sizes.count(due):
        return None
    return next((dim for dim in fitting if dim != long[0]), fitting[0])
