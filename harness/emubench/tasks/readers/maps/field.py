"""One variable of one experiment, read by step, in the task's unit and on the task's grid."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from emubench.arrays import Array
from emubench.core import grids
from emubench.core.bad_values import bad_values
from emubench.core.containers import reading
from emubench.core.units import conversion
from emubench.core.variables import Variable
from emubench.errors import DataError
from emubench.tasks.readers.maps.rules import describe_steps

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Source:
    """The part of a file or store that holds one experiment's inputs or targets."""

    dataset: xr.Dataset
    path: Path
    experiment: str

    def find(self, variable: Variable) -> xr.DataArray:
        """The variable as it is stored."""
        return grids.find_variable(self.dataset, variable, label=str(self.path))

    def grid(self, variable: Variable) -> tuple[Array, Array]:
        """The latitudes and longitudes of a variable."""
        return grids.read_grid(self.find(variable), label=f"{self.path}: '{variable.name}'")


@dataclass(frozen=True)
class Convention:
    """What a layout means by a variable that states no unit."""

    unit: str
    peak: tuple[float, float]
    """The range, in the task's unit, outside which the largest magnitude betrays another unit."""
    otherwise: str
    """The unit that such values are likely to be in."""


class Field:
    """A lazy array with the axes (time, member, lat, lon), whichever of them the file has."""

    def __init__(
        self,
        source: Source,
        variable: Variable,
        grid: tuple[Array, Array],
        steps_per_year: int,
        *,
        is_target: bool,
        convention: Convention | None = None,
    ) -> None:
        self.path = source.path
        self.label = f"{source.path}: '{variable.name}' of {source.experiment}"
        self._steps_per_year = steps_per_year
        self.never_zero = is_target and convention is not None and not variable.anomaly
        """Whether a map of zeros can only have been blanked out."""
        array = source.find(variable)
        if array.dtype.kind not in "iuf":
            raise DataError(f"{self.label} does not hold numbers.")

        stated = str(array.attrs.get("units", array.attrs.get("unit", ""))).strip()
        self._convention = None if stated else convention
        unit = stated or (convention.unit if convention else variable.unit)
        self._scale, self._offset = conversion(
            unit, variable.unit, anomaly=variable.anomaly, label=self.label
        )

        time = grids.find_axis(array, "time")
        if time is None:
            raise DataError(f"{self.label} has no time coordinate. Add one named 'time'.")
        self.steps, self._positions = self._sorted_steps(time)
        axes = {time.dims[0]: "time"}

        self._shape = (grid[0].size, grid[1].size) if variable.dims else ()
        if variable.dims and (is_target or array.size > time.size):
            # Forcings come regridded from elsewhere, and sit a fraction of a cell off the targets.
            half_cell = min(np.diff(axis).min(initial=180) for axis in grid) / 2
            tolerance = 2 * grids.ROUNDING if is_target else half_cell
            array = grids.align_grid(array, *grid, tolerance=tolerance, label=self.label)
            axes |= {"lat": "lat", "lon": "lon"}

        self._members = np.zeros(1, np.int64)
        member = next((d for d in array.dims if str(d).lower() in grids.AXES["member"]), None)
        if is_target and member is not None:
            labels = array[member].values
            numbered = labels.dtype.kind in "iuf"
            self._members = np.argsort(labels) if numbered else np.arange(labels.size)
            axes[member] = "member"

        others = [dim for dim in array.dims if dim not in axes]
        if extra := [f"'{dim}' ({array.sizes[dim]})" for dim in others if array.sizes[dim] != 1]:
            raise DataError(
                f"{self.label} has the unexpected dimension {', '.join(extra)}. "
                "Select one entry along it, or average over it."
            )
        self._stored = array.variable.isel(dict.fromkeys(others, 0))
        self._axes = [axes[dim] for dim in self._stored.dims]

    @property
    def members(self) -> int:
        """The size of the ensemble."""
        return self._members.size

    def describe(self, steps: Array) -> str:
        """Steps in words."""
        return describe_steps(steps, self._steps_per_year)

    def require(self, steps: Array, purpose: str) -> None:
        """Raise unless all the steps are there."""
        if (absent := np.setdiff1d(steps, self.steps)).size:
            raise DataError(
                f"{self.label} lacks {self.describe(absent)}, which {purpose} needs. It covers "
                f"{self.describe(self.steps)}. Complete the data, or change the task card."
            )

    def read(self, steps: Array, member: int | None = None) -> Array:
        """Existing steps as (time, member) or (time, member, lat, lon), of one or all members."""
        members = self._members if member is None else self._members[[member]]
        picks = {
            "time": _as_slice(self._positions[np.searchsorted(self.steps, steps)]),
            "member": _as_slice(members),
        }
        with reading(self.path):
            values = self._stored[tuple(picks.get(a, slice(None)) for a in self._axes)].values
        order = [self._axes.index(a) for a in ("time", "member", "lat", "lon") if a in self._axes]
        values = values.transpose(order)
        if "member" not in self._axes:
            values = values[:, None]
        if self._shape and "lat" not in self._axes:
            if values.any():
                raise DataError(
                    f"{self.label} has no latitude and longitude. Only zeros may stand for a map."
                )
            values = np.zeros((*values.shape, *self._shape), np.float32)
        self._refuse_fill_values(values, steps)
        if (self._scale, self._offset) != (1.0, 0.0):
            converted = values.astype(np.float64) * self._scale + self._offset
            # A blanked map must still look blank, and not like 273.15 K.
            blank = self.never_zero and ~values.any(axis=(2, 3), keepdims=True)
            values = np.where(blank, 0.0, converted)
        if self._convention and values.size:
            self._check_magnitude(values[0], self._convention)
        return values

    def _sorted_steps(self, time: xr.DataArray) -> tuple[Array, Array]:
        years, months = grids.decode_time(time, label=self.label)
        if self._steps_per_year == 1:
            steps, each = years, "year"
        elif months is None:
            raise DataError(f"{self.label} has years on its time axis, but the task is monthly.")
        else:
            steps, each = 12 * years + months - 1, "month"
        unique, positions, counts = np.unique(steps, return_index=True, return_counts=True)
        if unique.size < steps.size:
            raise DataError(
                f"{self.label} has several steps in {self.describe(unique[counts > 1])}. "
                f"The task needs one per {each}: drop the duplicates, or average them."
            )
        return unique, positions

    def _refuse_fill_values(self, values: Array, steps: Array) -> None:
        """A converted unit or a mean over members would disguise them from any later check."""
        for extreme in (np.fmin, np.fmax) if values.size else ():
            value = extreme.reduce(values, axis=None)
            if np.isfinite(value) and bad_values(np.array([value]), ()):
                counts = (values == value).reshape(len(values), -1).sum(axis=1)
                raise DataError(
                    f"{self.label} has {counts.sum():,} fill value(s) ({value:g}), in "
                    f"{self.describe(steps[counts > 0])}. Replace them with real values."
                )

    def _check_magnitude(self, values: Array, convention: Convention) -> None:
        peak = np.abs(values[np.isfinite(values)]).max(initial=0)
        if peak and not convention.peak[0] <= peak <= convention.peak[1]:
            raise DataError(
                f"{self.label} states no unit, so it is read as {convention.unit}, but its values "
                f"look like {convention.otherwise}. Give it a `units` attribute."
            )


def _as_slice(positions: Array) -> Array | slice:
    """Storage libraries read a slice much faster than a list of its positions."""
    if positions.size and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions
