"""Scores of maps over time: the monthly competition's, and ClimateBench's.

Means over space are weighted by the cosine of latitude. In both, `score` is a weighted mean over
the targets of a weighted sum of that target's errors. The weights are keyed `VAR` and `VAR/METRIC`.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import ClassVar

import numpy as np

from emubench.arrays import Array, Arrays, Batch
from emubench.errors import DataError
from emubench.metrics.metric import Metric, Sums
from emubench.tasks.reader import Coordinates

_MOST_BLOCKS = 32


class MapMetric(Metric):
    """Sums per block of whole years and per cell."""

    serial = True
    terms: ClassVar[tuple[str, ...]]
    """The metrics that enter the score."""

    def __init__(
        self, where: Coordinates, targets: Sequence[str], score_weights: Mapping[str, float]
    ) -> None:
        self._where, self._targets, self._score_weights = where, targets, score_weights
        area = np.repeat(np.cos(np.radians(where.lat.astype(np.float64))), where.lon.size)
        self._area = area / area.sum()
        year, labels = _whole_years(where)
        self.blocks = min(labels.size, _MOST_BLOCKS)
        self._block = year * self.blocks // labels.size
        self._years, index = np.unique(labels, return_inverse=True)
        self._year = index[year]
        """Each sample's place in `_years`. Experiments share the entry of a calendar year."""

    @abstractmethod
    def _target_scores(self, sums: Sums, target: str, weights: Array) -> dict[str, float]:
        """One target's scores, keyed by the metric alone."""

    @abstractmethod
    def _means(self, sums: Sums, target: str) -> tuple[Array, Array, Array]:
        """Per cell: the time means of truth and prediction, and the p-value of their difference."""

    def scores(self, sums: Sums, weights: Array | None = None) -> dict[str, float]:
        weights = np.ones(self.blocks) if weights is None else np.asarray(weights, np.float64)
        scores = {
            f"{target}/{key}": float(value)
            for target in self._targets
            for key, value in self._target_scores(sums, target, weights).items()
        }
        terms = [self._weighted(target, scores, f"{target}/") for target in self._targets]
        shares = [self._score_weights[target] for target in self._targets]
        return {"score": float(np.average(terms, weights=shares))} | scores

    def details(self, sums: Sums) -> dict[str, Array]:
        lat, lon = self._where.lat, self._where.lon
        seen = sums["year_count"] > 0
        details = {"lat": lat, "lon": lon}
        for target in self._targets:
            maps = zip(("truth", "prediction", "p_value"), self._means(sums, target), strict=True)
            details |= {f"{target}/{key}": cells.reshape(lat.size, -1) for key, cells in maps}
            series = sums[f"{target}/series"][:, seen] / sums["year_count"][seen]
            details[f"{target}/truth_series"], details[f"{target}/prediction_series"] = series
        with np.errstate(over="ignore"):
            small = {key: values.astype(np.float32) for key, values in details.items()}
        return small | {"years": self._years[seen]}

    def _weighted(self, target: str, scores: Mapping[str, float], prefix: str = "") -> float:
        return sum(self._score_weights[f"{target}/{t}"] * scores[prefix + t] for t in self.terms)

    def _empty(self, **shapes: tuple[int, ...]) -> Sums:
        sums = {
            "count": np.zeros(self.blocks, np.int64),
            "year_count": np.zeros(self._years.size, np.int64),
        }
        shapes["series"] = (2, self._years.size)
        return sums | {
            f"{target}/{key}": np.zeros(shape)
            for target in self._targets
            for key, shape in shapes.items()
        }

    def _count(self, sums: Sums, batch: Batch) -> None:
        span = slice(batch.start, batch.stop)
        sums["count"] += np.bincount(self._block[span], minlength=self.blocks)
        sums["year_count"] += np.bincount(self._year[span], minlength=self._years.size)

    def _pair(self, target: str, batch: Batch, predictions: Arrays) -> tuple[Array, Array]:
        """Both arrays as (step, cell). The kernels check no bounds, so this does."""
        shape = (batch.stop - batch.start, self._where.lat.size, self._where.lon.size)
        truth, prediction = batch.targets[target], predictions[target]
        if not truth.shape == prediction.shape == shape or batch.stop > self._block.size:
            raise ValueError(f"'{target}': {truth.shape} and {prediction.shape} are not {shape}.")
        return truth.reshape(shape[0], -1), prediction.reshape(shape[0], -1)


