"""One model in each framework, made so that it is wrong if an adapter drops what it carries.

Each computes y = a + 2b and z = 3a + 4b. It takes `b` before `a` and gives `z` before `y`, against
the task's order, and it adds and takes away 1e9, which float32 does not survive. Where a framework
lets a model bring its own way to predict, the ordinary call gives something else.

A builder writes into a folder. It returns the manifest's [model], the model in memory, and a
function from inputs to targets that uses nothing but the framework's own `predict`.
"""

import runpy
from typing import NamedTuple

import numpy as np
import pandas as pd

from package_files import write_files

LARGE = 1e9
SLOPES = np.array([[4.0, 2.0], [3.0, 1.0]])  # from (b, a) to (z, y)


class Built(NamedTuple):
    keys: dict
    live: object
    own: object


def frame(inputs):
    return pd.DataFrame({"B": inputs["b"], "a": inputs["a"]}, dtype="float64")


def defined(folder, code):
    return runpy.run_path(str(write_files(folder, {"model.py": code}) / "model.py"))


def python(folder):
    code = """
        import pandas as pd

        class Model:
            def __call__(self, inputs):
                return {"y": inputs["a"], "z": inputs["a"]}

            def predict(self, inputs):
                x = (pd.DataFrame(inputs, dtype="float64").sort_values("a") + 1e9) - 1e9
                return pd.DataFrame({"Z": 3 * x.a + 4 * x.b, "y": x.a + 2 * x.b})

        def load(folder):
            return Model()
    """
    model = defined(folder, code)["Model"]()

    def own(inputs):
        return model.predict(inputs).sort_index().rename(columns=str.lower)

    return Built({"entry": "model:load"}, model, own)


def torch(folder):
    import lightning
    import torch

    code = """
        import lightning
        import torch

        class Module(lightning.LightningModule):
            def __init__(self):
                super().__init__()
                self.line = torch.nn.Linear(2, 2, bias=False, dtype=torch.float64)
                self.drop = torch.nn.Dropout(0.5)

            def forward(self, x):
                return self.drop(self.line(x))

            def predict_step(self, batch, batch_idx):
                out = self((torch.stack([batch[:, 1], batch[:, 0]], 1) + 1e9) - 1e9)
                return {"z": out[:, 0], "y": out[:, 1]}

        def build(folder):
            return Module()
    """
    module = defined(folder, code)["Module"]()
    module.line.weight.data = torch.tensor(SLOPES.T.copy())
    torch.save({"state_dict": module.state_dict()}, folder / "last.ckpt")

    def own(inputs):
        trainer = lightning.Trainer(logger=False, enable_progress_bar=False)
        batch = torch.tensor(frame(inputs)[["a", "B"]].to_numpy().copy())
        return trainer.predict(module, torch.utils.data.DataLoader(batch, len(batch)))[0]

    return Built({"entry": "model:build", "weights": "last.ckpt"}, module, own)


def keras(folder):
    code = """
        import keras

        class Doubling(keras.Model):
            def predict_step(self, data):
                return {name: 2 * half for name, half in super().predict_step(data).items()}

        def build(folder):
            given = {name: keras.Input((), name=name, dtype="float64") for name in ("b", "a")}
            b, a = ((each + 1e9) - 1e9 for each in given.values())
            norm = keras.layers.BatchNormalization(epsilon=0, dtype="float64")
            b = norm(b[:, None])[:, 0]
            return Doubling(given, {"z": 1.5 * a + 2 * b, "y": 0.5 * a + b})
    """
    model = defined(folder, code)["build"](folder)

    def own(inputs):
        return model.predict({name: np.float64(x) for name, x in inputs.items()}, verbose=0)

    return Built({"entry": "model:build"}, model, own)


def fitted_pipeline(targets):
    """Only its later steps hold the columns' names, and its scaler shifts by 1e9."""
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import Pipeline
    from sklearn.preprocessing import MinMaxScaler

    x = frame(dict(zip("ab", np.random.default_rng(0).normal(size=(2, 50)), strict=True)))
    y = pd.DataFrame(x.to_numpy() @ SLOPES, columns=["z", "y"])[targets]
    steps = [("skip", "passthrough"), ("shift", MinMaxScaler((LARGE, LARGE + 9)))]
    return Pipeline([*steps, ("line", LinearRegression())]).fit(x, y), x, y


def sklearn(folder):
    import joblib

    pipeline = fitted_pipeline(["y", "z"])[0]
    joblib.dump(pipeline, folder / "model.joblib")

    def own(inputs):
        return pd.DataFrame(pipeline.predict(frame(inputs)), columns=["y", "z"])

    return Built({"weights": "model.joblib"}, pipeline, own)


def onnx(folder):
    import onnx
    import onnxruntime

    text = """
        <ir_version: 8, opset_import: ["" : 17]>
        line (double[n, 1] B, double[n, 1] a) => (double[n] z, double[n] y)
        <double[1] large = {1e9}, double[2] to_z = {4, 3}, double[2] to_y = {2, 1}> {
            x = Concat <axis = 1> (B, a)
            up = Add(x, large)
            down = Sub(up, large)
            z = MatMul(down, to_z)
            y = MatMul(down, to_y)
        }
    """
    onnx.save(onnx.parser.parse_model(text), folder / "model.onnx")

    def own(inputs):
        feed = {name: values.to_numpy()[:, None] for name, values in frame(inputs).items()}
        session = onnxruntime.InferenceSession(folder / "model.onnx")
        return dict(zip("zy", session.run(None, feed), strict=True))

    return Built({"weights": "model.onnx"}, None, own)


def mlflow(folder):
    import mlflow.pyfunc
    import mlflow.sklearn
    from mlflow.models import infer_signature

    pipeline, x, y = fitted_pipeline(["z", "y"])
    path = str(folder / "saved")
    mlflow.sklearn.save_model(pipeline, path, signature=infer_signature(x, y), pip_requirements=[])

    def own(inputs):
        return pd.DataFrame(
            mlflow.pyfunc.load_model(path).predict(frame(inputs)), columns=["z", "y"]
        )

    return Built({"weights": "saved"}, None, own)


BUILDERS = {each.__name__: each for each in (python, torch, keras, sklearn, onnx, mlflow)}
