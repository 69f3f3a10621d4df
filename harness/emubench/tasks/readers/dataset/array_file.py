"""A NetCDF, HDF5 or Zarr file as a source."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from emubench.arrays import Array
from emubench.data import areas, axes, surfaces
from emubench.data.labels import Axis
from emubench.data.opening import open_releasable, reading
from emubench.errors import DataError
from emubench.tasks.readers.dataset.source import Picks, Source, decimal_years


class ArrayFile(Source):
    """`rename` gives variables and dimensions other names than the file has."""

    def __init__(self, path: Path, tags: Mapping[str, str], rename: Mapping[str, str]) -> None:
        self.path, self.tags = path, tags
        self.warnings: list[str] = []
        dataset, self._release = open_releasable(path)
        present = {
            old: new for old, new in rename.items() if old in (*dataset.variables, *dataset.dims)
        }
        try:
            self._dataset = axes.with_coordinates(dataset.rename(present))
        except ValueError as cause:
            raise DataError(f"{path}: the card's 'rename' cannot apply: {cause}.") from None
        self.variables = {
            str(name): tuple(map(str, variable.dims))
            for name, variable in self._dataset.variables.items()
        }
        self.sizes = {str(dim): size for dim, size in self._dataset.sizes.items()}
        self._stored_dims = {dim: dim for dim in self.sizes}
        self._axes: dict[str, Axis] = {}

    @property
    def data_variables(self) -> list[str]:
        """The variables that are numbers, and neither labels nor their bounds."""
        bounds = {each.attrs.get("bounds") for each in self._dataset.variables.values()}
        names = [
            str(name)
            for name, variable in self._dataset.data_vars.items()
            if variable.dtype.kind in "iufb"
            and name not in bounds
            and not str(name).endswith(("_bnds", "_bounds"))
        ]
        return sorted(names) if self.path.is_dir() else names  # A Zarr store has no order.

    def adopt(self, samples: Sequence[str]) -> None:
        """Call the dimensions as the card does: `valid_time` is `time`, and `run` is `ssp(run)`."""
        for name in samples:
            if name not in self.sizes and (dim := self._dimension_for(name, samples)):
                self.sizes[name] = self.sizes.pop(dim)
                self._stored_dims[name] = self._stored_dims.pop(dim)
                self.variables = {
                    key: tuple(name if each == dim else each for each in dims)
                    for key, dims in self.variables.items()
                }

    def axis(self, dim: str) -> Axis:
        if dim not in self._axes:
            with reading(self.path):
                self._axes[dim] = self._read_axis(dim)
        return self._axes[dim]

    def landmarks(self, dim: str) -> dict[str, Axis]:
        found = {}
        for name, coordinate in self._dataset.coords.items():
            if self.variables[str(name)] == (dim,):
                is_text = coordinate.dtype.kind not in "iufb"
                if is_text or axes.kind_of(coordinate) in ("lat", "lon", "time"):
                    found[str(name)] = self._labels_of(coordinate)
        return found

    def degrees_over(self, dims: Sequence[str]) -> surfaces.Degrees:
        with reading(self.path):
            return surfaces.degrees_over(self._dataset, [self._stored_dims[dim] for dim in dims])

    def file_label(self, name: str) -> Axis | None:
        if name not in self.tags and self.variables.get(name) == ():
            return self._labels_of(self._dataset[name])
        if name not in self.tags and np.size(stated := self._dataset.attrs.get(name, ())) == 1:
            return axes.column_axis(name, np.atleast_1d(stated), label=str(self.path))
        return super().file_label(name)

    def labels(self, name: str) -> tuple[Axis, Array]:
        axis = self._labels_of(self._dataset[name])
        return axis, np.arange(axis.values.size)

    def read(self, name: str, picks: Picks) -> Array:
        variable = self._dataset.variables[name]
        stored = {self._stored_dims[dim]: pick for dim, pick in picks.items()}
        if self._holds_dates(name):
            flat = xr.DataArray(variable.values.ravel(), name=name, attrs=variable.attrs)
            dates = self._labels_of(self._dataset[name] if variable.ndim == 1 else flat).values
            variable = xr.Variable(variable.dims, decimal_years(dates).reshape(variable.shape))
        elif variable.dtype.kind not in "iufb":
            raise DataError(f"{self.path}: '{name}' is text, not numbers. Code it as numbers.")
        with reading(self.path):
            return np.asarray(variable.isel(stored).values)

    def unit(self, name: str) -> str:
        attributes = self._dataset.variables[name].attrs
        stated = [str(v) for key, v in attributes.items() if key.lower() in ("units", "unit")]
        return "year" if self._holds_dates(name) else next(iter(stated), "").strip()

    def description(self, name: str) -> str:
        attributes = self._dataset.variables[name].attrs
        text = attributes.get("long_name") or str(attributes.get("standard_name", ""))
        return " ".join(str(text).replace("_", " ").split())

    def is_double(self, name: str) -> bool:
        return not np.can_cast(self._dataset.variables[name].dtype, np.float32)

    def attribute(self, name: str, key: str) -> str:
        """An attribute of a variable, or an empty text."""
        variable = self._dataset.variables.get(name)
        return "" if variable is None else str(variable.attrs.get(key, ""))

    def area_factors(self, dims: Sequence[str]) -> dict[str, Array]:
        """For the latitude and longitude among `dims`, each one's factor in a cell's area."""
        lines = {dim: line for dim in dims if (line := self._grid_line(dim)) is not None}
        kinds = {axes.kind_of(line): line for line in lines.values()}
        if "lat" not in kinds:
            return {}
        named = {line.name: line.variable for line in lines.values()}
        dataset = self._dataset.drop_vars(list(named)).assign_coords(named)
        with reading(self.path):
            if "lon" in kinds and areas.uneven_areas(dataset, kinds["lat"], kinds["lon"]) is None:
                dim = next(dim for dim, line in lines.items() if line is kinds["lat"])
                return {dim: np.cos(np.radians(axes.degrees(kinds["lat"]))).clip(0)}
            return {
                dim: areas.cell_widths(dataset, line.name, label=str(self.path))
                for dim, line in lines.items()
            }

    def close(self) -> None:
        self._release()

    def _dimension_for(self, name: str, samples: Sequence[str]) -> str | None:
        kind = axes.kind_of_name(name)
        if name in self.variables:
            found = list(self.variables[name])
        elif kind in ("time", "member", "experiment") and name not in self.tags:
            found = [dim for dim in self.sizes if self._kind(dim) == kind]
        else:
            found = []
        return found[0] if len(found) == 1 and found[0] not in samples else None

    def _kind(self, dim: str) -> str | None:
        has_labels = self.variables.get(dim) == (dim,)
        return axes.kind_of(self._dataset[dim]) if has_labels else axes.kind_of_name(dim)

    def _read_axis(self, dim: str) -> Axis:
        if (line := self._grid_line(dim)) is not None:
            return self._labels_of(line)
        for name in (dim, self._stored_dims[dim]):
            if self.variables.get(name) == (dim,):
                axis = self._labels_of(self._dataset[name])
                return replace(axis, kind=None) if axis.kind in ("lat", "lon") else axis
        kind = axes.kind_of_name(dim)
        return replace(super().axis(dim), kind=None if kind in ("lat", "lon") else kind)

    def _grid_line(self, dim: str) -> xr.DataArray | None:
        """The latitudes or longitudes of a grid, if they run along `dim`. Scattered ones do not."""
        stored = self._stored_dims[dim]
        users = [array for array in self._dataset.data_vars.values() if stored in array.dims]
        if not users:
            return None
        array = max(users, key=lambda each: each.ndim)
        lines = [axes.find_axis(array, "lat"), axes.find_axis(array, "lon")]
        lines = [None if line is None or _numbers_rows(line) else line for line in lines]
        along = [line for line in lines if line is not None and line.dims == (stored,)]
        if len(along) != 1:
            return None
        is_grid = along[0].name == stored or all(line is not None for line in lines)
        return along[0] if is_grid else None

    def _labels_of(self, coordinate: xr.DataArray) -> Axis:
        label = str(self.path)
        with reading(self.path):
            return axes.axis_of(self._dataset, coordinate, label=label, warn=self.warnings.append)

    def _holds_dates(self, name: str) -> bool:
        return " since " in self.attribute(name, "units")


def _numbers_rows(line: xr.DataArray) -> bool:
    """Whether an `x` or `y` without a unit may be anything but degrees."""
    if line.attrs.get("units") or line.attrs.get("standard_name"):
        return False
    if line.dtype.kind not in "iuf":
        return True
    counts = np.array_equal(line.values, line.values[0] + np.arange(line.size))
    beyond = np.abs(line.values).max() > (90 if axes.kind_of(line) == "lat" else 360)
    return bool(beyond or (counts and str(line.name).lower() in ("x", "y")))
