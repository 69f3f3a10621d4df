"""What goes into an alignment, and what comes out."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import xarray as xr

from emubench.arrays import Array
from emubench.data.times import Warn

Read = Callable[[int, int], Array]

MEMBER = "ensemble member"
"""The dimension of a prediction's members, under a name that no task's dimension has."""


@dataclass(frozen=True)
class Given:
    """One target's predictions as they were handed in."""

    dataset: xr.Dataset
    """Where its coordinates' bounds are."""
    array: xr.DataArray
    file: str
    """Leads messages about what all the file's variables share."""
    label: str
    warn: Warn

    def with_array(self, array: xr.DataArray) -> "Given":
        """The same predictions, rearranged."""
        return replace(self, array=array)


@dataclass(frozen=True)
class Aligned:
    """A target's predictions in the order of a split."""

    read: Read
    """The samples from a start up to a stop. Members, if there are several, come second."""
    places: Callable[[], Array]
    """A number for the place in the array that each sample is read from."""


def loaded(array: xr.DataArray, first: Sequence[Hashable], last: Sequence[Hashable]) -> Array:
    """The values as (*first, member, *last). Transposing is slow until they are loaded."""
    members = [MEMBER] if MEMBER in array.dims else []
    return array.variable.compute().transpose(*first, *members, *last).values
