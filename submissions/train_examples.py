"""Make the weights of the example packages again: python submissions/train_examples.py"""

import runpy
import shutil
import zipfile
from pathlib import Path

import keras
import mlflow.sklearn
import numpy as np
import safetensors.torch
import skl2onnx
import skops.io
import torch
from sklearn.neural_network import MLPRegressor

import emubench

HERE = Path(__file__).resolve().parent
SAMPLES, EPOCHS, BATCH_SIZE = 30_000, 30, 256


def samples(task):
    """Random points of the training split, as named inputs and named targets."""
    split = emubench.load_task(task).split("train")
    rows = np.random.default_rng(0).choice(split.size, SAMPLES, replace=False)
    return [
        {name: np.asarray(values[rows], np.float32) for name, values in read(0, split.size).items()}
        for read in (split.inputs, split.targets)
    ]


def compress(path):
    """Keras and skops write uncompressed zips, which at this size are mostly layout."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def train_torch(inputs, targets):
    folder = HERE / "example-torch"
    code = runpy.run_path(str(folder / "model.py"))
    torch.manual_seed(0)
    network = code["build"](folder)
    x = torch.from_numpy(code["preprocess"](inputs))
    y = torch.from_numpy(np.stack([targets[name] for name in ("q_abs", "q_ext", "g")], axis=1))
    optimiser = torch.optim.Adam(network.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS)
    for _ in range(EPOCHS):
        for rows in torch.randperm(SAMPLES).split(BATCH_SIZE):
            optimiser.zero_grad()
            torch.nn.functional.l1_loss(network(x[rows]), y[rows]).backward()
            optimiser.step()
        schedule.step()
    safetensors.torch.save_file(network.state_dict(), folder / "weights.safetensors")


def train_keras(inputs, targets):
    folder = HERE / "example-keras"
    features = runpy.run_path(str(folder / "layers.py"), run_name="layers")["Features"]
    keras.utils.set_random_seed(0)
    named = {name: keras.Input((), name=name) for name in inputs}
    hidden = features()(named)
    for _ in range(2):
        hidden = keras.layers.Dense(16, activation="tanh")(hidden)
    columns = keras.layers.Dense(len(targets))(hidden)
    outputs = {name: columns[:, index] for index, name in enumerate(targets)}
    network = keras.Model(named, outputs)
    rate = keras.optimizers.schedules.CosineDecay(0.02, EPOCHS * SAMPLES // BATCH_SIZE)
    network.compile(keras.optimizers.Adam(rate), dict.fromkeys(targets, "mae"))
    network.fit(inputs, targets, batch_size=BATCH_SIZE, epochs=EPOCHS, verbose=0)
    # A model that was never compiled is saved without the optimiser's state.
    keras.Model(named, outputs).save(folder / "model.keras")
    compress(folder / "model.keras")


def train_sklearn(inputs, targets):
    x = runpy.run_path(str(HERE / "example-sklearn" / "features.py"))["preprocess"](inputs)
    estimator = MLPRegressor(
        hidden_layer_sizes=(12, 12), activation="tanh", tol=1e-6, random_state=0
    )
    estimator.fit(x, targets["q_abs"])
    del estimator._optimizer, estimator.loss_curve_, estimator._random_state  # most of the file
    skops.io.dump(estimator, HERE / "example-sklearn" / "model.skops")
    compress(HERE / "example-sklearn" / "model.skops")

    graph = skl2onnx.to_onnx(estimator, x[:1], target_opset=17)
    (HERE / "example-onnx" / "model.onnx").write_bytes(graph.SerializeToString())

    folder = HERE / "example-mlflow" / "model"
    shutil.rmtree(folder, ignore_errors=True)
    mlflow.sklearn.save_model(
        estimator,
        folder,
        signature=mlflow.models.infer_signature(x, estimator.predict(x)),
        serialization_format="skops",
        pip_requirements=["scikit-learn", "skops"],
    )
    compress(folder / "model.skops")


if __name__ == "__main__":
    shortwave = samples("aerosol-optics-sw")
    train_torch(*shortwave)
    train_keras(*shortwave)
    train_sklearn(*samples("aerosol-optics-lw"))
