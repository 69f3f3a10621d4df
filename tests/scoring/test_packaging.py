"""`package_model`, on models defined as in a notebook: in a `__main__` that has no file."""

import pickle
import re
import sys
import textwrap
import tomllib

import numpy as np
import pytest

import emubench
from emubench.scoring.packaging import package_model
from package_files import write_files

OPTIONS = emubench.RunOptions(threads=1)
TORCH = """
    import numpy as np, torch
    SCALE = np.float32([1, 2])
    class Net(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Dropout(0.5))
        def forward(self, x):
            return self.layers(x)
    model = Net()
    def preprocess(x):
        return np.stack([x["n"], x["k"]], axis=1) * SCALE
"""
KERAS = """
    import keras
    SHIFT = 3.0
    class Twice(keras.layers.Layer):
        def call(self, x):
            return 2 * x
    shifted = keras.layers.Lambda(lambda x: keras.ops.add(x, SHIFT))
    dense = keras.layers.Dense(1, activation=lambda x: x / SHIFT)
    model = keras.Sequential([keras.Input((5,)), Twice(), shifted, dense])
    model.compile("adam", lambda true, predicted: predicted)
"""
SKLEARN = """
    import numpy as np
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer
    model = make_pipeline(FunctionTransformer(lambda x: x + 1), Ridge()).fit(np.eye(5), range(5))
"""


def cells(code):
    scope = {"__name__": "__main__"}
    exec(textwrap.dedent(code), scope)
    return {name: scope.get(name) for name in ("model", "preprocess", "postprocess")}


def package(code, out, **more):
    settings = {"task": "aerosol-optics-lw", "name": "mine", "options": OPTIONS} | more
    return package_model(out=out, **cells(code), **settings)


@pytest.mark.parametrize(
    ("code", "framework", "library"),
    [(TORCH, "torch", "torch"), (KERAS, "keras", "keras"), (SKLEARN, "sklearn", "scikit-learn")],
    ids=["torch", "keras", "sklearn"],
)
def test_a_notebooks_model_becomes_a_package(tmp_path, code, framework, library):
    folder = package(code, tmp_path / "new/out", authors="A. Author", seed=3)
    manifest = tomllib.loads((folder / "submission.toml").read_text())
    assert (manifest["model"]["framework"], manifest["seed"]) == (framework, 3)
    assert {library, "cloudpickle"} <= set(manifest["requirements"])
    assert "emubench" not in manifest["requirements"]


def test_a_random_function_with_a_module_beside_the_notebook(tmp_path, monkeypatch):
    helper = "import numpy as np\nRNG, FITTED = np.random.default_rng(), 0\n"
    monkeypatch.syspath_prepend(write_files(tmp_path / "work", {"beside.py": helper}))
    code = """
        import beside
        beside.FITTED = 2
        def model(x):
            return {"q_abs": beside.FITTED * x["k"] + beside.RNG.normal(size=len(x["k"]))}
    """
    folder = package(code, tmp_path / "out", stochastic=True)
    del sys.modules["beside"]
    assert "stochastic = true" in (folder / "submission.toml").read_text()
    package("model = lambda x: {'q_abs': x['k']}", folder, name="again")
    assert emubench.check(folder).name == "again"


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("model = lambda x: {'q': x['k']}", "^The predictions lack the variable 'q_abs'"),
        (
            "import threading; L = threading.Lock(); model = lambda x: L and {'q_abs': x['k']}",
            "cannot be saved: TypeError.*lock",
        ),
        (
            "model = lambda x: {'q_abs': x['k'] * len(open('here.txt').read())}",
            r"(?s)works here, but not as a package.*FileNotFoundError",
        ),
        (
            "import os; model = lambda x: {'q_abs': x['k'] + os.path.exists('here.txt')}",
            "predicts otherwise than here .'q_abs' by up to 1",
        ),
    ],
)
def test_nothing_is_written_unless_it_predicts_the_same(tmp_path, monkeypatch, code, message):
    monkeypatch.chdir(write_files(tmp_path, {"here.txt": "1"}))
    with pytest.raises(emubench.SubmissionError, match=message):
        package(code, "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore")
def test_a_module_in_training_is_packaged_and_left_as_it_was(tmp_path):
    import torch

    model = cells("""
        import functools, lightning, torch
        from torch import nn
        from torch.nn.utils.parametrizations import spectral_norm
        @functools.cache
        def scale():
            return 1e-3
        class Net(lightning.LightningModule):
            def __init__(self):
                super().__init__()
                last = torch.compile(nn.Linear(4, 1), backend="eager")
                self.net = nn.Sequential(spectral_norm(nn.Linear(5, 4)), nn.BatchNorm1d(4), last)
            def forward(self, x):
                return self.net(x * scale())
            def training_step(self, batch):
                return self(batch).sum()
            def configure_optimizers(self):
                return torch.optim.Adam(self.parameters())
        trainer = lightning.Trainer(max_epochs=1, barebones=True, accelerator="cpu")
        trainer.fit(model := Net(), torch.utils.data.DataLoader(torch.rand(4, 5), batch_size=4))
    """)["model"]

    def state():
        modes = [part.training for part in model.modules()]
        return [torch.get_rng_state(), torch.tensor(modes), *model.state_dict().values()]

    before, trainer = [value.clone() for value in state()], model.trainer
    package_model(model, tmp_path / "out", task="aerosol-optics-lw", name="mine", options=OPTIONS)
    torch.testing.assert_close(state(), before, rtol=0, atol=0)
    assert model.trainer is trainer


def test_a_keras_model_that_its_own_format_cannot_hold(tmp_path):
    code = """
        import keras, numpy as np
        class Centre(keras.layers.Layer):
            def __init__(self, mean):
                super().__init__()
                self.mean = mean
            def call(self, x):
                return x - self.mean
        total = keras.layers.Dense(1, kernel_initializer="ones")
        model = keras.Sequential([keras.Input((5,)), Centre(np.float32(range(5))), total])
    """
    with (package(code, tmp_path / "out") / "model.pkl").open("rb") as file:
        model = pickle.load(file)["model"]
    assert float(model(np.ones((1, 5)))[0, 0]) == 5 - 10


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("import inner; return {'q_abs': x['k']}", "imports your module `inner` while it runs"),
        ("CALLS.append(1); return {'q_abs': x['k'] + len(CALLS)}", "state that it keeps"),
        (
            "return {'q_abs': x['k'].squeeze()[:]}",
            "^The model works on a batch of 11, but not of 1",
        ),
    ],
)
def test_advice_follows_from_the_cause(tmp_path, monkeypatch, body, message):
    monkeypatch.syspath_prepend(write_files(tmp_path / "work", {"inner.py": ""}))
    with pytest.raises(emubench.SubmissionError, match=message) as refusal:
        package(f"CALLS = []\ndef model(x): {body}", tmp_path / "out")
    sys.modules.pop("inner", None)
    assert not re.search(r"--python|\block\b|[Ff]iles", str(refusal.value))


def test_other_files_are_not_overwritten(tmp_path):
    write_files(tmp_path, {"model.py": "mine"})
    with pytest.raises(emubench.UsageError, match=r"already has model\.py"):
        package("model = lambda x: x", tmp_path)
    assert (tmp_path / "model.py").read_text() == "mine"
