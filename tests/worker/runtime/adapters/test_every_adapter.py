"""The six rules for running a model, through every adapter. See docs/submitting.md."""

import pickle
import random

import numpy as np
import pandas as pd
import pytest

import emubench
from emubench.worker.runtime.errors import PackageFault
from framework_models import BUILDERS
from package_files import write_package

pytestmark = pytest.mark.filterwarnings("ignore")
every_adapter = pytest.mark.parametrize("framework", BUILDERS)
in_memory = pytest.mark.parametrize("framework", ["python", "torch", "keras", "sklearn"])

A, B = np.random.default_rng(1).normal(size=(2, 12)).astype("float32")
STEPS = """
    import numpy as np

    def unchanged(outputs, inputs):
        return {"y": inputs["a"], "z": inputs["b"]}

    def centred(outputs, inputs):
        return {"y": inputs["a"] - inputs["a"].mean(), "z": inputs["b"]}
"""


def inputs():
    return {"a": A.copy(), "b": B.copy()}


@pytest.fixture
def task(tmp_path_factory):
    folder = tmp_path_factory.mktemp("task")
    table = pd.DataFrame({"a": A, "b": B, "y": A + 2 * B, "z": 3 * A + 4 * B})
    table.to_csv(folder / "all.csv", index=False)
    (folder / "task.toml").write_text(
        'id = "line"\nreader = "dataset"\ntargets = ["y", "z"]\nbatch_size = 6\n'
        '[options]\ninputs = ["a", "b"]\n[splits.test]\nwhere = { row = { from = 0 } }\n'
    )
    return emubench.load_task(folder / "task.toml", data=folder / "all.csv")


@every_adapter
def test_names_precision_and_own_code_decide(package, load, framework):
    """Rules 1 to 3: the model is wrong by 1 or more if any of them is broken."""
    built = BUILDERS[framework](package)
    found = {name.lower(): v for name, v in load(framework, **built.keys).predict(inputs()).items()}
    expected = built.own(inputs())
    for name, by_hand in {"y": A + 2 * B, "z": 3 * A + 4 * B}.items():
        np.testing.assert_allclose(found[name], expected[name], atol=1e-6)
        np.testing.assert_allclose(found[name], by_hand, atol=1e-4)


@every_adapter
def test_postprocess_sees_the_inputs_whatever_the_network_does_to_its_own(package, load, framework):
    built = BUILDERS[framework](package)
    model = load(framework, {"steps.py": STEPS}, postprocess="steps:unchanged", **built.keys)
    run = model._network.run

    def overwriting(features):
        outputs = run(features)
        for array in features.values() if isinstance(features, dict) else [features]:
            array[...] = 0
        return outputs

    model._network.run = overwriting
    found = model.predict(inputs())
    assert (found["y"].tolist(), found["z"].tolist()) == (A.tolist(), B.tolist())


def state(model):
    import torch

    if hasattr(model, "state_dict"):
        own = [each.tolist() for each in model.state_dict().values()]
        own += [part.training for part in model.modules()]
    elif hasattr(model, "get_weights"):
        own = [each.tolist() for each in model.get_weights()]
    else:
        own = pickle.dumps(model) if hasattr(model, "steps") else sorted(vars(model))
    return own, random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()


@in_memory
def test_a_live_model_is_scored_alike_and_left_as_it_was(package, task, framework):
    model = BUILDERS[framework](package).live
    before = state(model)
    result = emubench.score(model, task=task, track=False)
    assert result.metrics["test/y/rmse"] < 1e-4 and result.metrics["test/z/rmse"] < 1e-4
    assert state(model) == before


@every_adapter
def test_score_says_what_check_finds(package, task, framework):
    keys = BUILDERS[framework](package).keys | {"postprocess": "steps:centred"}
    write_package(package, {"steps.py": STEPS}, task="line", framework=framework, **keys)
    result = emubench.score(package, task=task, track=False)
    assert result.status == "scored"
    assert any("depends on the rest of its batch ('y'" in each for each in result.warnings)


@in_memory
def test_score_says_so_from_memory_too(package, task, framework):
    def centred(outputs, inputs):
        return {"y": inputs["a"] - inputs["a"].mean(), "z": inputs["b"]}

    model = BUILDERS[framework](package).live
    result = emubench.score(model, task=task, postprocess=centred, track=False)
    assert any("depends on the rest of its batch ('y'" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("framework", "file"),
    [
        ("torch", "m.pt"),
        ("keras", "m.keras"),
        ("sklearn", "m.joblib"),
        ("onnx", "m.onnx"),
        ("mlflow", "m/MLmodel"),
    ],
)
def test_a_damaged_file_is_not_blamed_on_the_environment(load, framework, file):
    with pytest.raises(PackageFault, match=r"m(\.\w+)?\b") as raised:
        load(framework, {file: b"\x80\x04 cut short"}, weights=file.partition("/")[0])
    assert "--python" not in str(raised.value)
