from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from emubench_baselines import wiring
from emubench_baselines.job import DivergenceError

pytest.importorskip("tensorflow")

import keras

from emubench_baselines.aerosol_ann import kernel
from emubench_baselines.aerosol_ann.training import build
from emubench_baselines.keras_training import Training, fit

NODES = (
    wiring.Node((0,)),
    wiring.Node((0, 1), "concatenate"),
    wiring.Node((0, 1, 2), "add"),
    wiring.Node((1, 3), "concatenate"),
)
X = np.random.default_rng(0).normal(size=(200, 9)).astype("f4")
Y = 1 / (1 + np.exp(-X[:, :3] * X[:, 3:6]))


def train(folder, layers, loss, *, compiled, epochs=2, targets=Y):
    folder.mkdir(exist_ok=True)
    curves = []
    job = SimpleNamespace(
        name="toy", seed=0, checkpoints=folder, log=lambda values, _: curves.append(values)
    )
    network = fit(
        job,
        lambda: build(layers, targets.shape[1], seed=0),
        Training(epochs=epochs, batch_size=20, learning_rate=0.01),
        train=(X, targets),
        validation=(X, targets),
        loss=keras.losses.get(loss),
        stepper=partial(kernel.stepper, layers, loss) if compiled else None,
    )
    return np.concatenate([values.ravel() for values in network.get_weights()]), curves[-1]


def test_tanh_is_numpys_in_single_precision():
    x = np.float32([*np.linspace(-12, 12, 100_001), 1e-20, -1e30, np.inf, np.nan])
    values = x.copy()
    kernel.tanh(values)
    np.testing.assert_allclose(values, np.tanh(x.astype(float)), rtol=5e-7)


@pytest.mark.parametrize(
    ("layers", "loss", "outputs"),
    [
        (wiring.Wiring("geiss", 12, NODES), "mse", 3),
        (wiring.Wiring("geiss", 2, NODES), "mae", 3),
        (wiring.draw("serial", 3, None, width=11), "mse", 1),
    ],
    ids=["padded", "narrow", "serial"],
)
def test_it_takes_the_steps_that_keras_takes(layers, loss, outputs, tmp_path):
    run = partial(train, layers=layers, loss=loss, targets=Y[:, :outputs])
    weights, curves = run(tmp_path / "numba", compiled=True)
    expected, expected_curves = run(tmp_path / "keras", compiled=False)
    np.testing.assert_allclose(weights, expected, atol=1e-5)
    assert curves == pytest.approx(expected_curves, rel=1e-5)


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    run = partial(train, layers=wiring.Wiring("geiss", 12, NODES), loss="mse", compiled=True)
    run(tmp_path / "broken", epochs=1)
    np.testing.assert_array_equal(run(tmp_path / "broken")[0], run(tmp_path / "whole")[0])


def test_a_loss_that_is_not_finite_is_noticed(tmp_path):
    with pytest.raises(DivergenceError, match="training loss is nan"):
        train(tmp_path, wiring.Wiring("geiss", 12, NODES), "mse", compiled=True, targets=Y * np.nan)
