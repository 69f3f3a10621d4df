"""The arrays behind the figures of ensembles. docs/ensembles.md lists their keys."""

from collections.abc import Mapping

import numpy as np

from emubench.arrays import Array
from emubench.metrics.calibration import RANKS, SPREAD
from emubench.metrics.crps import VALUES
from emubench.metrics.frame import Chunk, Frame
from emubench.metrics.metric import Sums
from emubench.metrics.score import Tally, Totals

_SPREAD_GROUPS = 12
_SHOWN_MEMBERS = 3


class CalibrationFigures:
    """For any target: the rank histogram, and the error in groups of rising spread."""

    needs = (RANKS, SPREAD)

    def details(self, totals: Mapping[str, Totals]) -> dict[str, Array]:
        """The arrays, from each target's totals."""
        details: dict[str, Array] = {}
        for target, own in totals.items():
            weight, variance, error = _in_equal_groups(own["by_spread"])
            details |= {
                f"{target}/rank_histogram": own["ranks"] / own["ranks"].sum(),
                f"{target}/spread": np.sqrt(variance / weight),
                f"{target}/spread_error": np.sqrt(error / weight),
                f"{target}/spread_share": weight / weight.sum(),
            }
        return {key: values.astype(np.float32) for key, values in details.items()}


def _in_equal_groups(bins: Array) -> Array:
    """Join neighbouring bins into groups of about equal weight, which is their first row."""
    bins = bins[:, bins[0] > 0]
    middle = (np.cumsum(bins[0]) - bins[0] / 2) / bins[0].sum()
    group = np.minimum(middle * _SPREAD_GROUPS, _SPREAD_GROUPS - 1).astype(int)
    firsts = np.unique(group, return_index=True)[1]
    return np.add.reduceat(bins, firsts, axis=1)


class _LastStep(Tally):
    """A few members of a map and of its truth, and the ensemble mean, at the split's last step."""

    name = "last step"
    provides = whole = frozenset({"example_members", "example_truth", "example_mean"})

    def empty(self, frame: Frame, target: str) -> Sums:
        return {name: np.zeros(1) for name in self.provides}  # broadcasts to what is added

    def add(self, sums: Sums, chunk: Chunk) -> None:
        if chunk.stop < chunk.frame.size or not chunk.frame.is_map(chunk.target):
            return
        examples = {
            "example_members": chunk.members[-1, :_SHOWN_MEMBERS],
            "example_truth": chunk.truth_members[-1, :_SHOWN_MEMBERS],
            "example_mean": chunk.members[-1].mean(axis=0, dtype=np.float64),
        }
        scored = True if chunk.present is None else chunk.present[-1]
        for name, values in examples.items():
            sums[name] = np.where(scored, values.astype(np.float64), np.nan)


class CrpsFigures:
    """For maps: the time mean of the CRPS, its ratio to the ideal, and a few members."""

    needs = (VALUES, _LastStep())

    def details(self, totals: Mapping[str, Totals]) -> dict[str, Array]:
        """The arrays, from each target's totals. Cells that were never scored are NaN."""
        details = {}
        for target, own in totals.items():
            where = own.frame.coordinates
            if where is None or not own.frame.is_map(target):
                continue
            cells = {"crps": _ratio(own["map/crps"], own["map/weight"])}
            if not own["values/single"]:
                cells["crps_ratio"] = _ratio(own["map/crps"], own["map/ideal"])
            if own["example_truth"].ndim > 1:  # the last step has been added
                cells |= {name: own[name] for name in _LastStep.provides}
                time = [where.year] if where.month is None else [where.year, where.month]
                details["example_time"] = np.array([part[-1] for part in time], np.int64)
            for key, values in cells.items():
                maps = values.reshape(*values.shape[:-1], where.lat.size, where.lon.size)
                details[f"{target}/{key}"] = maps.astype(np.float32)
        return details


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.nan)
