"""A metric's final scores, and their values with one block left out at a time."""

import math

import numpy as np

from emubench.errors import DataError
from emubench.metrics.metric import Metric, Sums
from emubench.result import Replicates
from emubench.statistics import INDEPENDENT, MIN_BLOCKS, SERIAL


def finite_scores(metric: Metric, sums: Sums, split: str) -> dict[str, float]:
    """The metric's scores. MLflow would store NaN as 0, so an undefined one is an error."""
    scores = {key: float(value) for key, value in metric.scores(sums).items()}
    if undefined := [key for key, value in scores.items() if not math.isfinite(value)]:
        raise DataError(
            f"On the split '{split}', {', '.join(undefined)} is undefined. The targets may "
            "average to zero, or hold no point that this metric scores."
        )
    return scores


def jackknife(metric: Metric, sums: Sums, key: str) -> Replicates | None:
    """The score `key` without each block in turn, or None if there are too few blocks."""
    if metric.blocks < MIN_BLOCKS:
        return None
    without_each = 1 - np.eye(metric.blocks)
    try:
        values = [float(metric.scores(sums, weights)[key]) for weights in without_each]
    except DataError:  # a score that is undefined without one of the blocks
        return None
    if not all(map(math.isfinite, values)):
        return None
    method = SERIAL if metric.serial else INDEPENDENT
    return Replicates(method=method, blocks=metric.blocks, values=values)
