"""Whole years of ClimART, laid end to end."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING

from emubench.arrays import Array, Arrays
from emubench.core.variables import History, Variable
from emubench.errors import DataError
from emubench.metrics.columns import ColumnMetric
from emubench.physics.rrtmg_features import BANDS, LEVELS
from emubench.tasks.reader import Split
from emubench.tasks.readers.climart import layout
from emubench.tasks.readers.climart.stored import StoredArray, locate

if TYPE_CHECKING:
    import xarray as xr

_LOWEST_SURFACE_PRESSURE = 20_000


class ClimartSplit(Split):
    """Each year is a segment. `fluxes` holds the weight of each target."""

    def __init__(
        self,
        name: str,
        root: Path,
        years: Sequence[int],
        sky: str,
        variables: Sequence[Variable],
        fluxes: Mapping[str, float],
    ) -> None:
        self.name = name
        self.shapes = {variable.name: variable.shape for variable in variables}
        self._variables, self._fluxes = variables, fluxes
        self._arrays: list[dict[str, StoredArray]] = []
        self._years: dict[int, int] = {}
        files = []
        for year in years:
            inputs = layout.year_file(root, "inputs", year)
            outputs = layout.year_file(root, f"outputs_{sky}", year)
            header = layout.read_header(inputs, layout.INPUT_SHAPES)
            other = layout.read_header(outputs, {flux: self.shapes[flux] for flux in fluxes})
            if header != other:
                raise DataError(
                    f"{inputs} ({_describe(header)}) and {outputs} ({_describe(other)}) do not "
                    "belong together. Delete the wrong one, and run `emubench data prepare`."
                )
            self._years[year] = header.columns
            self._arrays.append(locate(inputs, [*layout.INPUT_SHAPES]) | locate(outputs, [*fluxes]))
            files += [inputs, outputs]
        self.files = files
        self.segments = list(self._years.values())
        self._starts = [0, *accumulate(self.segments)]

    def inputs(self, start: int, stop: int, history: History = 0) -> Arrays:
        arrays = {name: self.read(name, start, stop) for name in layout.INPUT_SHAPES}
        # Heating rates divide by its differences, and `toa` and `surface` rely on its order.
        pressure = arrays["levels"][..., LEVELS["level_pressure"]].copy()
        wrong = (pressure[:, 1:] <= pressure[:, :-1]).any(1)
        wrong |= pressure[:, -1] < _LOWEST_SURFACE_PRESSURE
        if wrong.any():
            stored, first = self._find("levels", start, stop)
            raise DataError(
                f"{stored.path}: in column {first + wrong.argmax()}, levels[:, :, 2] is not a "
                "pressure in Pa that rises from the top (index 0) to the surface. Repair the "
                "file or fetch it again."
            )
        return arrays

    def targets(self, start: int, stop: int) -> Arrays:
        return {name: self.read(name, start, stop) for name in self._fluxes}

    def read(self, name: str, start: int, stop: int) -> Array:
        """One input or target, within one year."""
        stored, first = self._find(name, start, stop)
        return stored.read(first, first + stop - start, self.shapes[name][-1])

    def metric(self) -> ColumnMetric:
        down_first = [flux for band in BANDS.values() for flux in band]
        fluxes = {flux: self._fluxes[flux] for flux in down_first if flux in self._fluxes}
        solar = set(fluxes) <= set(BANDS["sw"])
        return ColumnMetric(fluxes, self._years, solar=solar, snapshot=layout.SNAPSHOT)

    def to_xarray(self) -> xr.Dataset:
        """Values are read when they are used, since the training years fill 80 GB."""
        from emubench.tasks.readers.climart.lazy import dataset

        return dataset(self, self.read, self._variables, self._years)

    def _find(self, name: str, start: int, stop: int) -> tuple[StoredArray, int]:
        year = bisect_right(self._starts, start) - 1
        if not (0 <= start < stop <= self.size and stop <= self._starts[year + 1]):
            raise ValueError(f"Columns {start} to {stop} do not lie in one year of '{self.name}'.")
        return self._arrays[year][name], start - self._starts[year]


def _describe(header: layout.Header) -> str:
    label = "" if header.stand_in is None else f", stand-in version {header.stand_in}"
    return f"{header.columns:,} columns{label}"
