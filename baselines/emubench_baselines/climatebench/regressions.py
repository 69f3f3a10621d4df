"""Pattern scaling, the random forest and the Gaussian process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import skops.io
from pydantic import Field, PositiveInt
from scipy.linalg import cho_factor, cho_solve, svd
from scipy.optimize import minimize
from sklearn.base import RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, Matern, WhiteKernel
from sklearn.linear_model import LinearRegression

import emubench
from emubench.arrays import Array, Arrays
from emubench_baselines.climatebench import coding, data
from emubench_baselines.job import Job


@dataclass(frozen=True, kw_only=True)
class Compression:
    """How the targets are stored. A forest holds one value per output in every node."""

    target_eofs: PositiveInt | None = None
    """How many EOFs of each target to predict. None keeps all, which loses nothing."""


@dataclass(frozen=True, kw_only=True)
class Forest(Compression):
    """The random forest. The defaults are those of ClimateBench's forest for temperature."""

    trees: PositiveInt = 250
    max_depth: PositiveInt | None = 5
    min_samples_leaf: PositiveInt = 7
    max_features: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The share of the features that each split chooses among."""


@dataclass(frozen=True, kw_only=True)
class Process(Compression):
    """The Gaussian process."""

    iterations: PositiveInt = 1000
    """The most that L-BFGS takes to fit the kernel."""


FOREST_PRESETS = {"paper": Forest(), "quick": Forest(trees=100, target_eofs=32)}
PROCESS_PRESETS = {"paper": Process(), "quick": Process(iterations=40, target_eofs=32)}


def train_pattern_scaling(job: Job) -> None:
    """Fit CO2 to global temperature, and that to each cell. Without `tas`, fit CO2 to each cell."""
    split = job.task.split("train")
    inputs, targets = data.read_inputs(split), data.read_targets(split)
    constants = data.fit_constants(inputs, targets, "co2")
    co2 = coding.encode(inputs, constants).astype(np.float64)
    cells = np.hstack([data.scaled_cells(targets, name, constants) for name in targets])
    if "tas" in targets and split.coordinates:
        area = np.cos(np.deg2rad(split.coordinates.lat))
        warming = np.average(targets["tas"].mean(axis=2), axis=1, weights=area)[:, None]
        expected = LinearRegression().fit(co2, warming).predict(co2)
        cells = LinearRegression().fit(warming, cells).predict(expected)
    # Two lines in a row are one line, which this fit recovers exactly.
    _export(job, LinearRegression().fit(co2, cells), constants)


def train_random_forest(job: Job) -> None:
    """Fit one forest to all targets."""
    settings = job.settings(FOREST_PRESETS)
    features, cells, constants = _prepare(job)
    scores = _compress(cells, constants, settings.target_eofs)
    forest = RandomForestRegressor(
        max_depth=settings.max_depth,
        min_samples_leaf=settings.min_samples_leaf,
        max_features=settings.max_features,
        random_state=job.seed,
        warm_start=True,
    )
    with emubench.progress(f"Training {job.name}", settings.trees) as advance:
        for grown in range(0, settings.trees, 10):
            advance(added := min(10, settings.trees - grown))
            forest.set_params(n_estimators=grown + added)
            forest.fit(features, scores if scores.shape[1] > 1 else scores[:, 0])
    _export(job, forest, constants)


def train_gaussian_process(job: Job) -> None:
    """Fit one kernel to every cell of every target, by the marginal likelihood."""
    settings = job.settings(PROCESS_PRESETS)
    features, cells, constants = _prepare(job)
    kernel = forcing_kernel()
    with emubench.progress(f"Training {job.name}", settings.iterations) as advance:
        fitted = minimize(
            likelihood_loss(kernel, features, np.hstack(list(cells.values()))),
            kernel.theta,
            jac=True,
            method="L-BFGS-B",
            bounds=kernel.bounds,
            options={"maxiter": settings.iterations},
            callback=lambda _: advance(1),
        )
        advance(settings.iterations - fitted.nit)
    process = GaussianProcessRegressor(kernel.clone_with_theta(fitted.x), optimizer=None)
    process.fit(features, _compress(cells, constants, settings.target_eofs))
    _export(job, process, constants)


def forcing_kernel() -> Kernel:
    """A Matern 3/2 kernel on each forcing's features, summed, plus noise."""
    forcing = np.repeat(np.arange(4), [1, 1, data.AEROSOL_EOFS, data.AEROSOL_EOFS])
    kernel = WhiteKernel(0.5, (1e-4, 10))
    for index in range(4):
        # A scikit-learn kernel sees every feature. A vast, pinned length scale hides one from it.
        bounds = np.where((forcing == index)[:, None], (0.1, 1e3), 1e9)
        shape = Matern(np.where(forcing == index, 1.0, 1e9), bounds, nu=1.5)
        kernel += ConstantKernel(1.0, (1e-6, 1e3)) * shape
    return kernel


def likelihood_loss(
    kernel: Kernel, features: Array, cells: Array
) -> Callable[[Array], tuple[float, Array]]:
    """The negative log marginal likelihood per cell, up to a constant, with its gradient.

    It needs only the years' covariance over the cells. scikit-learn's own builds an array of
    years x years x cells, which for ClimateBench would take over 100 GB.
    """
    values = cells.astype(np.float64)
    covariance = values @ values.T / values.shape[1]

    def loss(theta: Array) -> tuple[float, Array]:
        matrix, slopes = kernel.clone_with_theta(theta)(features, eval_gradient=True)
        factor = cho_factor(matrix)
        inverse = cho_solve(factor, np.eye(len(matrix)))
        value = np.vdot(inverse, covariance) / 2 + np.log(np.diag(factor[0])).sum()
        return float(value), np.tensordot(inverse - inverse @ covariance @ inverse, slopes) / 2

    return loss


def _prepare(job: Job) -> tuple[Array, Arrays, dict[str, Array]]:
    split = job.task.split("train")
    inputs, targets = data.read_inputs(split), data.read_targets(split)
    constants = data.fit_constants(inputs, targets, "eofs")
    cells = {name: data.scaled_cells(targets, name, constants) for name in targets}
    return coding.encode(inputs, constants).astype(np.float64), cells, constants


def _compress(cells: Arrays, constants: dict[str, Array], count: int | None) -> Array:
    """The targets' EOF scores, side by side. Their bases are added to `constants`.

    With all EOFs this is a rotation, which changes neither a tree's splits nor a process's mean.
    """
    scores = []
    for name, values in cells.items():
        basis = constants[f"{name}.basis"] = svd(values, full_matrices=False)[2][:count]
        scores.append(values @ basis.T)
    return np.hstack(scores)


def _export(job: Job, estimator: RegressorMixin, constants: Arrays) -> None:
    with data.package(job, constants, "model.skops") as path:
        skops.io.dump(estimator, path)
