"""A split as a lazy xarray dataset, with ClimART's years and the names of its features."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.tasks.lazy_dataset import lazy_dataset
from emubench.tasks.reader import Split
from emubench.tasks.readers.climart import layout


def dataset(
    split: Split,
    read: Callable[[str, int, int], Array],
    variables: Sequence[Variable],
    years: Mapping[int, int],
) -> xr.Dataset:
    """Every variable along `sample`, with each sample's year and each feature's name."""
    coordinates: dict[str, Any] = {"year": ("sample", np.repeat(list(years), list(years.values())))}
    for variable in variables:
        if variable.name in layout.FEATURES:
            coordinates[variable.dims[-1]] = _feature_names(variable.name)[: variable.shape[-1]]
    return lazy_dataset(split, variables, read).assign_coords(coordinates)


def _feature_names(array: str) -> list[str]:
    names = []
    for name, place in layout.FEATURES[array].items():
        if isinstance(place, int):
            names.append(name)
        else:
            names += [f"{name}_{index}" for index in range(place.stop - place.start)]
    return names
