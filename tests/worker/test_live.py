"""A model in this process: the same adapters as a package, and nothing left changed."""

import random

import keras
import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_info
from torch import nn
from torch.optim.swa_utils import AveragedModel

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


def predictions(model, *functions, seed=1, given=None, **settings):
    """The targets as columns, and the model that has run."""
    with running(model, *functions, **settings) as live:
        arrays = live.predict(given or inputs(), seed=seed).arrays
    return np.stack([arrays["y"], arrays["z"]], axis=1), live


def stacked(x):
    return np.stack([x["a"], x["b"]], axis=1)


X = torch.tensor(stacked(inputs()))


def assert_gives(got, expected):
    np.testing.assert_allclose(got, torch.as_tensor(expected).detach().float(), rtol=1e-5)


class ByName(nn.Module):
    def __init__(self):
        super().__init__()
        self.line = nn.Linear(2, 2)

    def forward(self, b, a):
        return self.line(torch.stack([a, b], 1))


def bare_decorator(function):
    return lambda *args, **kwargs: function(*args, **kwargs)


class Decorated(ByName):
    forward = bare_decorator(bare_decorator(torch.no_grad()(ByName.forward)))


class Doubled(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *args, **kwargs):
        return 2 * self.inner(*args, **kwargs)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.DataParallel(ByName()),
        lambda: AveragedModel(nn.DataParallel(ByName())),
        lambda: nn.DataParallel(torch.compile(AveragedModel(ByName()), backend="eager")),
        lambda: Doubled(nn.DataParallel(ByName())),
        Decorated,
    ],
)
def test_argument_names_behind_wrappers(make):
    module = make()
    got, live = predictions(module)
    assert_gives(got, module(a=X[:, 0], b=X[:, 1]))
    assert live.warnings == []


class Line(nn.Module):
    def __init__(self):
        super().__init__()
        self.line = nn.Linear(2, 2)

    def forward(self, x):
        return self.line(x)


def having(base=Line, **methods):
    return type("Net", (base,), methods)()


def test_a_network_that_casts_its_inputs_gets_float32():
    module = having(forward=lambda self, x: self.line((x - 1e5).bfloat16())).bfloat16()
    got, live = predictions(module, lambda x: stacked(x) + 1e5)
    assert_gives(got, module(X + 1e5))
    assert live.warnings == []


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_network_that_takes_one_precision(dtype, mixed):
    module = having(forward=lambda self, x: self.line(x.add_(1))).to(dtype)
    if mixed:
        module.register_buffer("scale", torch.ones(1))
    got, live = predictions(module)
    assert_gives(got, module(X.to(dtype)))
    assert ["rounded" in each for each in live.warnings] == [True] * (dtype != torch.float64)


def test_a_fault_of_a_narrow_network_is_not_put_down_to_types():
    with pytest.raises(SubmissionError, match="cannot be multiplied"):
        predictions(nn.Linear(3, 2).bfloat16())


def from_dict(self, inputs):
    y, z = 3 * self(torch.from_numpy(stacked(inputs)) - 1).numpy().T
    return {"z": z, "y": y}


@pytest.mark.parametrize(
    "predict",
    [
        from_dict,
        lambda self, x: 3 * self(x.sub_(1)),
        lambda self, x: 3 * self(torch.from_numpy(x - 1)).numpy(),
        lambda self, b, a: 3 * self(torch.stack([a, b], 1) - 1),
    ],
)
@pytest.mark.parametrize("wrap", [lambda module: module, nn.DataParallel])
def test_a_modules_own_predict_comes_first(predict, wrap):
    module = having(predict=predict)
    got, live = predictions(wrap(module))
    assert_gives(got, 3 * module(X - 1))
    assert len(live.warnings) == 1 and "that of the module's `predict`" in live.warnings[0]


def test_predict_follows_a_preprocess_whose_work_it_does_not_repeat():
    module = having(predict=lambda self, x: 3 * self.line(x))
    assert_gives(predictions(module, stacked)[0], module.predict(X))


@pytest.mark.parametrize(
    ("predict", "functions", "warned"),
    [
        (lambda self, x: self(x).numpy(), (), False),
        (nn.Linear(2, 2), (), None),
        (lambda self, x, scaler: scaler(self(x)), (), True),
        (lambda self, x: (self(x), self(x).exp()), (), True),
        (lambda self, x: self(x - 1), (stacked,), True),
        (lambda self, x: 3 * self(x), (None, lambda o, x: {"y": o[:, 0], "z": o[:, 1]}), True),
    ],
)
def test_a_helper_named_predict_does_not_change_the_score(predict, functions, warned):
    module = having(predict=predict)
    got, live = predictions(module, *functions)
    assert_gives(got, module(X))
    assert ["`forward` was scored" in each for each in live.warnings] == [True] * bool(warned)


ONES = {"a": np.ones(200, "f4"), "b": np.ones(200, "f4")}


class Normaliser(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(2))

    def forward(self, x):
        centred = x - self.mean
        if self.training:
            self.mean += x.mean(0)
        return centred


class Functional(nn.Module):
    def forward(self, x):
        return nn.functional.dropout(x, 0.5, self.training)


class DropPath(nn.Module):
    def forward(self, x):
        return 2 * x * torch.bernoulli(x / 2) if self.training else x


class Branching(nn.Sequential):
    def forward(self, x):
        return super().forward(x) - 7 * self.training


