"""The arrays behind the figures of maps: time means, their significance, and yearly series."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from emubench.arrays import Array
from emubench.metrics.score import Totals


@dataclass(frozen=True)
class MapFigures:
    """Details for targets of (lat, lon). Cells that were never scored are NaN.

    `years` labels the groups of the frame's `years`. The p-value is that of a t-test of a cell's
    mean error: over the steps if `yearly`, and else over the blocks, since months are not alike.
    """

    lat: Array
    lon: Array
    years: Array
    yearly: bool

    @property
    def needs(self) -> tuple[str, ...]:
        """The sums behind the details."""
        test = ("cell_error", "cell_squared_error") if self.yearly else ("cell_prediction",)
        return ("cell_truth", *test, "year_truth", "year_prediction")

    def details(self, totals: Mapping[str, Totals]) -> dict[str, Array]:
        """The keys that docs/formats.md lists for `maps`."""
        details = {"lat": self.lat, "lon": self.lon}
        seen = np.any([own["year_weight"] > 0 for own in totals.values()], axis=0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            for target, own in totals.items():
                truth = own["cell_truth"] / own["count"]
                error, p_value = _by_step(own) if self.yearly else _by_block(own)
                maps = {"truth": truth, "prediction": truth + error, "p_value": p_value}
                for key, cells in maps.items():
                    details[f"{target}/{key}"] = cells.reshape(self.lat.size, self.lon.size)
                for side in ("truth", "prediction"):
                    series = own[f"year_{side}"] / own["year_weight"]
                    details[f"{target}/{side}_series"] = series[seen]
            small = {key: values.astype(np.float32) for key, values in details.items()}
        return small | {"years": self.years[seen]}


def _by_step(totals: Totals) -> tuple[Array, Array]:
    count = totals["count"]
    error = totals["cell_error"] / count
    variance = (totals["cell_squared_error"] / count - error**2).clip(0)
    return error, _t_test(error, variance, count)


def _by_block(totals: Totals) -> tuple[Array, Array]:
    count = totals.by_block("count")
    sums = totals.by_block("cell_prediction") - totals.by_block("cell_truth")
    seen = count > 0
    means = np.where(seen, sums / count, 0)
    blocks = seen.sum(axis=0)
    mean = means.sum(axis=0) / blocks
    variance = np.sum(seen * (means - mean) ** 2, axis=0) / blocks
    return sums.sum(axis=0) / count.sum(axis=0), _t_test(mean, variance, blocks)


def _t_test(mean: Array, variance: Array, count: Array) -> Array:
    """The two-sided p-value of a zero mean. `variance` has the divisor `count`."""
    from scipy.special import stdtr

    statistic = np.abs(mean) / np.sqrt(variance / (count - 1))
    p_value = np.where((mean == 0) | (count < 2), 1.0, 2 * stdtr(count - 1, -statistic))
    return np.where(count > 0, p_value, np.nan)
