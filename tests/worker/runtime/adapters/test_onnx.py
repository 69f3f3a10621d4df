import onnx
import pytest

from emubench.worker.runtime.errors import PackageFault
from linear_case import assert_predicts, inputs

STACKED = """
    (double[{batch}, 2] x) => (double[{batch}, 2] out)
    <double[2, 2] w = {{1, 3, 2, 4}}, double[2] c = {{5, 6}}> {{ out = Gemm(x, w, c) }}
"""
NAMED = """
    (float[N] b, float[N] a) => (float[N] z, float[N] y) <float five = {5}, float four = {4}> {
        y = Sum(a, b, b, five)
        twice = Sum(y, y, a)
        z = Sub(twice, four)
    }
"""


def model(graph, version=8):
    text = f'<ir_version: {version}, opset_import: ["" : 17]> linear {graph}'
    return {"m.onnx": onnx.parser.parse_model(text).SerializeToString()}


@pytest.mark.parametrize(("graph", "parameters"), [(STACKED.format(batch="N"), 6), (NAMED, 2)])
def test_stacked_and_named_graphs(load, graph, parameters):
    loaded = load("onnx", model(graph), weights="m.onnx")
    assert_predicts(loaded)
    assert loaded.parameters == parameters


def test_a_fixed_batch_size_is_explained(load):
    with pytest.raises(PackageFault, match=r"exactly 1, not 3.*dynamic"):
        load("onnx", model(STACKED.format(batch=1)), weights="m.onnx").predict(inputs())


def test_a_newer_format_points_at_another_python(load):
    with pytest.raises(PackageFault, match=r"IR version: 99.*--python"):
        load("onnx", model(NAMED, version=99), weights="m.onnx")
