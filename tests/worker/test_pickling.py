"""Objects of a notebook compute the same in a process that has neither it nor emubench."""

import io
import linecache
import pickle
import subprocess
import sys
import textwrap

import numpy as np
import pytest

from emubench.errors import SubmissionError
from emubench.worker.pickling import dump

X = np.float32([[0.5, -1.0], [2.0, 0.25], [-0.75, 1.5]])
LOADER = """
import pickle, sys, traceback
sys.modules["emubench"] = None
x, pickles = pickle.load(sys.stdin.buffer)
answers = {}
for name, data in pickles.items():
    try:
        answers[name] = pickle.loads(data)["model"](x)
    except Exception:
        answers[name] = traceback.format_exc()[-1000:]
with open(sys.argv[1], "wb") as file:
    pickle.dump(answers, file)
"""
PYTHON = """
    import contextlib, dataclasses, functools, typing, weakref
    import numba, numpy as np, sklearn
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer, StandardScaler
    Kelvin = typing.NewType("Kelvin", float)
    @functools.cache
    def fibonacci(n: Kelvin):
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)
    fibonacci.offset = 3
    @functools.singledispatch
    def doubled(x):
        return 0
    doubled.register(np.ndarray, lambda x: 2 * x)
    @contextlib.contextmanager
    def offset():
        yield 4
    @dataclasses.dataclass(frozen=True)
    class Box:
        depth: float
        @functools.lru_cache(maxsize=2)
        def capacity(self):
            return 3 * self.depth
        @functools.cached_property
        def area(self):
            return self.depth**2
        @staticmethod
        @functools.cache
        def constant():
            return 7
        @functools.singledispatchmethod
        def scale(self, x):
            with offset() as shift:
                return x * self.depth + shift
        halve = functools.partialmethod(lambda self, by, x: x / by, 2)
    class Named:
        def __init__(self, function):
            functools.update_wrapper(self, function)
        def __call__(self, x):
            return self.__wrapped__(x) + 1
        def __reduce__(self):
            return self.__qualname__
    @Named
    def named(x):
        return x * fibonacci(5)
    class Passing:
        def __init__(self, inner):
            self.inner = inner
        def __getattr__(self, name):
            return getattr(self.inner, name)
    passing = Passing(Box(5.0))
    @numba.njit
    def square(x):
        return x * x
    @numba.vectorize
    def cube(x):
        return x * square(x)
    class Shift(TransformerMixin, BaseEstimator):
        def fit(self, x, y=None):
            self.by_ = fibonacci(4)
            return self
        def transform(self, x):
            return x + self.by_
    box, root = Box(2.0), functools.lru_cache(np.sqrt)
    reference = weakref.ref(box)
    clipped = np.vectorize(lambda v: max(v, 0), otypes=[float])
    steps = Shift(), FunctionTransformer(clipped), StandardScaler(), Ridge()
    models = {
        "cache": lambda x: x * fibonacci(10) * root(4) + fibonacci.offset,
        "singledispatch": doubled,
        "methods": lambda x: box.halve(box.scale(x)) * box.capacity() * Box(3).area,
        "partial": functools.partial(lambda by, x: by() * x, Box.constant),
        "pickled by name": named,
        "wrapper": lambda x: passing.scale(x),
        "vectorize": clipped,
        "weak reference": lambda x: x * reference().depth,
        "numba": lambda x: cube(square(x)),
        "pipeline": make_pipeline(*steps).fit(np.eye(2), [1, 2]).predict,
    }
"""
TORCH = """
    import lightning, torch
    from torch import nn
    from torch.nn.utils import parametrizations, parametrize, prune
    def after(change):
        change(layer := nn.Linear(2, 2))
        return nn.Sequential(layer, nn.Tanh())
    class Positive(nn.Module):
        def forward(self, weight):
            return weight.exp()
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell = parametrizations.weight_norm(nn.LSTM(2, 2), "weight_hh_l0")
        def forward(self, x):
            return self.cell(x)[0]
    class Remembering(nn.Linear):
        @torch.no_grad()
        @torch.compile(backend="eager")
        def forward(self, x):
            return x @ self.twice
    remembering = Remembering(2, 2)
    remembering.twice = 2 * remembering.weight
    class Fitted(lightning.LightningModule):
        def __init__(self, width=2):
            super().__init__()
            self.save_hyperparameters()
            self.net = after(parametrizations.weight_norm)
        def forward(self, x):
            return self.net(x) * self.hparams.width
        def training_step(self, batch):
            return self(batch).sum()
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())
    trainer = lightning.Trainer(max_epochs=1, barebones=True, accelerator="cpu")
    trainer.fit(fitted := Fitted(), torch.utils.data.DataLoader(torch.ones(4, 2)))
    in_place = nn.Linear(2, 2)
    in_place.compile(backend="eager")
    networks = {
        "weight_norm": after(parametrizations.weight_norm),
        "spectral_norm": after(parametrizations.spectral_norm).eval(),
        "orthogonal": after(parametrizations.orthogonal),
        "own": after(lambda on: parametrize.register_parametrization(on, "weight", Positive())),
        "recurrent": Recurrent(),
        "old weight_norm": after(nn.utils.weight_norm),
        "old spectral_norm": after(nn.utils.spectral_norm).eval(),
        "pruned": after(lambda on: prune.l1_unstructured(on, "weight", 0.5)),
        "hook": after(lambda on: on.register_forward_hook(lambda _, x, y: y + 1)),
        "compiled part": nn.Sequential(torch.compile(nn.Linear(2, 2), backend="eager")),
        "compiled in place": in_place,
        "compiled method": remembering,
        "script": nn.Sequential(torch.jit.script(nn.Linear(2, 2))),
        "traced function": torch.jit.trace(lambda x: x.sin(), torch.ones(1, 2)),
        "settings": lambda x: x + torch.backends.cudnn.benchmark,
        "fx": torch.fx.symbolic_trace(after(id)),
        "parallel": nn.DataParallel(nn.Linear(2, 2)),
        "quantised": torch.ao.quantization.quantize_dynamic(after(id)),
        "lightning": fitted,
    }
    def on_arrays(network):
        return lambda x: network(torch.tensor(x)).detach().numpy()
    models = {name: on_arrays(network) for name, network in networks.items()}
"""
KERAS = """
    import functools, keras, numpy as np, tensorflow as tf
    def flipped(x):
        if tf.reduce_sum(x) > 0:
            x = -x
        return x
    @tf.function(input_signature=[tf.TensorSpec([None, 2])])
    def traced(x):
        return flipped(x)
    class Scaler(tf.Module):
        def __init__(self):
            self.by = tf.Variable(3.0)
        @tf.function(input_signature=[tf.TensorSpec([None, 2])])
        def scale(self, x):
            return x * self.by
    class Centre(keras.layers.Layer):
        def __init__(self, mean):
            super().__init__()
            self.mean, self.inner = mean, [keras.layers.Dense(2)]
        def call(self, x):
            return self.inner[0](x - self.mean)
    class Stepping(keras.Model):
        def __init__(self, body):
            super().__init__()
            self.parts, self.shift = {"body": body}, 0
        def call(self, x):
            return self.parts["body"](x)
        def predict_step(self, x):
            return self(x) + self.shift
    def times(factor):
        def activation(x):
            return factor * x
        return activation
    normal = keras.layers.Normalization()
    normal.adapt(np.float32([[1, 2], [3, 7]]))
    given = keras.Input((2,))
    layers = keras.Sequential([
        normal,
        Centre(np.float32([1, 2])),
        keras.layers.Dense(2, activation=times(2)),
        keras.layers.Dense(2, activation=times(3)),
        keras.layers.BatchNormalization(),
        keras.layers.Dropout(0.5),
        keras.layers.Lambda(functools.partial(keras.ops.multiply, 2.0)),
    ])
    stepping = Stepping(keras.Model(given, layers(given) + given))
    stepping.compile("adam", "mse", metrics=["mae"])
    stepping.fit(np.eye(2), np.eye(2), verbose=0)
    stepping.shift = 5
    scaler = Scaler()
    bound = scaler.scale
    models = {
        "tf.function": lambda x: traced(x).numpy(),
        "method": lambda x: scaler.scale(x).numpy(),
        "bound method": lambda x: bound(x).numpy(),
        "keras": lambda x: stepping.predict(x, verbose=0),
    }
"""


