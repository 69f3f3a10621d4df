"""Fitting the baselines that are regressions on global warming."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emubench.arrays import Array
from emubench_baselines.export import export
from emubench_baselines.job import Job
from emubench_baselines.monthly import response
from emubench_baselines.monthly.data import Months, member_mean, read_months


@dataclass(frozen=True)
class Form:
    """Which regression to fit. Penalties are on standardised predictors, per sample."""

    forcing_penalties: tuple[float, ...] = ()
    """One for each of `response.forcings` that drives global warming."""
    map_penalties: tuple[float, ...] = ()
    """One for each of `response.terms` that is used, after the constant."""
    inflate: bool = False


# Warming itself is not shrunk, since that would bias every warm climate cold.
FORMS = {
    "climatology": Form(),
    "pattern-scaling": Form((0.0,), (0.0,)),
    "forced-response-mean": Form((1e-3,) * 3, (0.0, 1.0, 1.0, 1.0)),
    "forced-response": Form((1e-3,) * 3, (0.0, 1.0, 1.0, 1.0), inflate=True),
}

_VARIANCE_FLOOR = 0.25
"""The share of a cell's mean weather variance below which its trend is not followed."""


def train(job: Job) -> None:
    """Fit and export one of `FORMS`."""
    form = FORMS[job.baseline.name]
    arrays: dict[str, Any] = fit(read_months(job.task, "train"), form)
    with export(
        job,
        {"entry": "response:load"},
        sources=[Path(response.__file__)],
        marks=["serves_metric"] if form.inflate else [],
    ) as folder:
        np.savez(folder / "response.npz", **arrays)


def fit(months: Months, form: Form) -> dict[str, Array]:
    """The arrays of a `Response`, fitted to the mean of the members."""
    targets = months.targets(average=True)
    forcing = response.forcings(months.inputs, months.area)
    calendar = [months.month == month for month in range(12)]

    # A card may leave out tas. Global rainfall follows warming closely enough to stand in.
    driver = targets["tas"] if "tas" in targets else next(iter(targets.values()))
    warming = np.einsum("syx,yx->s", driver, months.area)
    for chosen in calendar:
        warming[chosen] -= warming[chosen].mean()
    line = np.zeros(1 + forcing.shape[1])
    line[: 1 + len(form.forcing_penalties)] = _ridge(forcing, warming, form.forcing_penalties)
    rows = response.terms(forcing, line)

    arrays = {"area": months.area, "warming_line": line}
    for name, values in targets.items():
        maps = np.stack([_ridge(rows[m, 1:], values[m], form.map_penalties) for m in calendar], 1)
        arrays[f"maps_{name}"] = maps.astype(np.float32)
        if form.inflate:
            squares = np.empty_like(values)
            for month, chosen in enumerate(calendar):
                forced = np.tensordot(rows[chosen, : len(maps)], maps[:, month], axes=1)
                squares[chosen] = member_mean((months.members[name][chosen] - forced[:, None]) ** 2)
            trend = _ridge(rows[:, 1:], squares, (0.0,))
            floor = _VARIANCE_FLOOR * squares.mean(axis=0)
            arrays[f"weather_{name}"] = np.array([*trend, floor], np.float32)
    return arrays


def _ridge(predictors: Array, values: Array, penalties: tuple[float, ...]) -> Array:
    """The intercept, then the slope of each of the first `len(penalties)` predictors.

    Unlike scikit-learn's, this takes one penalty per predictor.
    """
    predictors = predictors[:, : len(penalties)]
    centre, mean = predictors.mean(axis=0), values.mean(axis=0, dtype=np.float64)
    # A predictor that is constant but for rounding must get no slope, rather than a huge one.
    spread = predictors.std(axis=0)
    spread[spread <= 1e-9 * np.abs(centre)] = np.inf
    standard = (predictors - centre) / spread
    inverse = np.linalg.pinv(standard.T @ standard + len(values) * np.diag(penalties))
    slopes = np.tensordot(inverse @ standard.T / spread[:, None], values - mean, axes=1)
    return np.concatenate([[mean - np.tensordot(centre, slopes, axes=1)], slopes])
