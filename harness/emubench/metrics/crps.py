"""The passes that sum the CRPS: of single values, of yearly means, and of means over boxes.

x_i are the M members of the prediction, and y_k the K members of the truth.
The kernels are imported on use, so that loading a task imports no Numba.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from emubench.arrays import Array
from emubench.metrics.frame import Chunk, Frame
from emubench.metrics.metric import Sums
from emubench.metrics.score import Tally
from emubench.metrics.tallies import require_finite
from emubench.metrics.years import MONTHS

_BOX_DEGREES = 30
_BANDS, _SECTORS = 180 // _BOX_DEGREES, 360 // _BOX_DEGREES


def _summed(
    members: Array, truth: Array, sample_weight: Array, cell_weight: Array
) -> tuple[Sums, Sums]:
    """Weighted sums of the plain CRPS, the fair CRPS and the ideal: by sample, and by cell.

    All three grow in proportion to the values. So the CRPS of a weighted sum is that of the
    weighted mean times its weight, and the zeros of a gap add nothing.
    """
    from emubench.metrics.distance_kernels import distances

    m, k = members.shape[1], truth.shape[1]

    def from_terms(errors: Array, pairs: Array, truth_pairs: Array) -> Sums:
        return {  # A single member has no pairs, so any divisor but 0 will do for it.
            "crps": errors / (m * k) - pairs / m**2,
            "fair": errors / (m * k) - pairs / max(m * (m - 1), 1),
            "ideal": truth_pairs / max(k * (k - 1), 1),
        }

    by_sample, by_cell = distances(members, truth, sample_weight, cell_weight)
    return from_terms(*(sample_weight * by_sample)), from_terms(*by_cell)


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

    def _add(self, sums: Sums, block: Array, per_sample: Sums, weight: Array, truths: int) -> None:
        single = np.full(len(block), float(truths == 1))
        for key, values in (per_sample | {"weight": weight, "single": single}).items():
            np.add.at(sums[f"{self.name}/{key}"], block, values)


class ValueCrps(Scale):
    """The CRPS of each value. For maps, `map/...` keeps the same sums for each cell."""

    whole = frozenset({"map/crps", "map/ideal", "map/weight"})

    def __init__(self) -> None:
        super().__init__("values", tuple(self.whole))

    def empty(self, frame: Frame, target: str) -> Sums:
        cells = frame.cells(target) if frame.is_map(target) else 0
        return super().empty(frame, target) | {name: np.zeros(cells) for name in self.whole}

    def add(self, sums: Sums, chunk: Chunk) -> None:
        per_sample, per_cell = _summed(
            chunk.members, chunk.truth_members, chunk.sample_weight, chunk.cell_weight
        )
        self._add(sums, chunk.block, per_sample, chunk.scored_weight, chunk.truth_members.shape[1])
        require_finite(float(sums["values/crps"].sum()), chunk)
        if chunk.frame.is_map(chunk.target):
            sums["map/crps"] += per_cell["crps"]
            sums["map/ideal"] += per_cell["ideal"]
            sums["map/weight"] += _weight_over_time(chunk, slice(None))


def _weight_over_time(chunk: Chunk, rows: slice) -> Array:
    """For each cell, the summed weights of those of these samples in which it is scored."""
    weight = chunk.sample_weight[rows]
    if chunk.present is None:
        return np.full(chunk.cell_weight.size, weight.sum())
    return weight @ chunk.present[rows]


class BoxCrps(Scale):
    """The CRPS of each sample's weighted mean over boxes of 30 x 30 degrees.

    Boxes start at 90 S and 0 E, and a cell goes by its centre. A box has the summed weight of its
    scored cells.
    """

    def __init__(self) -> None:
        super().__init__("boxes")

    def add(self, sums: Sums, chunk: Chunk) -> None:
        members, truth = _box_sums(chunk.members, chunk), _box_sums(chunk.truth_members, chunk)
        per_sample, _ = _summed(members, truth, chunk.sample_weight, np.ones(_BANDS * _SECTORS))
        self._add(sums, chunk.block, per_sample, chunk.scored_weight, truth.shape[1])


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
                weight=_weight_over_time(chunk, rows),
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
                self._add_year(sums, months, frame, frame.flat_weights(target))

    def _add_year(self, sums: Sums, months: _Months, frame: Frame, area: Array) -> None:
        per_year, _ = _summed(months.members[None], months.truth[None], np.ones(1), area)
        block = frame.blocks.of(months.year, months.year + 1)
        self._add(sums, block, per_year, months.weight @ area, len(months.truth))


VALUES, YEARS, BOXES = ValueCrps(), YearCrps(), BoxCrps()