@pytest.fixture
def cell(monkeypatch):
    """Runs code as IPython does, which keeps its source in `linecache`."""

    def run(code):
        code, name, scope = textwrap.dedent(code), "/nowhere/cell.py", {"__name__": "__main__"}
        monkeypatch.setitem(linecache.cache, name, (0, None, code.splitlines(True), name))
        exec(compile(code, name, "exec"), scope)
        return scope

    return run


def pickled(model, **options):
    file = io.BytesIO()
    assert "emubench" not in dump({"model": model}, file, **options)
    return file.getvalue()


def answers_elsewhere(pickles, folder):
    command = [sys.executable, "-c", LOADER, "answers"]
    subprocess.run(command, input=pickle.dumps((X, pickles)), cwd=folder, check=True)
    return pickle.loads((folder / "answers").read_bytes())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("code", [PYTHON, TORCH, KERAS], ids=["python", "torch", "keras"])
def test_each_kind_computes_the_same_elsewhere(cell, tmp_path, code):
    models = cell(code)["models"]
    expected = {name: model(X) for name, model in models.items()}
    pickles = {name: pickled(model, keras_files=False) for name, model in models.items()}
    answers = answers_elsewhere(pickles, tmp_path)
    failures = [f"{name}: {answer}" for name, answer in answers.items() if isinstance(answer, str)]
    assert not failures, "".join(failures)
    for name, model in models.items():
        np.testing.assert_allclose(answers[name], expected[name], rtol=1e-5, err_msg=name)
        np.testing.assert_array_equal(model(X), expected[name], err_msg=name)


