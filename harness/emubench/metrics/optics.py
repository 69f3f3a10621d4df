"""Absolute errors of bulk optical properties: their mean, tail and distribution."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from emubench.arrays import Array, Arrays, Batch
from emubench.metrics import error_scores, histogram
from emubench.metrics.histogram import LOWEST_OCTAVE, OCTAVE_BITS
from emubench.metrics.metric import MAX_BLOCKS, Metric, Sums
from emubench.result import MetricSpec

SSA_MIN_EXTINCTION = 0.01
"""`ssa` is scored where the true extinction efficiency is at least this."""

_SHOWN_OCTAVES = np.arange(-34, 5)

_JOINT_BINS = 64
_JOINT_TOP = {"q_abs": 2.2, "q_ext": 4.6, "g": 1.0, "q_sca": 4.6, "ssa": 1.0}


def optics_specs(targets: Iterable[str]) -> list[MetricSpec]:
    """The metrics of a task with these targets."""
    names = list(targets)
    formula = f"the weighted mean of {', '.join(f'{name}/mae' for name in names)}"
    return [MetricSpec(key="score", title="Mean MAE", precision=3, formula=formula)] + [
        score.spec(name, "").model_copy(update={"precision": 3})
        for score in (error_scores.mae, error_scores.p999, error_scores.largest)
        for name in _quantities(names)
    ]


class OpticsMetric(Metric):
    """Per quantity: the mean, 99.9th percentile and maximum of |prediction - truth|.

    These are the scores `mae`, `p999` and `max`, without a unit, as in Geiss et al. (2023). They
    are computed here in one pass, since `q_sca` and `ssa` are derived from two targets each:
    q_sca = max(q_ext, q_abs) - q_abs and ssa = 1 - q_abs / max(q_ext, q_abs).

    `score` is the mean MAE of the targets, weighted by `weights`. `blocks_of(start, stop)` gives
    the block of each sample.
    """

    blocks = MAX_BLOCKS
    serial = False

    def __init__(
        self, weights: Mapping[str, float], blocks_of: Callable[[int, int], Array]
    ) -> None:
        self._weights = weights
        self._blocks_of = blocks_of
        self._quantities = _quantities(weights)

    def empty(self) -> Sums:
        count = len(self._quantities)
        return {
            "error": np.zeros((count, self.blocks)),
            "count": np.zeros((count, self.blocks), np.int64),
            "max/error": np.zeros(count),
            "histogram": np.zeros((count, histogram.BINS), np.int64),
            "joint": np.zeros((count, _JOINT_BINS, _JOINT_BINS), np.int64),
        }

    def add(self, sums: Sums, batch: Batch, predictions: Arrays) -> None:
        from emubench.metrics.optics_kernels import add_errors, derive

        blocks = np.array(self._blocks_of(batch.start, batch.stop), np.uint8)
        if blocks.size and blocks.max() >= self.blocks:
            raise ValueError(f"Blocks must be numbered below {self.blocks}.")
        truth, predicted = (self._stack(side, len(blocks)) for side in (batch.targets, predictions))
        if "ssa" in self._quantities:
            q_abs, q_ext = map(self._quantities.index, ("q_abs", "q_ext"))
            q_sca, ssa = map(self._quantities.index, ("q_sca", "ssa"))
            for side in (truth, predicted):
                derive(side[q_abs], side[q_ext], side[q_sca], side[ssa])
        for i, name in enumerate(self._quantities):
            gate, floor = (q_ext, SSA_MIN_EXTINCTION) if name == "ssa" else (i, -math.inf)
            largest = add_errors(
                truth[i],
                predicted[i],
                truth[gate],
                floor,
                blocks,
                _JOINT_TOP[name],
                *(sums[key][i] for key in ("error", "count", "histogram", "joint")),
            )
            sums["max/error"][i] = max(sums["max/error"][i], largest)

    def scores(self, sums: Sums, weights: Array | None = None) -> dict[str, float]:
        weights = np.ones(self.blocks) if weights is None else weights
        mae = (sums["error"] @ weights) / (sums["count"] @ weights)
        targets = list(self._weights.values())
        scores = {"score": float(np.average(mae[: len(targets)], weights=targets))}
        for i, name in enumerate(self._quantities):
            largest = float(sums["max/error"][i])
            scores[f"{name}/mae"] = float(mae[i])
            scores[f"{name}/p999"] = histogram.percentile_999(sums["histogram"][i], largest)
            scores[f"{name}/max"] = largest
        return scores

    def details(self, sums: Sums) -> dict[str, Array]:
        """Histograms by octave, and against the truth. Their end bins take what lies outside."""
        starts = ((_SHOWN_OCTAVES[:-1] - LOWEST_OCTAVE) << OCTAVE_BITS) + 1
        starts[0] = 0
        details = {"error_edges": 2.0**_SHOWN_OCTAVES}
        for i, name in enumerate(self._quantities):
            details[f"{name}/error_counts"] = np.add.reduceat(sums["histogram"][i], starts)
            details[f"{name}/joint_edges"] = np.linspace(0, _JOINT_TOP[name], _JOINT_BINS + 1)
            details[f"{name}/joint_counts"] = sums["joint"][i]
        return {key: values.astype(np.float32) for key, values in details.items()}

    def _stack(self, arrays: Arrays, size: int) -> Array:
        """A float64 row per quantity. The derived ones come last, and are left unfilled."""
        rows = np.empty((len(self._quantities), size))
        for row, name in zip(rows, self._weights, strict=False):
            if arrays[name].shape != row.shape:
                raise ValueError(f"'{name}' has the shape {arrays[name].shape}, not {row.shape}.")
            row[:] = arrays[name]
        return rows


def _quantities(targets: Iterable[str]) -> list[str]:
    names = list(targets)
    return [*names, "q_sca", "ssa"] if {"q_abs", "q_ext"} <= set(names) else names
