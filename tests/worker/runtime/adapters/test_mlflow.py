import keras
import mlflow.keras
import mlflow.onnx
import mlflow.pyfunc
import mlflow.pytorch
import mlflow.sklearn
import numpy as np
import onnx
import pandas as pd
import pytest
import torch
from mlflow.models import infer_signature
from sklearn.linear_model import LinearRegression

from emubench.worker.runtime.errors import PackageFault
from linear_case import BIAS, WEIGHT, assert_predicts, inputs
from package_files import as_if_saved_on_cuda, write_files

CODE = """
    import mlflow
    import pandas as pd

    class Linear(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            a, b = model_input["a"], model_input["b"]
            return {container}({{"z": 3 * a + 4 * b + 6, "y": a + 2 * b + 5}})

    mlflow.models.set_model(Linear())
"""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("example", "container"),
    [(None, "dict"), (inputs(), "dict"), (pd.DataFrame(inputs(), dtype="f8"), "pd.DataFrame")],
)
def test_a_python_model_with_each_kind_of_signature(package, load, example, container):
    write_files(package, {"code.py": CODE.format(container=container)})
    signature = None if example is None else infer_signature(example)
    mlflow.pyfunc.save_model(
        package / "m", python_model=package / "code.py", signature=signature, pip_requirements=[]
    )
    assert_predicts(load("mlflow", weights="m"))


@pytest.mark.parametrize("form", ["pickle", "pt2"])
def test_the_pytorch_flavour(package, load, form):
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout(0.9))
    network.load_state_dict({"0.weight": torch.tensor(WEIGHT), "0.bias": torch.tensor(BIAS)})
    mlflow.pytorch.save_model(
        network.train(form == "pickle"),
        package / "m",
        input_example=np.ones((4, 2), "f4"),
        serialization_format=form,
        pip_requirements=[],
    )
    as_if_saved_on_cuda(next((package / "m/data").glob("model.*")))
    model = load("mlflow", weights="m")
    assert_predicts(model)
    assert model.parameters == 6


def test_the_keras_flavour(package, load):
    network = keras.Sequential(
        [keras.Input((2,)), keras.layers.Dense(2), keras.layers.Dropout(0.9)]
    )
    network.set_weights([WEIGHT.T, BIAS])
    mlflow.keras.save_model(network, str(package / "m"), pip_requirements=[])
    model = load("mlflow", weights="m")
    assert_predicts(model)
    assert model.parameters == 6


def test_the_keras_flavour_keeps_the_dropout_that_a_stochastic_model_switches_on(package, load):
    given = keras.Input((2,))
    network = keras.Model(given, keras.layers.Dropout(0.5)(given, training=True))
    mlflow.keras.save_model(network, str(package / "m"), pip_requirements=[])
    model, draws = load("mlflow", weights="m", stochastic=True), []
    for seed in (1, 2, 1):
        model.seed(seed)
        draws.append(model.predict({"a": np.ones(50, "f4"), "b": np.ones(50, "f4")})["y"].tolist())
    assert draws[0] == draws[2] != draws[1]
    assert set(draws[0]) == {0, 2}


def test_a_folder_that_is_no_model(load):
    with pytest.raises(PackageFault, match="no MLmodel"):
        load("mlflow", {"m/model.pkl": ""}, weights="m")


def test_a_fraction_is_never_cut_for_an_integer_column(package, load):
    write_files(package, {"code.py": CODE.format(container="dict")})
    signature = infer_signature(pd.DataFrame({"a": [1], "b": [1]}))
    mlflow.pyfunc.save_model(
        package / "m", python_model=package / "code.py", signature=signature, pip_requirements=[]
    )
    model = load("mlflow", weights="m")
    assert model.predict(inputs(2))["y"].tolist() == [6, 7]
    with pytest.raises(PackageFault, match=r"takes 'b' as int64, but is given 0\.5"):
        model.predict(inputs(3))


@pytest.mark.parametrize("as_frames", [True, False])
def test_the_onnx_flavour_keeps_the_columns_of_its_output(package, load, as_frames):
    graph = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["" : 17]>
        line (float[n, 2] x) => (float[n, 2] out)
        <float[2, 2] weight = {1, 3, 2, 4}, float[2] bias = {5, 6}> { out = Gemm(x, weight, bias) }
    """)
    frames = pd.DataFrame(inputs()), pd.DataFrame({"y": [1.0], "z": [1.0]})
    signature = infer_signature(*frames) if as_frames else None
    mlflow.onnx.save_model(graph, str(package / "m"), signature=signature, pip_requirements=[])
    assert_predicts(load("mlflow", weights="m"))


def test_the_scikit_learn_flavour_keeps_its_columns_without_a_signature(package, load):
    frame = pd.DataFrame({"b": [0.0, 1, 0], "a": [0.0, 0, 1]})
    line = LinearRegression().fit(frame, frame[["a", "b"]].to_numpy() @ WEIGHT.T + BIAS)
    mlflow.sklearn.save_model(line, str(package / "m"), pip_requirements=[])
    assert_predicts(load("mlflow", weights="m"))