class EvaluatesItself(nn.Sequential):
    def predict(self, x):
        return self.eval()(x)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: Branching(Normaliser(), nn.Dropout(0.5)),
        lambda: Branching(Normaliser(), Functional()),
        lambda: nn.Sequential(Normaliser(), DropPath()),
        lambda: EvaluatesItself(nn.Dropout(0.5)),
        lambda: EvaluatesItself(Functional()),
        lambda: torch.jit.script(nn.Sequential(Normaliser(), Functional())),
        lambda: torch.jit.script(nn.Sequential(Normaliser(), nn.Dropout(0.5))),
    ],
)
def test_only_dropout_is_switched_on(make):
    with running(make(), stochastic=True) as live:
        for seed in (1, 2):
            assert set(live.predict(ONES, seed=seed).arrays["y"]) == {0, 2}


def test_dropout_that_cannot_be_had_alone_is_named():
    def forward(self, x):
        x = nn.functional.dropout(x, 0.5, self.training)
        return x if self.training else x.clamp(min=0)

    got, live = predictions(having(forward=forward), given=ONES, stochastic=True)
    assert (got == 1).all() and "Net was left in evaluation mode" in live.warnings[0]


@pytest.mark.parametrize(
    ("layer", "forward"),
    [
        (nn.LSTM(2, 2, 2, dropout=0.5), lambda self, x: self.layer(x[None])[0][0]),
        (
            nn.TransformerEncoderLayer(2, 2, 4, 0.5, batch_first=True, norm_first=True),
            lambda self, x: self.layer(x[:, None])[:, 0],
        ),
        (
            nn.Identity(),
            lambda self, x: nn.functional.scaled_dot_product_attention(
                x, x, x, dropout_p=0.5 if self.training else 0.0
            ),
        ),
    ],
)
def test_dropout_inside_other_layers(layer, forward):
    module = having(forward=forward)
    module.layer = layer
    got, live = predictions(module, seed=3, stochastic=True)
    torch.manual_seed(3)
    assert_gives(got, module(X))
    assert live.warnings == []


class Merging(Line):
    """Adds to its weight in evaluation mode, as low-rank adapters do, and counts its calls."""

    def __init__(self, log):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))
        self.log, self.last = log, None

    def train(self, mode=True):
        self.log(mode)
        if mode != self.training:
            self.line.weight.data += -1e3 if mode else 1e3
            self.line.requires_grad_(mode)
        return super().train(mode)

    def forward(self, x):
        self.calls, self.last = self.calls + 1, x
        self.zero_grad(set_to_none=False)
        return self.line(x)


@pytest.mark.parametrize("through_function", [False, True])
def test_a_module_is_handed_back_as_it_was(through_function):
    modes = []
    module = nn.Sequential(Merging(modes.append), nn.BatchNorm1d(2), nn.Dropout().eval())
    module(X).square().sum().backward()
    module[0].last = None
    waiting = module[0].line(X.clone().requires_grad_()).sum()

    def state():
        values = {name: each.tolist() for name, each in module.state_dict().items()}
        gradients = [(p.requires_grad, p.grad.tolist()) for p in module.parameters()]
        return values, gradients, [part.training for part in module.modules()], module[0].last

    def function(x):
        module[0].eval()
        return module(torch.tensor(stacked(x)))

    before = state()
    with pytest.raises(SubmissionError, match="ZeroDivisionError"):
        predictions(function if through_function else module, None, lambda outputs, x: 1 / 0)
    assert state() == before
    assert modes == [False, True]
    waiting.backward()


@pytest.mark.parametrize("keep", [list, lambda layers: dict(enumerate(layers))])
def test_layers_that_are_not_registered(keep):
    module = having(forward=lambda self, x: self.layers[1](self.layers[0](self.line(x))))
    module.layers = keep([nn.Linear(2, 2), nn.Dropout(0.9)])
    got, live = predictions(module)
    assert_gives(got, module.layers[0](module.line(X)))
    assert live.parameters is None and module.layers[1].training


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_plain_tensor_may_be_a_weight_unless_it_is_worked_out_from_one():
    module = Line()
    nn.utils.weight_norm(module.line)
    assert [predictions(module)[1].parameters for _ in range(2)] == [8, 8]
    module.more = torch.ones(2, 2)
    assert predictions(module)[1].parameters is None


def test_a_lazy_layer_survives_the_trial_of_precisions():
    module = nn.Sequential(nn.LazyLinear(2, dtype=torch.float64))
    assert_gives(predictions(module)[0], module(X.double()))


def test_an_exported_program_in_memory():
    module = nn.Sequential(nn.Linear(2, 2), nn.Dropout(0.5))
    with pytest.raises(SubmissionError, match="exported in training mode"):
        predictions(torch.export.export(module, (X,)).module())
    assert_gives(predictions(torch.export.export(module.eval(), (X,)).module())[0], module(X))


def test_a_predict_that_averages_members_does_not_replace_them():
    def predict(self, x):
        return torch.stack([self.train()(x) for _ in range(20)]).mean(0)

    module = having(nn.Dropout, predict=predict)
    got, live = predictions(module, given=ONES, stochastic=True)
    assert set(got.flat) == {0, 2} and "members of an ensemble" in live.warnings[0]


def test_the_fault_of_a_predict_without_forward_is_shown():
    with pytest.raises(SubmissionError, match=r"KeyError: 'c'$"):
        predictions(having(nn.Module, predict=lambda self, inputs: inputs["c"]))
