import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

from emubench.errors import UsageError
from emubench_baselines.job import DivergenceError

pytest.importorskip("tensorflow")

import keras

from emubench_baselines.keras_training import Training, fit

X = np.random.default_rng(0).normal(size=(64, 3)).astype("f4")
Y = X @ np.array([[1.0], [-2.0], [0.5]], "f4") + 3


@pytest.fixture
def new_job(tmp_path):
    """What the loop uses of a Job, keeping the curves, and pressing Ctrl-C when asked to."""

    def new_job(folder="a", seed=0, interrupt_at=None):
        def log(metrics, step):
            if step == interrupt_at:
                raise KeyboardInterrupt
            job.curves[step] = metrics

        job = SimpleNamespace(
            name="line", seed=seed, checkpoints=tmp_path / folder, log=log, curves={}
        )
        return job

    return new_job


def line():
    return keras.Sequential([keras.Input((3,)), keras.layers.Dense(1, kernel_initializer="zeros")])


def with_dropout():
    layers = [keras.layers.Dense(8), keras.layers.Dropout(0.3), keras.layers.Dense(1)]
    return keras.Sequential([keras.Input((3,)), *layers])


@pytest.mark.parametrize("xla", [False, True])
def test_it_finds_a_known_line_in_exactly_the_steps_asked_for(new_job, xla):
    job = new_job()
    settings = Training(
        epochs=1, batch_size=16, steps_per_epoch=1001, learning_rate=0.05, schedule="cosine"
    )
    network = fit(job, line, settings, train=(X, Y), validation=(X, Y), xla=xla)
    kernel, bias = network.get_weights()
    np.testing.assert_allclose([*kernel[:, 0], *bias], [1, -2, 0.5, 3], atol=1e-3)
    last_rate = 0.05 * (1 + np.cos(np.pi * 1000 / 1001)) / 2
    assert job.curves[1]["learning_rate"] == pytest.approx(last_rate, rel=1e-3)


def test_it_stops_early_and_restores_the_best_epoch(new_job):
    job = new_job()
    settings = Training(epochs=50, batch_size=16, learning_rate=0.05, patience=3)
    # Training passes through this smaller line on its way to the true one.
    network = fit(job, line, settings, train=(X, Y), validation=(X, Y / 3), part="tas")
    losses = {epoch: curve["tas/validation/loss"] for epoch, curve in job.curves.items()}
    best = min(losses, key=losses.get)
    assert 1 < best == max(losses) - 3
    assert np.mean((network(X).numpy() - Y / 3) ** 2) == pytest.approx(losses[best], rel=1e-5)


def test_a_resumed_run_ends_as_an_unbroken_one_and_the_seed_matters(new_job):
    settings = Training(epochs=4, batch_size=10, learning_rate=0.01, schedule="cosine")

    def weights(job):
        network = fit(job, with_dropout, settings, train=(X, Y), validation=(X, Y))
        return np.concatenate([value.ravel() for value in network.get_weights()])

    unbroken = weights(new_job("unbroken"))
    with pytest.raises(KeyboardInterrupt):
        weights(new_job(interrupt_at=3))
    np.testing.assert_array_equal(weights(resumed := new_job()), unbroken)
    assert list(resumed.curves) == [3, 4]
    assert not np.allclose(weights(new_job("other", seed=1)), unbroken)


def test_a_damaged_checkpoint_is_named(new_job):
    job = new_job()
    job.checkpoints.mkdir()
    (job.checkpoints / "keras-network.npz").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(UsageError, match=r"keras-network\.npz.*Delete it"):
        fit(job, line, Training(epochs=1, batch_size=8), train=(X, Y), validation=(X, Y))


def test_divergence_is_an_error_with_a_remedy(new_job):
    settings = Training(epochs=3, batch_size=8, learning_rate=1e30)
    with pytest.raises(DivergenceError, match=r"line diverged.*epoch 1.*learning_rate"):
        fit(new_job(), line, settings, train=(X, Y), validation=(X, Y))


def test_the_stepped_rate_falls_in_epochs_4_7_and_10():
    settings = Training(epochs=10, batch_size=64, schedule="steps")
    expected = np.repeat([1e-3] * 3 + [1e-4] * 3 + [1e-5] * 3 + [1e-6], 7)
    np.testing.assert_allclose(settings.rates(np.arange(70), 7), expected, rtol=1e-6)
    constant = dataclasses.replace(settings, schedule="constant")
    np.testing.assert_allclose(constant.rates(np.arange(70), 7), 1e-3, rtol=1e-6)
