"""A model in this process: the same adapters as a package, and nothing left changed."""

import random

import keras
import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_info
from torch import nn

from emubench import RunOptions, SubmissionError, UsageError
from emubench.worker.live import InProcessModel, LiveModel, is_live_model
from linear_case import BIAS, WEIGHT, inputs


def running(model, *functions, options=None, **settings):
    shapes = {"inputs": {"a": (), "b": ()}, "targets": {"y": (), "z": ()}}
    live = LiveModel(model, *functions, **settings)
    return InProcessModel(live, options or RunOptions(), **shapes)


def linear(x):
    x["a"] += 2 * x["b"]
    return {"y": x["a"] + 5, "z": 3 * x["a"] - 2 * x["b"] + 6}


def torch_model():
    module = nn.Sequential(nn.Linear(2, 2), nn.Dropout(0.9), nn.BatchNorm1d(2, eps=1e-12))
    module[0].load_state_dict({"weight": torch.tensor(WEIGHT), "bias": torch.tensor(BIAS)})
    return module


def keras_model():
    model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(2), keras.layers.Dropout(0.9)])
    model.set_weights([WEIGHT.T, BIAS])
    return model


def estimator():
    x = np.float32([[0, 0], [0, 1], [1, 0]])
    return LinearRegression().fit(x, x @ WEIGHT.T + BIAS)


@pytest.mark.parametrize(
    ("make", "framework", "parameters"),
    [
        (lambda: linear, "python", None),
        (torch_model, "torch", 10),
        (keras_model, "keras", 6),
        (estimator, "sklearn", 6),
    ],
)
def test_each_kind_of_model(make, framework, parameters):
    given = inputs()
    with running(make()) as model:
        arrays = model.predict(given, seed=1).arrays
    np.testing.assert_allclose([arrays["y"], arrays["z"]], [[6, 7, 4], [9, 10, 2]], atol=1e-5)
    np.testing.assert_array_equal(given["a"], inputs()["a"])
    assert (model.framework, model.parameters) == (framework, parameters)


def test_the_callers_state_is_left_as_it_was_even_after_a_failure():
    module, own = torch_model(), np.random.default_rng(1)
    module[2].eval()

    def postprocess(outputs, x):
        noise = own.normal() + np.random.normal() + random.random() + torch.rand(1).item()
        assert torch.get_num_threads() == threads
        return {"y": outputs[2, :] + noise}

    def state():
        modes = [part.training for part in module.modules()]
        generators = random.getstate(), np.random.get_state()[1].tolist(), own.bit_generator.state
        pools = [pool["num_threads"] for pool in threadpool_info()], torch.get_num_threads()
        return modes, generators, torch.get_rng_state().tolist(), pools

    before, threads = state(), torch.get_num_threads() + 1
    with (
        pytest.raises(SubmissionError, match=r"(?s)in postprocess.*IndexError") as caught,
        running(module, None, postprocess, options=RunOptions(threads=threads)) as model,
    ):
        model.predict(inputs(3), seed=1)
        model.predict(inputs(1), seed=1)
    assert state() == before
    assert "emubench" not in str(caught.value).replace(__file__, "")
    assert np.random.default_rng().random() != np.random.default_rng().random()


def test_a_keras_models_dropout_goes_on_where_it_was():
    model = keras_model()
    before = model.layers[-1].seed_generator.state.numpy()
    with running(model) as live:
        live.predict(inputs(), seed=5)
    np.testing.assert_array_equal(model.layers[-1].seed_generator.state.numpy(), before)


def test_what_is_no_model():
    assert not any(map(is_live_model, ["model.zip", {"y": np.ones(3)}, None]))
    with pytest.raises(UsageError, match="is a class"):
        LiveModel(LinearRegression)
    with pytest.raises(UsageError, match="`history`"):
        LiveModel(linear, history=-1)
    with pytest.raises(UsageError, match="package_model"):
        running(linear, options=RunOptions(require_isolation=True))
    advice = "add `postprocess` to the call"
    with running(nn.Linear(2, 3)) as model, pytest.raises(SubmissionError, match=advice):
        model.predict(inputs())
