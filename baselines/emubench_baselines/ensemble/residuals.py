"""The forced response that every ensemble starts from, and the training runs' weather about it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from emubench.arrays import Array
from emubench.errors import DataError
from emubench_baselines.ensemble.packaged import climate
from emubench_baselines.export import export
from emubench_baselines.job import Job
from emubench_baselines.monthly.data import read_months

_SMALLEST_SCALE = 0.01
"""The share of a target's mean scale that a cell gets at least, so that deserts divide by it."""

_DRIFT_PENALTY = 1e-4
"""Per sample. Within one scenario time and CO2 rise together, and then CO2 should explain it."""


@dataclass(frozen=True, kw_only=True)
class Form:
    """The settings that the generator and the network share."""

    drift: bool = True
    """Whether the forced response has a parabola in time beside its line in CO2."""
    paired: bool = False
    """Whether members come in pairs with opposite random numbers."""


@dataclass(frozen=True)
class Run:
    """Consecutive months of one member."""

    inputs: dict[str, Array]
    """CO2, the year and the month."""
    weather: Array
    """Departures from the forced response, in units of `Climate.scale`, by month."""

    @property
    def month(self) -> Array:
        """Each sample's calendar month, counted from 0."""
        return climate.steps(self.inputs) % 12


@dataclass(frozen=True)
class Residuals:
    """The training split, as a `Climate` and its weather."""

    arrays: dict[str, Array]
    """Those of the `Climate`."""
    runs: list[Run]
    lat: Array
    lon: Array
    area: Array

    def of_month(self, month: int) -> Array:
        """The weather of all runs in one calendar month."""
        return np.concatenate([run.weather[run.month == month] for run in self.runs])

    def stretches(self, years: int) -> list[tuple[Run, int]]:
        """The run and first sample of each stretch of this many calendar years. None overlap."""
        length = 12 * years
        return [
            (run, start)
            for run in self.runs
            for start in range(-run.month[0] % 12, len(run.weather) - length + 1, length)
        ]


def fit_residuals(job: Job, form: Form) -> Residuals:
    """Fit the forced response, and then the mean size of what is left as a line in CO2.

    Raises:
        DataError: If the training split has no whole calendar year.
    """
    months = read_months(job.task, "train")
    inputs = {name: months.inputs[name] for name in ("CO2", "year", "month")}
    fewest = min(values.shape[1] for values in months.members.values())
    values = np.stack([maps[:, :fewest] for maps in months.members.values()], axis=2)
    co2 = inputs["CO2"].astype(np.float64)
    steps = climate.steps(inputs)
    arrays = {
        "targets": np.array(list(months.members)),
        "members": np.array(job.task.card.ensemble_size),
        "seed": np.array(job.seed),
        "co2": np.array([co2.mean(), co2.std() or 1.0]),
        "period": np.array([steps.min(), steps.max()]),
        "paired": np.array(form.paired),
    }
    terms = climate.terms(arrays, inputs).astype(np.float64)
    present = ~np.isnan(values[..., 0, 0]).any(axis=2)

    arrays["mean"] = _regress(values, present, terms if form.drift else terms[:2], months.month)
    values -= climate.Climate(arrays).mean(inputs)[:, None]
    arrays["scale"] = _scale(_regress(np.abs(values), present, terms[:2], months.month))
    values /= climate.Climate(arrays).scale(inputs)[:, None]

    runs = [
        Run({name: each[span] for name, each in inputs.items()}, values[span, member])
        for member in range(fewest)
        for span in _unbroken(steps, present[:, member])
    ]
    residuals = Residuals(arrays, runs, months.lat, months.lon, months.area)
    if not residuals.stretches(1):
        raise DataError(
            f"The train split of {job.task.id} has no whole year from January to December, so "
            "its weather cannot be learnt. Give it more years in the task card."
        )
    return residuals


@contextmanager
def export_ensemble(
    job: Job, model: Mapping[str, str], module: str, arrays: Mapping[str, Any]
) -> Iterator[Path]:
    """`export`, with the arrays and one module of `packaged`."""
    folder = Path(climate.__file__).parent
    files = ("__init__.py", "climate.py", f"{module}.py")
    with export(job, model, sources={f"packaged/{file}": folder / file for file in files}) as out:
        np.savez(out / climate.FILE, **arrays)
        yield out


def _regress(values: Array, present: Array, terms: Array, month: Array) -> Array:
    """Least squares over the members that are present, as (term, calendar month, ...).

    The constant and CO2 are free in each month. Time has two seasonal harmonics, its square none.
    """
    season = 2 * np.pi * np.arange(12) / 12
    waves = [np.ones(12), *(wave(k * season) for k in (1, 2) for wave in (np.cos, np.sin))]
    bases = [np.eye(12), np.eye(12), np.transpose(waves), np.ones((12, 1))][: len(terms)]
    design = np.hstack([t[:, None] * basis[month] for t, basis in zip(terms, bases, strict=True)])
    count = present.sum(axis=1)
    totals = values.sum(axis=1, dtype=np.float64, where=present[:, :, None, None, None])

    penalty = np.zeros(design.shape[1])
    penalty[24:] = _DRIFT_PENALTY * count.sum()
    inverse = np.linalg.pinv(design.T @ (count[:, None] * design) + np.diag(penalty), 1e-10)
    coefficients = np.tensordot(inverse @ design.T, totals, 1)
    by_month = np.tensordot(linalg.block_diag(*bases), coefficients, 1)
    return by_month.reshape(len(terms), 12, *values.shape[2:]).astype(np.float32)


def _scale(absolute: Array) -> Array:
    """From lines of the mean absolute anomaly to those of a normal's standard deviation."""
    intercept, slope = absolute * np.float32(np.sqrt(np.pi / 2))
    floor = _SMALLEST_SCALE * intercept.mean(axis=(0, 2, 3), keepdims=True)
    intercept = np.maximum(intercept, np.where(floor > 0, floor, 1))
    # One month's slope is noisy, so its relative size is smoothed over the neighbouring months.
    relative = slope / intercept
    relative = (np.roll(relative, 1, axis=0) + 2 * relative + np.roll(relative, -1, axis=0)) / 4
    return np.stack([intercept, relative * intercept])


def _unbroken(steps: Array, present: Array) -> list[slice]:
    """The spans of consecutive months in which a member is present."""
    breaks = (np.diff(steps) != 1) | (present[1:] != present[:-1])
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(steps)]
    return [slice(start, stop) for start, stop in pairwise(edges) if present[start]]
