"""How a split's samples are grouped for its scores, and how each target is drawn."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data import times
from emubench.data.labels import Axis, Column, Coordinates
from emubench.errors import DataError
from emubench.metrics.frame import ONE_GROUP, Frame, Grouping
from emubench.metrics.shaped_figures import Map, Profile, Scatter, View
from emubench.tasks.readers.dataset.options import Plan
from emubench.tasks.readers.dataset.selection import Selection
from emubench.tasks.readers.dataset.standard import Standard, same_unit
from emubench.tasks.readers.dataset.weighting import Weights, area_weights

_MOST_BLOCKS = 32
_VERTICAL = re.compile(
    r"(?i)z|alt(itude)?|height|depth\w*|pres(sure)?|n?(lev(el)?|lay(er)?)s?|\w+_(level|layer)s?"
)


class Framing:
    """What the card and the data's dimensions say about scoring one split."""

    def __init__(self, selection: Selection, plan: Plan, standard: Standard) -> None:
        self._selection, self._plan, self._standard = selection, plan, standard
        self._time = selection.files.column(plan.time) if plan.time else None

    def frame(self, targets: Sequence[Variable], *, by_site: bool) -> Frame:
        """Any truth may be missing. `by_site` keeps places apart, for means over time."""
        selection = self._selection
        cell_weights, sample_weights = self._weights
        maps = [view for target in targets if (view := self._map(target))]
        blocks, serial = self._blocks()
        return Frame(
            size=selection.size,
            shapes={target.name: target.shape for target in targets},
            blocks=blocks,
            serial=serial,
            cell_weights={t.name: cell_weights[t.name] for t in targets if t.name in cell_weights},
            sample_weights=sample_weights,
            gaps=frozenset(target.name for target in targets),
            over_time=self._time is not None,
            sites=self._sites() if by_site and self._time and not maps else ONE_GROUP,
            years=self.years()[1] if maps else None,
            coordinates=self._coordinates(maps) if len(maps) == len(targets) else None,
        )

    def unweighted(self) -> list[str]:
        """A warning for each target whose cells the card's `area` does not fit."""
        area, (cells, samples) = self._plan.options.area, self._weights
        return [
            f"The area '{area}' does not fit '{name}', whose cells all weigh the same."
            for name in self._plan.card.targets
            if area
            and not samples
            and name not in cells
            and self._selection.files.fields[name].cells
        ]

    @cached_property
    def _weights(self) -> Weights:
        fields = [self._selection.files.fields[name] for name in self._plan.card.targets]
        return area_weights(self._plan.options.area, self._selection, fields)

    def years(self) -> tuple[Array | None, Grouping | None]:
        """The calendar years of the split, and each sample's among them."""
        if self._time is None or (years := _years(self._time.distinct)) is None:
            return None, None
        return self._grouped(self._time, years)

    def view(self, target: Variable, some_truth: Callable[[], Array]) -> View:
        """A map for latitude and longitude, a profile for a level, and else a scatter."""
        if view := self._map(target):
            return view
        for index, dim in enumerate(target.dims):
            axis = self._standard.axes[dim]
            is_level = axis.kind == "level" or _VERTICAL.fullmatch(dim)
            if is_level and axis.values.size > 1 and axis.values.dtype.kind in "iuf":
                label = f"{dim} ({axis.unit})" if axis.unit not in ("", "1") else dim
                return Profile(target.unit, axis.values, label, self._runs_down(dim), index)
        return Scatter.around(some_truth(), target.unit)

    def _map(self, target: Variable) -> Map | None:
        axes = [self._standard.axes[dim] for dim in target.dims]
        long = {axis.kind: axis.values for axis in axes if axis.values.size > 1}
        if long.keys() != {"lat", "lon"} or math.prod(target.shape) != math.prod(
            map(len, long.values())
        ):
            return None
        return Map(target.unit, long["lat"], long["lon"], lon_first=next(iter(long)) == "lon")

    def _runs_down(self, dim: str) -> bool:
        """Pressure, depth and the numbers of a model's levels grow downwards. Height does not."""
        owner, unit = self._standard.owners[dim], self._standard.axes[dim].unit
        positive = owner.attribute(dim, "positive")
        if positive:
            return positive.lower() == "down"
        return "depth" in dim.lower() or not any(same_unit(unit, each) for each in ("m", "km"))

    def _blocks(self) -> tuple[Grouping, bool]:
        """The blocks, and whether neighbours may be correlated. Many labels share a block."""
        name = self._plan.options.blocks
        if name is None:
            return Grouping.runs(self._selection.size, _MOST_BLOCKS), True
        column = self._selection.files.column(name.removesuffix(".year"))
        keys = (
            _years(column.distinct)
            if name.endswith(".year")
            else np.arange(column.distinct.values.size)
        )
        if keys is None:
            raise DataError(f'blocks = "{name}" needs dates or years, and the data has none there.')
        distinct, each = self._grouped(column, keys)
        count = min(distinct.size, _MOST_BLOCKS)
        blocks = Grouping(count, lambda start, stop: each.of(start, stop) * count // distinct.size)
        return blocks, column is self._time or column.distinct.kind == "time"

    def _sites(self) -> Grouping:
        """Scenarios and members are further steps of a place, as in the built-in tasks."""
        names = [name for name in self._plan.options.samples if name != self._plan.time]
        columns = [self._selection.files.column(name) for name in names]
        parts = [
            self._grouped(column, np.arange(column.distinct.values.size))[1]
            for column in columns
            if column.distinct.kind not in ("member", "experiment")
        ]
        counts = [part.count for part in parts]

        def of(start: int, stop: int) -> Array:
            return np.asarray(np.ravel_multi_index([p.of(start, stop) for p in parts], counts))

        return Grouping(math.prod(counts), of) if parts else ONE_GROUP

    def _coordinates(self, maps: Sequence[Map]) -> Coordinates | None:
        """What the scores over regions and over years need, if all targets share one grid."""
        grid, selection = maps[0], self._selection
        if any(m.lon_first or m.lat is not grid.lat or m.lon is not grid.lon for m in maps):
            return None
        places = selection.places(0, selection.size)
        year, month = np.zeros(selection.size, np.int64), None
        if self._time and self._time.distinct.calendar:
            dates = self._time.distinct.values
            year, months = times.years_and_months(dates[self._time.at(places)])
            month = months if self._plan.is_series and times.period(dates) == times.MONTH else None
        others = {d: p for d, p in places.items() if d != self._plan.time}
        run = np.unique(
            np.array([np.zeros_like(year), *others.values()]), axis=1, return_inverse=True
        )[1]
        return Coordinates(grid.lat, grid.lon, run.ravel(), year, month)

    def _grouped(self, column: Column, keys: Array) -> tuple[Array, Grouping]:
        """Given a key for each label: the split's distinct keys, and each sample's among them."""
        selection = self._selection
        distinct = np.unique(keys[selection.labels_used(column)])
        group = np.searchsorted(distinct, keys)
        of_samples = Grouping(
            distinct.size, lambda *span: group[column.at(selection.places(*span))]
        )
        return distinct, of_samples


def _years(time: Axis) -> Array | None:
    if time.calendar:
        return times.years_and_months(time.values)[0]
    is_number = time.length is None and time.values.dtype.kind in "iuf"
    if is_number and 1000 <= time.values.min() <= time.values.max() < 10_000:
        return np.floor(time.values).astype(np.int64)
    return None