def test_a_librarys_setting_goes_along(cell, tmp_path):
    import sklearn

    code = """
        from sklearn.preprocessing import StandardScaler
        scaler = StandardScaler().fit([[0, 0], [2, 4]])
        model = lambda x: scaler.transform(x)["x1"].to_numpy()
    """
    with sklearn.config_context(transform_output="pandas"):
        pickles = {"model": pickled(cell(code)["model"])}
    np.testing.assert_allclose(answers_elsewhere(pickles, tmp_path)["model"], (X[:, 1] - 2) / 2)


def test_pickling_takes_no_step_of_a_spectral_norm():
    import torch

    layer = torch.nn.utils.parametrizations.spectral_norm(torch.nn.GRU(8, 8), "weight_hh_l0")
    before = {name: value.clone() for name, value in layer.state_dict().items()}
    pickled(layer)
    torch.testing.assert_close(dict(layer.state_dict()), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("code", "place"),
    [
        (
            "STEPS = {'a': [(i for i in ())]}\ndef model(x): return [STEPS for _ in x]",
            "generator, and is at `STEPS['a'][0]`, which `model` uses",
        ),
        (
            "def model(x, steps=(i for i in ())): ...",
            "generator, and is at `steps`, which `model` uses",
        ),
        (
            "from torch import nn\nmodel = nn.ModuleDict({'head': nn.Tanh()})\n"
            "model.head.steps = (i for i in ())",
            "generator, and is at `model.head.steps`.",
        ),
        (
            "class Shy:\n def __getstate__(self): raise OSError('no')\n"
            "class Net:\n shared = Shy()\nmodel = Net()",
            "__main__.Shy, and is at `model.shared`.",
        ),
    ],
)
def test_a_refusal_names_the_object_and_its_place(cell, code, place):
    with pytest.raises(SubmissionError) as refusal:
        pickled(cell(code)["model"])
    assert place in str(refusal.value)
    assert refusal.value.code == "package"
    assert not any(word in str(refusal.value) for word in ("lock", "open file", "--python"))
