"""Figures that follow from a target's dimensions: maps, profiles, or prediction against truth."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from emubench.arrays import Array
from emubench.metrics.frame import Chunk, Frame
from emubench.metrics.map_figures import MapFigures
from emubench.metrics.metric import Sums
from emubench.metrics.score import Tally, Totals

_BINS = 48
_MARGIN = 0.08
_MAP_SUMS = ("cell_truth", "cell_error", "year_truth", "year_prediction")


@dataclass(frozen=True)
class Map:
    """A target whose cells are a grid. `lat` and `lon` are in the order of its values."""

    unit: str
    lat: Array
    lon: Array
    lon_first: bool = False


@dataclass(frozen=True)
class Profile:
    """A target with levels along `axis` of one sample. Its other axes are averaged over."""

    unit: str
    levels: Array
    label: str
    down: bool
    """Whether the largest level is drawn at the bottom."""
    axis: int = 0


@dataclass(frozen=True)
class Scatter:
    """Any other target. Values beyond the `edges` count in the end bins."""

    unit: str
    edges: Array

    @staticmethod
    def around(truth: Array, unit: str) -> "Scatter":
        """Bins that span some values of the truth, with a margin."""
        known = truth[np.isfinite(truth)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        margin = _MARGIN * (high - low or abs(high) or 1.0)
        return Scatter(unit, np.linspace(low - margin, high + margin, _BINS + 1))


View: TypeAlias = Map | Profile | Scatter


@dataclass(frozen=True)
class ShapedFigures:
    """The details that docs/formats.md lists for `dataset`, with a view for each target."""

    views: Mapping[str, View]
    years: Array | None = None
    """The labels of the frame's `years`, if it has any."""

    @property
    def needs(self) -> tuple[str | Tally, ...]:
        """The sums behind the details."""
        return (_ViewSums(self.views), *(_MAP_SUMS if self._has_maps else ()))

    @property
    def _has_maps(self) -> bool:
        return any(isinstance(view, Map) for view in self.views.values())

    def details(self, totals: Mapping[str, Totals]) -> dict[str, Array]:
        """The arrays, from each target's totals."""
        details: dict[str, Array] = {}
        for target, view in self.views.items():
            if isinstance(view, Map):
                own = self._map(view, totals[target])
            elif isinstance(view, Profile):
                own = _profile(view, totals[target])
            else:
                own = {"joint_edges": view.edges, "joint_counts": totals[target]["view_joint"]}
            own["unit"] = np.array(view.unit)
            details |= {f"{target}/{key}": values for key, values in own.items()}
        if self.years is not None and self._has_maps:
            details["years"] = self.years
        return details

    def _map(self, view: Map, totals: Totals) -> dict[str, Array]:
        """Both axes ascend, whatever the data's order."""
        rows, columns = (view.lon, view.lat) if view.lon_first else (view.lat, view.lon)
        years = np.zeros(0) if self.years is None else self.years
        figures = MapFigures(rows, columns, years, yearly=False)
        drawn = figures.details({"map": _with_prediction(totals)})
        north, east = np.argsort(view.lat), np.argsort(view.lon)
        own = {"lat": view.lat[north], "lon": view.lon[east]}
        for key in ("truth", "prediction", "p_value"):
            values = drawn[f"map/{key}"]
            own[key] = (values.T if view.lon_first else values)[np.ix_(north, east)]
        if self.years is not None:
            for key in ("truth_series", "prediction_series"):
                own[key] = np.full(self.years.size, np.nan, np.float32)
                own[key][np.isin(self.years, drawn["years"])] = drawn[f"map/{key}"]
        return own


class _ViewSums(Tally):
    """For a profile, each cell's sums over the samples. For a scatter, the joint histogram."""

    name = "views"
    _CELLS = ("view_weight", "view_error", "view_absolute_error", "view_squared_error")
    provides = whole = frozenset({*_CELLS, "view_joint"})

    def __init__(self, views: Mapping[str, View]) -> None:
        self._views = views

    def empty(self, frame: Frame, target: str) -> Sums:
        view = self._views[target]
        cells = frame.cells(target) if isinstance(view, Profile) else 0
        bins = _BINS if isinstance(view, Scatter) else 0
        joint = {"view_joint": np.zeros((bins, bins), np.int64)}
        return {name: np.zeros(cells) for name in self._CELLS} | joint

    def add(self, sums: Sums, chunk: Chunk) -> None:
        view, weight = self._views[chunk.target], chunk.sample_weight
        if isinstance(view, Profile):
            error = np.subtract(chunk.prediction, chunk.truth, dtype=np.float64)
            sums["view_weight"] += weight.sum() if chunk.present is None else weight @ chunk.present
            sums["view_error"] += weight @ error
            sums["view_absolute_error"] += weight @ np.abs(error, out=error)
            sums["view_squared_error"] += weight @ np.square(error, out=error)
        elif isinstance(view, Scatter):
            place = _bin(chunk.truth, view.edges) * _BINS + _bin(chunk.prediction, view.edges)
            place = place.ravel() if chunk.present is None else place[chunk.present]
            sums["view_joint"] += np.bincount(place, minlength=_BINS**2).reshape(_BINS, _BINS)


def _with_prediction(totals: Totals) -> Totals:
    """The sums that `MapFigures` reads. Deriving the prediction's saves a pass over the values."""
    sums = {name: totals.by_block(name) for name in (*_MAP_SUMS, "count", "year_weight")}
    sums["cell_prediction"] = sums["cell_truth"] + sums["cell_error"]
    yearly = frozenset(name for name in sums if name.startswith("year_"))
    return Totals(totals.frame, totals.target, sums, yearly, np.ones(totals.frame.blocks.count))


def _bin(values: Array, edges: Array) -> Array:
    position = (values.astype(np.float64) - edges[0]) / (edges[1] - edges[0])
    return position.clip(0, _BINS - 1).astype(np.int64)


def _profile(view: Profile, totals: Totals) -> dict[str, Array]:
    """Weighted means over the samples and all other axes. A level never scored is NaN."""
    shape = totals.frame.shapes[totals.target]
    weights = totals.frame.flat_weights(totals.target)
    others = tuple(axis for axis in range(len(shape)) if axis != view.axis)

    def by_level(name: str) -> Array:
        return (totals[name] * weights).reshape(shape).sum(axis=others)

    weight = by_level("view_weight")
    weight = np.where(weight > 0, weight, np.nan)
    return {
        "levels": view.levels,
        "level_label": np.array(view.label),
        "level_down": np.array(view.down),
        "level_rmse": np.sqrt(by_level("view_squared_error") / weight),
        "level_mae": by_level("view_absolute_error") / weight,
        "level_mbe": by_level("view_error") / weight,
    }
