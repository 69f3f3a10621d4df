"""A split of maps as an xarray dataset."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from emubench.arrays import Array, Arrays
from emubench.data.labels import Coordinates
from emubench.errors import DataError
from emubench.tasks.readers.maps.field import Field
from emubench.tasks.readers.maps.layout import Layout

if TYPE_CHECKING:
    import xarray as xr


def as_dataset(layout: Layout, where: Coordinates, values: Arrays) -> xr.Dataset:
    """Label inputs of (sample, ...) and targets of (sample, member, ...)."""
    import xarray as xr

    members = values[layout.targets[0].name].shape[1]
    per_sample = {"experiment": where.experiment, "year": where.year, "month": where.month}
    coords: dict[str, Any] = {"lat": where.lat, "lon": where.lon, "member": np.arange(members)}
    coords |= {name: ("sample", each) for name, each in per_sample.items() if each is not None}
    if where.area is not None:
        coords["area"] = (("lat", "lon"), where.cell_weights)
    variables = {}
    for variable in (*layout.inputs, *layout.targets):
        if variable.name not in per_sample:
            leading = ("sample", "member") if variable in layout.targets else ("sample",)
            attrs = {"units": variable.unit, "long_name": variable.description}
            variables[variable.name] = ((*leading, *variable.dims), values[variable.name], attrs)
    return xr.Dataset(variables, coords)


def require_finite(values: Array, field: Field | None, steps: Array) -> None:
    """Refuse NaN and infinity in an input that was read from a field."""
    bad = (~np.isfinite(values)).reshape(len(values), -1).sum(axis=1)
    if field and bad.any():
        raise DataError(
            f"{field.label} has {bad.sum():,} NaN or infinite value(s), in "
            f"{field.describe(steps[bad > 0])}. Fill them in, or change the task card's years."
        )
