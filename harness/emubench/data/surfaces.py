"""Curved grids, whose latitudes and longitudes are stored for each cell of two dimensions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from emubench.arrays import Array
from emubench.data import axes
from emubench.data.grids import ROUNDING
from emubench.data.labels import Surface

if TYPE_CHECKING:
    import xarray as xr

Degrees = Mapping[str, list[Array]]
"""Under `lat` and `lon`, every such field over two dimensions. Ocean models store several."""


def degrees_over(dataset: xr.Dataset, dims: Sequence[Hashable]) -> Degrees:
    """The latitudes and longitudes that a dataset has over exactly these two dimensions."""
    found: dict[str, list[Array]] = {"lat": [], "lon": []}
    for name, variable in dataset.variables.items():
        over_both = variable.ndim == 2 and set(variable.dims) == set(dims)
        if over_both and variable.dtype.kind in "iuf":
            field = dataset[name].transpose(*dims)
            if (kind := axes.kind_of(field)) in found:
                found[kind].append(axes.degrees(field))
    return found


def lies_on(surface: Surface, have: Degrees, rows: Array, columns: Array) -> bool:
    """Whether these rows and columns of a file are the surface's cells, as far as it says."""
    for kind, want in (("lat", surface.lat), ("lon", surface.lon)):
        picked = [field[np.ix_(rows, columns)] for field in have[kind]]
        if picked and not any(_agree(field, want) for field in picked):
            return False
    return True


def _agree(have: Array, want: Array) -> bool:
    """A cell without a place, as some on land are, agrees with any."""
    if have.shape != want.shape:
        return False
    distance = np.abs((have - want + 180) % 360 - 180)
    return not (distance > ROUNDING).any()
