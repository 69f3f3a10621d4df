"""Intervals and paired tests for primary scores. docs/statistics.md gives the reasoning.

Each result stores its score with one block of the test split left out at a time. The blocks are
the same for every entry of a board, so comparing needs neither a rerun nor the targets.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emubench.arrays import Array
from emubench.errors import UsageError
from emubench.result import Result

__all__ = ["Comparison", "compare", "interval", "mean_interval", "tied_with_leader"]

ALPHA = 0.05
MIN_BLOCKS = 3
# A curved drift looks like correlation near 1, which would make intervals endless.
_MOST_CORRELATION = 0.7
INDEPENDENT, SERIAL = "jackknife", "serial-jackknife"


@dataclass(frozen=True)
class Comparison:
    """The first primary score minus the second, its 95% interval, and a two-sided p-value."""

    difference: float
    low: float
    high: float
    p_value: float


def interval(result: Result) -> tuple[float, float] | None:
    """The 95% interval of the primary score, or None if the result has no replicates."""
    return mean_interval([result])


def mean_interval(results: Sequence[Result]) -> tuple[float, float] | None:
    """The 95% interval of the mean primary score over seeds, with their spread included."""
    estimate = _contrast(results, [])
    if estimate is None:
        return None
    task = results[0].task
    signed = any(spec.key == task.primary and spec.direction != "lower" for spec in task.metrics)
    floor = -math.inf if signed or estimate.difference < 0 else 0.0
    return max(estimate.low, floor), estimate.high


def compare(a: Result, b: Result) -> Comparison:
    """A paired test of two results. Raises `UsageError` if they cannot be compared."""
    for result in (a, b):
        if result.score is None:
            raise UsageError(f"'{result.submission.name}' has no score on the test split.")
    if a.board != b.board:
        raise UsageError(
            f"'{a.submission.name}' and '{b.submission.name}' are on different boards: their "
            "task, its version or the scored data differ. Score both on the same data."
        )
    if (comparison := _contrast([a], [b])) is None:
        raise UsageError(f"A test needs at least {MIN_BLOCKS} blocks in the test split.")
    return comparison


def tied_with_leader(rows: Sequence[Sequence[Result]]) -> list[bool | None]:
    """For each row of seeds, whether it cannot be told from `rows[0]`; None if unknown.

    Holm's method holds the error rate at 5% over all the comparisons of the board.
    """
    if not rows:
        return []
    tests = {index: _contrast(row, rows[0]) for index, row in enumerate(rows) if index}
    p_values = {index: test.p_value for index, test in tests.items() if test}
    tied: list[bool | None] = [True, *(True if test else None for test in tests.values())]
    for rank, index in enumerate(sorted(p_values, key=p_values.__getitem__)):
        if p_values[index] * (len(p_values) - rank) > ALPHA:
            break
        tied[index] = False
    return tied


def estimate(
    value: float, replicates: Array, serial: bool, seeds: Sequence[Array] = ()
) -> Comparison:
    """A t-interval and test for `value`, from its jackknife replicates and groups of seeds."""
    from scipy import special

    deviations = (len(replicates) - 1) * (replicates - replicates[0])
    deviations -= deviations.mean()
    parts = [_serial_variance(deviations) if serial else _variance_of_mean(deviations)]
    parts += [_variance_of_mean(scores) for scores in seeds if len(scores) > 1]
    variance = sum(part for part, _ in parts)
    if variance == 0:
        return Comparison(value, value, value, float(value == 0))
    freedom = 1 / sum((part / variance) ** 2 / count for part, count in parts)
    error = math.sqrt(variance)
    half = float(special.stdtrit(freedom, 1 - ALPHA / 2)) * error
    p_value = 2 * float(special.stdtr(freedom, -abs(value) / error))
    return Comparison(value, value - half, value + half, p_value)


def _variance_of_mean(values: Array) -> tuple[float, int]:
    """The variance of the mean of independent values, and its degrees of freedom."""
    return float(np.var(values, ddof=1)) / len(values), len(values) - 1


def _serial_variance(deviations: Array) -> tuple[float, int]:
    """The same for a centred time series: the power of its slow cosines.

    A model's error often drifts as the forcing grows. That would recur under any weather, so
    the trend and the cosine that resembles it are left out. Correlation between neighbours puts
    more power at frequency zero than at the other cosines. An AR(1) fit, corrected for its bias
    in short series, says how much more.
    """
    count = len(deviations)
    kept = min(round(0.85 * count ** (2 / 3)), count - 2)
    steps = np.arange(count)
    trend = steps - steps.mean()
    detrend = np.eye(count) - np.outer(trend, trend) / (trend @ trend)
    residuals = detrend @ deviations
    if not residuals.any():
        return 0.0, kept
    waves = np.cos(np.pi * np.outer(np.arange(2, kept + 2), steps + 0.5) / count) @ detrend
    lag_one = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    rho = np.clip(lag_one + (2 + 5 * lag_one) / count, 0, _MOST_CORRELATION)
    correlation = rho ** np.abs(steps - steps[:, None])
    ratio = correlation.mean() / np.mean(np.sum(waves @ correlation * waves, axis=1))
    return float(ratio * np.mean((waves @ residuals) ** 2)), kept


def _contrast(row: Sequence[Result], other: Sequence[Result]) -> Comparison | None:
    """The mean of `row` minus the mean of `other`, which may be empty."""
    schemes = {
        (r.replicates.method, len(r.replicates.values))
        if r.replicates and r.score is not None
        else None
        for r in (*row, *other)
    }
    if len(schemes) != 1 or (scheme := schemes.pop()) is None or scheme[1] < MIN_BLOCKS:
        return None
    groups = [
        np.array([[r.score, *r.replicates.values] for r in group if r.replicates])
        for group in (row, other)
        if group
    ]
    means = [group.mean(axis=0) for group in groups]
    values = means[0] - means[1] if other else means[0]
    return estimate(float(values[0]), values[1:], scheme[0] == SERIAL, [g[:, 0] for g in groups])