class MonthlyMetric(MapMetric):
    """`rmse`, `time_mean_rmse` and `time_std_mae`.

    A variance is a small difference of large sums, and its root magnifies their rounding when a
    prediction hardly varies. So the sums of squares are kept in two parts, which for such a
    series add exactly, in any order.
    """

    terms = ("rmse", "time_mean_rmse", "time_std_mae")

    def empty(self) -> Sums:
        return self._empty(cells=(self.blocks, 7, self._area.size))

    def add(self, sums: Sums, batch: Batch, predictions: Arrays) -> None:
        from emubench.metrics.maps_kernels import add_moments

        span = slice(batch.start, batch.stop)
        block, year = self._block[span], self._year[span]
        for target in self._targets:
            truth, prediction = (
                np.ascontiguousarray(array, np.float32)
                for array in self._pair(target, batch, predictions)
            )
            cells, series = sums[f"{target}/cells"], sums[f"{target}/series"]
            if not add_moments(truth, prediction, block, year, self._area, cells, series):
                raise _not_finite(target, batch)
        self._count(sums, batch)

    def _target_scores(self, sums: Sums, target: str, weights: Array) -> dict[str, float]:
        total = np.tensordot(weights, sums[f"{target}/cells"], 1)
        count = float(weights @ sums["count"])
        spread = _deviation(total[3:6], count) - _deviation(total[:3], count)
        return {
            "rmse": np.sqrt(self._area @ total[6] / count),
            "time_mean_rmse": np.sqrt(self._area @ ((total[3] - total[0]) / count) ** 2),
            "time_std_mae": self._area @ np.abs(spread),
        }

    def _means(self, sums: Sums, target: str) -> tuple[Array, Array, Array]:
        seen = sums["count"] > 0
        cells, count = sums[f"{target}/cells"][seen], sums["count"][seen]
        errors = (cells[:, 3] - cells[:, 0]) / count[:, None]
        return (
            cells[:, 0].sum(axis=0) / count.sum(),
            cells[:, 3].sum(axis=0) / count.sum(),
            _t_test(errors.mean(axis=0), errors.var(axis=0), len(errors)),
        )


class AnnualMetric(MapMetric):
    """`nrmse_spatial`, `nrmse_global`, `nrmse_total` and `rmse`."""

    terms = ("nrmse_spatial", "nrmse_global")

    def empty(self) -> Sums:
        return self._empty(cells=(self.blocks, 3, self._area.size), yearly=(self.blocks, 2))

    def add(self, sums: Sums, batch: Batch, predictions: Arrays) -> None:
        from emubench.metrics.maps_kernels import add_errors

        span = slice(batch.start, batch.stop)
        for target in self._targets:
            truth, prediction = self._pair(target, batch, predictions)
            truth = np.ascontiguousarray(truth, np.float64)
            prediction = np.ascontiguousarray(prediction, np.float32)
            for run in _runs(self._block[span]):
                block = self._block[span][run.start]
                level, bias, squared = add_errors(
                    truth[run], prediction[run], self._area, sums[f"{target}/cells"][block]
                )
                if not np.isfinite(squared).all():
                    raise _not_finite(target, batch)
                sums[f"{target}/yearly"][block] += bias @ bias, np.sqrt(squared).sum()
                series = np.stack([level, level + bias], axis=1)
                np.add.at(sums[f"{target}/series"].T, self._year[span][run], series)
        self._count(sums, batch)

    def _target_scores(self, sums: Sums, target: str, weights: Array) -> dict[str, float]:
        shares = weights / (weights @ sums["count"])
        truth, error, _ = np.tensordot(shares, sums[f"{target}/cells"], 1)
        squared_bias, rmse = shares @ sums[f"{target}/yearly"]
        size = abs(self._area @ truth)
        if size == 0:
            raise DataError(
                f"The global mean of '{target}' is zero over the split, and its NRMSE divides by "
                "that. Leave it out of the card's targets."
            )
        scores = {
            "nrmse_spatial": np.sqrt(self._area @ error**2) / size,
            "nrmse_global": np.sqrt(squared_bias) / size,
        }
        return {"nrmse_total": self._weighted(target, scores), **scores, "rmse": rmse}

    def _means(self, sums: Sums, target: str) -> tuple[Array, Array, Array]:
        count = int(sums["count"].sum())
        truth, error, squared = sums[f"{target}/cells"].sum(axis=0) / count
        return truth, truth + error, _t_test(error, (squared - error**2).clip(0), count)


def _whole_years(where: Coordinates) -> tuple[Array, Array]:
    """The running number of each sample's year, and the calendar year in which each one starts.

    Twelve months are counted from the start of a run, so that every year has every season even
    in a split that starts in February. Months left over join the year before them.
    """
    if where.month is None:
        return np.arange(where.year.size), where.year
    step = 12 * where.year + where.month
    breaks = (np.diff(step) != 1) | (where.experiment[1:] != where.experiment[:-1])
    starts = np.zeros(step.size, bool)
    for run in _runs(np.cumsum(np.r_[0, breaks])):
        starts[run.start : max(run.stop - 11, run.start + 1) : 12] = True
    return np.cumsum(starts) - 1, where.year[starts]


def _runs(labels: Array) -> Iterator[slice]:
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return (slice(start, stop) for start, stop in pairwise(edges))


def _deviation(moments: Array, count: float) -> Array:
    """The standard deviation, from sums that are first moved to a float32 near the mean."""
    from emubench.metrics.maps_kernels import high_part

    total, high, low = moments
    centre = (total / count).astype(np.float32).astype(np.float64)
    square = centre * centre
    square_high = high_part(square)
    shifted = total - count * centre
    squares = (high - count * square_high) + (low - count * (square - square_high))
    return np.sqrt(((squares - 2 * centre * shifted) / count - (shifted / count) ** 2).clip(0))


def _t_test(mean: Array, variance: Array, count: int) -> Array:
    """The two-sided p-value of a zero mean. `variance` has the divisor `count`."""
    from scipy.special import stdtr

    if count < 2:
        return np.ones_like(mean)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.abs(mean) / np.sqrt(variance / (count - 1))
    return np.where(mean == 0, 1.0, 2 * stdtr(count - 1, -statistic))


def _not_finite(target: str, batch: Batch) -> DataError:
    return DataError(
        f"'{target}' has NaN or infinite values among samples {batch.start} to {batch.stop - 1}."
    )
