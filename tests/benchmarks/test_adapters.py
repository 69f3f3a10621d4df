"""A call through the Keras adapter, beside Keras's own `predict`, on one small batch."""

import sys
from pathlib import Path

import keras
import numpy as np
import pytest

import emubench
from emubench.submission.manifest import adapter_file
from emubench.worker.runtime.adapters import load_model

EXAMPLE = Path(__file__).parents[2] / "submissions" / "example-keras"


@pytest.fixture(scope="module")
def calls():
    task = emubench.load_task("aerosol-optics-sw")
    spec = {
        "root": EXAMPLE,
        "framework": "keras",
        "adapter_file": adapter_file("keras"),
        "weights": "model.keras",
        "inputs": {variable.name: () for variable in task.inputs},
        "targets": {variable.name: () for variable in task.targets},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", list(sys.path))
        patch.setattr(sys, "meta_path", list(sys.meta_path))
        ours = load_model(spec)
    own = {"Features": sys.modules.pop("layers").Features}
    peer = keras.models.load_model(EXAMPLE / "model.keras", custom_objects=own)
    inputs = dict(task.reader.example(512))
    calls = {
        "emubench": lambda: ours.predict(inputs),
        "Model.predict": lambda: peer.predict(inputs, batch_size=512, verbose=0),
        "Model.predict_on_batch": lambda: peer.predict_on_batch(inputs),
    }
    for call in calls.values():
        np.testing.assert_allclose(call()["q_ext"], ours.predict(inputs)["q_ext"], atol=1e-5)
    return calls


@pytest.mark.benchmark(group="Keras, one batch of 512")
@pytest.mark.parametrize("name", ["emubench", "Model.predict", "Model.predict_on_batch"])
def test_keras_call(benchmark, calls, name):
    benchmark(calls[name])
