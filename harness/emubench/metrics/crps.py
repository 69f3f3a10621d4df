"""The passes that sum the CRPS: of single values, of yearly means, and of means over boxes.

x_i are the M members of the prediction, and y_k the K members of the truth.
The kernels are imported on use, so that loading a task imports no Numba.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emubench.arrays import Array
from emubench.metrics.frame import Chunk, Frame
from emubench.metrics.metric import Sums
from emubench.metrics.score import Tally
from emubench.metrics.tallies import require_finite
from emubench.metrics.years import MONTHS

_BOX_DEGREES = 30
_BANDS, _SECTORS = 180 // _BOX_DEGREES, 360 // _BOX_DEGREES


class _Terms(NamedTuple):
    """The parts of the CRPS, each as (sample, cell). `pairs` is sum_ij |x_i - x_j| / 2."""

    error: Array
    pairs: Array
    truth_pairs: Array
    members: int
    truths: int

    @staticmethod
    def of(members: Array, truth: Array) -> _Terms:
        from emubench.metrics.ensemble_kernels import distances, pair_sums

        error, pairs = distances(members, truth)
        return _Terms(error, pairs, pair_sums(truth), members.shape[1], truth.shape[1])

    def summed(self, weights: Array, over: str) -> dict[str, Array]:
        """Weighted sums of the plain CRPS, the fair CRPS and the ideal, by `sample` or `cell`."""
        rule = {"sample": "sc,sc->s", "cell": "sc,sc->c"}[over]
        error, pairs, truth_pairs = (
            np.einsum(rule, weights, term) for term in (self.error, self.pairs, self.truth_pairs)
        )
        m, k = self.members, self.truths
        return {  # A single member has no pairs, so any divisor but 0 will do for it.
            "crps": error - pairs / m**2,
            "fair": error - pairs / max(m * (m - 1), 1),
            "ideal": truth_pairs / max(k * (k - 1), 1),
            "weight": np.einsum(rule, weights, np.broadcast_to(1.0, weights.shape)),
        }


class Scale(Tally):
    """The CRPS at one scale. Its sums are `NAME/crps`, `NAME/fair`, `NAME/ideal`, `NAME/weight`.

    `NAME/single` counts the samples whose truth has one member, and so no ideal.
    """

    def __init__(self, name: str, further: tuple[str, ...] = ()) -> None:
        self.name = name
        self._own = [f"{name}/{key}" for key in ("crps", "fair", "ideal", "weight", "single")]
        self.provides = frozenset([*self._own, *further])

    def empty(self, frame: Frame, target: str) -> Sums:
        return {name: np.zeros(frame.blocks.count) for name in self._own}

    def _add_terms(self, sums: Sums, terms: _Terms, weights: Array, block: Array) -> None:
        for key, per_sample in terms.summed(weights, "sample").items():
            np.add.at(sums[f"{self.name}/{key}"], block, per_sample)
        np.add.at(sums[f"{self.name}/single"], block, float(terms.truths == 1))


class ValueCrps(Scale):
    """The CRPS of each value. For maps, `map/...` keeps the same sums for each cell."""

    whole = frozenset({"map/crps", "map/ideal", "map/weight"})

    def __init__(self) -> None:
        super().__init__("values", tuple(self.whole))

    def empty(self, frame: Frame, target: str) -> Sums:
        cells = frame.cells(target) if frame.is_map(target) else 0
        return super().empty(frame, target) | {name: np.zeros(cells) for name in self.whole}

    def add(self, sums: Sums, chunk: Chunk) -> None:
        terms = _Terms.of(chunk.members, chunk.truth_members)
        self._add_terms(sums, terms, chunk.weights, chunk.block)
        require_finite(float(sums["values/crps"].sum()), chunk)
        if chunk.frame.is_map(chunk.target):
            per_cell = terms.summed(chunk.weights, "cell")
            for key in ("crps", "ideal", "weight"):
                sums[f"map/{key}"] += per_cell[key]


class BoxCrps(Scale):
    """The CRPS of each sample's weighted mean over boxes of 30 x 30 degrees.

    Boxes start at 90 S and 0 E, and a cell goes by its centre. A box has the summed weight of its
    scored cells.
    """

    def __init__(self) -> None:
        super().__init__("boxes")

    def add(self, sums: Sums, chunk: Chunk) -> None:
        scored = np.ones_like(chunk.truth) if chunk.present is None else chunk.present
        area = _box_sums(scored[:, None].astype(np.float32), chunk)
        members, truth = (
            _box_sums(values, chunk) / np.where(area > 0, area, 1)
            for values in (chunk.members, chunk.truth_members)
        )
        weights = chunk.sample_weight[:, None] * area[:, 0]
        self._add_terms(sums, _Terms.of(members, truth), weights, chunk.block)


def _box_sums(values: Array, chunk: Chunk) -> Array:
    """From (sample, member, cell) to weighted sums of (sample, member, box)."""
    from emubench.metrics.ensemble_kernels import sum_over_bands

    where = chunk.frame.coordinates
    assert where is not None
    # Rounded, so that a centre on a box's edge goes the same way in float32 and in float64.
    lat, lon = (np.round(axis.astype(np.float64), 4) for axis in (where.lat, where.lon))
    band = ((lat + 90) // _BOX_DEGREES).astype(np.int64).clip(0, _BANDS - 1)
    in_sector = (lon[:, None] % 360) // _BOX_DEGREES == np.arange(_SECTORS)
    grid = lat.size, lon.size
    bands = sum_over_bands(values.reshape(-1, *grid), chunk.cell_weight.reshape(grid), band, _BANDS)
    return (bands.reshape(-1, lon.size) @ in_sector.astype(float)).reshape(*values.shape[:2], -1)


@dataclass(frozen=True)
class _Months:
    """Weighted sums over some months of the year that begins at the sample `year`."""

    year: int
    count: int
    weight: Array
    members: Array
    truth: Array

    def __add__(self, other: _Months) -> _Months:
        return _Months(
            self.year,
            self.count + other.count,
            self.weight + other.weight,
            self.members + other.members,
            self.truth + other.truth,
        )


class YearCrps(Scale):
    """The CRPS of each cell's mean over twelve months, counted from the start of each run.

    Months left over at the end of a run are not scored. Where the truth has gaps, a mean is over
    the scored months, and has their summed weight.

    A year may be spread over batches and machines, so its months wait in `open/years` until all
    twelve are there. If batches come in order, at most one year waits.
    """

    whole = frozenset({"open/years"})

    def __init__(self) -> None:
        super().__init__("years", tuple(self.whole))

    def empty(self, frame: Frame, target: str) -> Sums:
        return super().empty(frame, target) | {"open/years": np.empty(0, object)}

    def add(self, sums: Sums, chunk: Chunk) -> None:
        from emubench.metrics.ensemble_kernels import sum_over_samples

        starts = chunk.frame.full_year_starts
        for year in starts[(starts + MONTHS > chunk.start) & (starts < chunk.stop)].tolist():
            rows = slice(max(year - chunk.start, 0), year + MONTHS - chunk.start)
            weight = chunk.sample_weight[rows]
            months = _Months(
                year,
                count=len(weight),
                weight=weight.sum(keepdims=True)
                if chunk.present is None
                else weight @ chunk.present[rows],
                members=sum_over_samples(chunk.members[rows], weight),
                truth=sum_over_samples(chunk.truth_members[rows], weight),
            )
            sums["open/years"] = np.array([*sums["open/years"], months], object)
            self.settle(sums, chunk.frame, chunk.target)

    def settle(self, sums: Sums, frame: Frame, target: str) -> None:
        years: dict[int, _Months] = {}
        for months in sums["open/years"]:
            years[months.year] = years[months.year] + months if months.year in years else months
        waiting = [months for months in years.values() if months.count < MONTHS]
        sums["open/years"] = np.array(waiting, object)
        for months in years.values():
            if months.count >= MONTHS:
                divisor = np.where(months.weight > 0, months.weight, 1)
                terms = _Terms.of(months.members[None] / divisor, months.truth[None] / divisor)
                weights = months.weight * frame.flat_weights(target)
                block = frame.blocks.of(months.year, months.year + 1)
                self._add_terms(sums, terms, weights[None], block)


VALUES, YEARS, BOXES = ValueCrps(), YearCrps(), BoxCrps()
