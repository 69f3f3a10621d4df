"""`package_model`, on models defined as in a notebook: in a `__main__` that has no file."""

import sys
import textwrap
import tomllib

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


def test_other_files_are_not_overwritten(tmp_path):
    write_files(tmp_path, {"model.py": "mine"})
    with pytest.raises(emubench.UsageError, match=r"already has model\.py"):
        package("model = lambda x: x", tmp_path)
    assert (tmp_path / "model.py").read_text() == "mine"
