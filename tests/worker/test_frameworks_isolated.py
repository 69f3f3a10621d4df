"""Each library does real work, on two threads, under both arrangements of the sandbox."""

import sys
from importlib.util import find_spec

import pytest

from worker_models import BATCH, running

SUMS_TO_SIX = {
    "torch": "import torch; value = (torch.ones(1, 6) @ torch.ones(6, 1)).item()",
    "tensorflow": """
import tensorflow as tf
value = tf.function(lambda x: tf.reduce_sum(x))(tf.ones(6)).numpy()
""",
    "sklearn": """
from sklearn.ensemble import RandomForestRegressor
value = RandomForestRegressor(4, n_jobs=2).fit([[0], [1]], [6, 6]).predict([[0]])[0]
""",
    "joblib": """
import joblib
value = sum(joblib.Parallel(2)(joblib.delayed(abs)(-n) for n in range(4)))
""",
    "onnxruntime": """
import onnx.parser, onnxruntime
text = '<ir_version: 8, opset_import: ["": 17]> g (float[1] x) => (float[1] y) {y = Add(x, x)}'
session = onnxruntime.InferenceSession(onnx.parser.parse_model(text).SerializeToString())
value = session.run(None, {"x": np.float32([3])})[0][0]
""",
    "numba": """
import numba
@numba.njit(parallel=True, cache=True)
def total(count):
    result = 0
    for number in numba.prange(count):
        result += number
    return result
value = total(4)
""",
}


@pytest.mark.skipif(sys.platform != "linux", reason="isolation needs Linux")
@pytest.mark.parametrize("mode", ["namespaces", "landlock"])
def test_libraries_work_in_the_sandbox(tmp_path, monkeypatch, mode):
    monkeypatch.setenv("EMUBENCH_ISOLATION", mode)
    installed = {name: code for name, code in SUMS_TO_SIX.items() if find_spec(name)}
    steps = [f"{code}\nanswers[{name!r}] = value" for name, code in installed.items()]
    with running(
        tmp_path, "\n".join(["answers = {}", *steps, "return answers"]), threads=2
    ) as model:
        if not model.isolation.startswith(mode):
            pytest.skip(f"this machine does not offer {mode}")
        assert model.predict(BATCH).arrays == dict.fromkeys(installed, 6)
