"""Fitting the statistical ensembles."""

from dataclasses import dataclass

import numpy as np
from pydantic import PositiveInt
from scipy import linalg, ndimage, signal, special, stats
from sklearn.utils.extmath import randomized_svd

from emubench.arrays import Array
from emubench_baselines.ensemble.packaged.climate import Climate
from emubench_baselines.ensemble.packaged.samplers import KNOTS
from emubench_baselines.ensemble.residuals import Form, Residuals, export_ensemble, fit_residuals
from emubench_baselines.job import Job

_STRETCH_YEARS, _STRETCHES_PER_MEMBER = 5, 2
_MEMORY = 60
"""The months after which a mode has forgotten a random number."""
_REMAINDER_SAMPLES = 1000


@dataclass(frozen=True, kw_only=True)
class Settings(Form):
    """The weather generator's."""

    modes: PositiveInt = 600
    """Spatial patterns. What they leave unexplained is noise without memory."""
    order: PositiveInt = 12
    """The earlier months in each mode's autoregression."""


def train_white_noise(job: Job) -> None:
    """Fit and export `pattern-white-noise`."""
    residuals = fit_residuals(job, Form(drift=False))
    climate = Climate(residuals.arrays)
    squares, count = np.zeros((12, *climate.maps)), np.zeros((12, 1, 1, 1))
    for run in residuals.runs:
        anomalies = run.weather * climate.scale(run.inputs)
        for month in range(12):
            squares[month] += np.sum(anomalies[run.month == month] ** 2, axis=0)
            count[month] += np.sum(run.month == month)
    arrays = {key: values for key, values in residuals.arrays.items() if key != "scale"}
    _export(job, "white_noise", arrays | {"deviation": np.sqrt(squares / count, dtype=np.float32)})


def train_resampled(job: Job) -> None:
    """Fit and export `pattern-resampled`. It keeps a random part of the residuals."""
    residuals = fit_residuals(job, Form(drift=False))
    wanted = _STRETCHES_PER_MEMBER * Climate(residuals.arrays).members
    enough = (n for n in range(_STRETCH_YEARS, 0, -1) if len(residuals.stretches(n)) >= wanted)
    years = next(enough, 1)
    found = residuals.stretches(years)
    chosen = [found[i] for i in np.random.default_rng(job.seed).permutation(len(found))[:wanted]]
    stretches = np.array([run.weather[at : at + 12 * years] for run, at in chosen], np.float16)
    _export(job, "resampled", residuals.arrays | {"stretches": stretches})


def train_generator(job: Job) -> None:
    """Fit and export `weather-generator`."""
    settings = job.settings({"quick": Settings()})
    residuals = fit_residuals(job, settings)
    _export(job, "generator", residuals.arrays | fit_generator(residuals, settings, job.seed))


def fit_generator(residuals: Residuals, settings: Settings, seed: int) -> dict[str, Array]:
    """The arrays that a `Generator` has beyond those of its `Climate`."""
    normal, quantiles = _to_normal(residuals)
    samples, *maps = normal.shape
    weighted = (normal * np.sqrt(residuals.area, dtype=np.float32)).reshape(samples, -1)
    modes = min(settings.modes, *weighted.shape)
    amplitudes = randomized_svd(weighted, modes, n_iter=3, random_state=seed)[0]
    amplitudes *= np.float32(np.sqrt(samples))  # to variance 1
    amplitudes = amplitudes @ _by_persistence(amplitudes)
    patterns = (amplitudes.T @ normal.reshape(samples, -1)).reshape(modes, *maps) / samples
    normal -= np.tensordot(amplitudes, patterns, 1)
    by_run = np.split(amplitudes, np.cumsum([len(run.weather) for run in residuals.runs])[:-1])
    return {
        "quantiles": quantiles,
        "patterns": patterns.astype(np.float16),
        "memory": _memory(by_run, settings.order),
        **_remainder(normal),
    }


def _by_persistence(amplitudes: Array) -> Array:
    """The rotation after which the modes' means over some months are uncorrelated too.

    It parts slow modes from fast ones, so that each can have a memory of its own. Otherwise rain
    would take on the persistence of the temperature that shares its modes.
    """
    samples, modes = amplitudes.shape
    # Up to a year, but with more separate means than modes, or the rotation would be noise.
    months = int(np.clip(samples / (1.5 * modes), 2, 12))
    means = ndimage.uniform_filter1d(amplitudes, months, axis=0)
    return np.linalg.eigh(means.T @ means)[1]


def _remainder(left: Array) -> dict[str, Array]:
    """What the modes leave: its size, its spectrum along each row, and its tie to the row below."""
    size = np.sqrt(np.einsum("s...,s...->...", left, left) / len(left))
    some = left[:: 1 + len(left) // _REMAINDER_SAMPLES] / np.where(size > 0, size, 1)
    power = np.mean(np.abs(np.fft.rfft(some)) ** 2, axis=0) / some.shape[-1]
    tie = np.mean(some[:, :, 1:] * some[:, :, :-1], axis=(0, 3)).clip(-1, 1)
    return {"remainder": size, "spectrum": np.sqrt(power), "tie": tie}


def _to_normal(residuals: Residuals) -> tuple[Array, Array]:
    """The weather as normal scores of its rank in its cell and calendar month, and the way back."""
    month = np.concatenate([run.month for run in residuals.runs])
    normal = np.empty((len(month), *residuals.runs[0].weather.shape[1:]), np.float32)
    quantiles = []
    for each in range(12):
        weather = residuals.of_month(each)
        shares = (stats.rankdata(weather, axis=0) - 0.5) / len(weather)
        normal[month == each] = special.ndtri(shares)
        quantiles.append(np.quantile(weather, special.ndtr(KNOTS), axis=0, method="hazen"))
    return normal, np.array(quantiles, np.float16)


def _memory(by_run: list[Array], order: int) -> Array:
    """Fit each mode's autoregression by Yule-Walker, and write it as a moving average.

    Returns (lag, mode), scaled so that each mode has variance 1.
    """
    covariance = np.zeros((order + 1, by_run[0].shape[1]))
    for series in by_run:
        for lag in range(min(order + 1, len(series))):
            covariance[lag] += np.sum(series[lag:] * series[: len(series) - lag], axis=0)
    responses = []
    for lags in covariance.T:
        coefficients = linalg.solve_toeplitz(lags[:-1], lags[1:])
        responses.append(signal.lfilter([1], [1, *-coefficients], signal.unit_impulse(_MEMORY)))
    memory = np.transpose(responses)
    return (memory / np.linalg.norm(memory, axis=0)).astype(np.float32)


def _export(job: Job, kind: str, arrays: dict[str, Array]) -> None:
    with export_ensemble(job, {"entry": f"packaged.samplers:load_{kind}"}, "samplers", arrays):
        pass
