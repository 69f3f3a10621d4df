"""Pooled and per-level RMSE and MBE at the size of ClimART's test set. Target: 30 times NumPy."""

import numpy as np
import pytest

from emubench.metrics.column_kernels import add_errors

pytestmark = pytest.mark.benchmark(group="columns: RMSE and MBE on 983,040 x 50")


def numpy_loop(truth, guess):
    errors = (guess[:, level].astype(float) - truth[:, level] for level in range(truth.shape[1]))
    return finish(*np.array([(error.mean(), np.mean(error**2)) for error in errors]).T)


def kernel(truth, guess):
    sums = np.zeros((2, truth.shape[1]))
    for start in range(0, len(truth), 8192):  # in the task's batches, as a scoring calls it
        add_errors(truth[start : start + 8192], guess[start : start + 8192], *sums)
    return finish(*sums / len(truth))


def finish(bias, square):
    return np.r_[np.sqrt(square.mean()), bias.mean(), np.sqrt(square), bias]


@pytest.fixture(scope="module")
def fluxes():
    rng = np.random.default_rng(0)
    truth = 1300 * rng.random((983_040, 50), np.float32)
    guess = truth + rng.random(truth.shape, np.float32) - np.float32(0.4)
    np.testing.assert_allclose(kernel(truth, guess), numpy_loop(truth, guess), rtol=1e-10)
    return truth, guess


def test_emubench(benchmark, fluxes):
    benchmark(kernel, *fluxes)


def test_numpy_loop_over_levels(benchmark, fluxes):
    benchmark.pedantic(numpy_loop, fluxes, rounds=3)


def test_one_plain_read(benchmark, fluxes):
    benchmark(lambda: [values.max() for values in fluxes])
