import json
import runpy
import sys
import zipfile
from dataclasses import replace

import h5py
import keras
import pytest
import tensorflow as tf

import emubench
from emubench.submission.package import open_submission
from emubench.worker.process import ModelProcess
from emubench.worker.runtime.adapters import Spec, _keras_backend
from emubench.worker.runtime.errors import EnvironmentFault, PackageFault
from linear_case import BIAS, WEIGHT, assert_predicts
from package_files import write_files, write_package

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

LAYERS = """
    import keras

    calls = []

    def halve(x):
        return x / 2

    class Attention(keras.layers.Layer):
        def call(self, x):
            calls.append(x)
            return 2 * x

    @keras.saving.register_keras_serializable("ours")
    class Same(keras.layers.Layer):
        def call(self, x):
            return x
"""


def dense(**options):
    constant = keras.initializers.Constant
    return keras.layers.Dense(
        2, kernel_initializer=constant(WEIGHT.T), bias_initializer=constant(BIAS), **options
    )


def network():
    return keras.Sequential([keras.Input((2,)), dense(), keras.layers.Dropout(0.9)])


def save(model, path):
    if path.suffix:
        model.save(path)
    else:
        model.export(path, verbose=False)


@pytest.mark.parametrize("name", ["m.keras", "m.h5", "saved"])
def test_each_format(package, load, name):
    save(network(), package / name)
    model = load("keras", weights=name)
    assert_predicts(model)
    assert (model.parameters, model.versions["keras"]) == (6, keras.__version__)


@pytest.mark.parametrize(("saved", "name"), [("m.h5", "m.keras"), ("m.keras", "weights")])
def test_the_content_decides_the_format(package, load, saved, name):
    save(network(), package / saved)
    (package / saved).rename(package / name)
    assert_predicts(load("keras", weights=name))


@pytest.mark.parametrize("name", ["m.keras", "m.h5"])
def test_the_packages_own_layers_are_found_and_traced_once(package, load, name):
    write_files(package, {"parts/layers.py": LAYERS, "train.py": "raise SystemExit"})
    with keras.saving.custom_object_scope({}):
        own = runpy.run_path(package / "parts/layers.py", run_name="__main__")
        layers = [dense(activation=own["halve"]), own["Attention"](), own["Same"]()]
        save(keras.Sequential([keras.Input((2,)), *layers]), package / name)
    keras.saving.get_custom_objects().pop("ours>Same")
    model = load("keras", weights=name)
    (calls := sys.modules["parts.layers"].calls).clear()
    assert_predicts(model)
    assert len(calls) == 1


@pytest.mark.parametrize("name", ["m.keras", "saved"])
@pytest.mark.parametrize("keyed", [False, True])
def test_named_inputs_and_outputs_go_by_name(package, load, name, keyed):
    a, b = keras.Input((), name="a"), keras.Input((), name="b")
    both = dense()(keras.ops.stack([a, b], axis=1))
    y, z = (keras.layers.Identity(name=n)(both[:, i]) for i, n in enumerate("yz"))
    outputs = {"z": z, "y": y} if keyed or name == "saved" else [z, y]
    save(keras.Model({"b": b, "a": a} if keyed else [b, a], outputs), package / name)
    assert_predicts(load("keras", weights=name))


def test_a_saved_model_with_only_a_signature(package, load):
    module = tf.Module()
    module.kernel, module.bias = tf.Variable(WEIGHT.T), tf.Variable(BIAS)
    function = tf.function(lambda x: x @ module.kernel + module.bias)
    tf.saved_model.save(
        module, package / "m", function.get_concrete_function(tf.TensorSpec([None, 2]))
    )
    model = load("keras", weights="m")
    assert_predicts(model)
    assert model.parameters == 6


def test_a_saved_model_of_keras_2_with_its_optimiser(package, load):
    # TensorFlow still carries the optimisers of Keras 2, whose slots Keras 3 cannot restore.
    from tensorflow.core.protobuf.saved_model_pb2 import SavedModel
    from tensorflow.python.keras.optimizer_v2.adam import Adam

    module = tf.Module()
    module.kernel, module.bias = tf.Variable(WEIGHT.T), tf.Variable(BIAS)
    module.optimizer = Adam()
    module.optimizer.add_slot(module.kernel, "m")
    function = tf.function(lambda x: x @ module.kernel + module.bias)
    signature = function.get_concrete_function(tf.TensorSpec([None, 2]))
    tf.saved_model.save(module, package / "m", signature)
    saved = SavedModel.FromString((package / "m/saved_model.pb").read_bytes())
    for node in saved.meta_graphs[0].object_graph_def.nodes:
        if node.slot_variables:
            node.user_object.identifier = "optimizer"  # as Keras 2.7 calls it
    (package / "m/saved_model.pb").write_bytes(saved.SerializeToString())
    with pytest.raises(AttributeError, match="add_slot"):
        tf.saved_model.load(str(package / "m"))
    model = load("keras", weights="m")
    assert_predicts(model)
    assert model.parameters == 6


@pytest.mark.parametrize(
    ("files", "backend"),
    [
        ({}, "tensorflow"),
        ({"a.py": "import os\nos.environ['KERAS_BACKEND'] = 'torch'"}, "torch"),
        ({"a.py": 'os.environ.setdefault("KERAS_BACKEND", "torch")'}, "torch"),
        ({"a.py": "# os.environ['KERAS_BACKEND'] = 'torch'"}, "tensorflow"),
        ({"a.py": "import keras\nfrom torch import nn"}, "torch"),
        ({"a.py": "import keras\nimport torch", "b.py": "import tensorflow as tf"}, "tensorflow"),
        ({"a.py": "import keras, torch.nn as nn"}, "torch"),
        ({"a.py": "import keras", "b.py": "import torch"}, "tensorflow"),
    ],
)
def test_the_packages_code_tells_its_backend(package, files, backend):
    spec = Spec(write_files(package, files), "keras", {}, {})
    assert _keras_backend.choose(spec) == backend
    assert _keras_backend.choose(replace(spec, backend="jax")) == "jax"


def test_a_model_written_for_the_torch_backend(tmp_path):
    code = """
        import keras
        import torch

        def build(package_dir):
            given = keras.Input((5,))
            summed = keras.layers.Lambda(lambda x: torch.sum(x, dim=1), output_shape=())
            return keras.Model(given, summed(keras.layers.Dense(2)(given)))
    """
    folder = write_package(tmp_path, {"model.py": code}, framework="keras", entry="model:build")
    task = emubench.load_task("aerosol-optics-lw")
    batch = task.reader.example(3)
    shapes = {"inputs": dict.fromkeys(batch, ()), "targets": {"q_abs": ()}}
    options = emubench.RunOptions(threads=1)
    with (
        open_submission(folder, options.limits) as opened,
        ModelProcess(opened, options, **shapes) as model,
    ):
        assert model.predict(batch, seed=1).arrays["q_abs"].shape == (3,)
    assert model.parameters == 12


def test_weights_alone_need_an_entry(package, load):
    network().save_weights(package / "m.weights.h5")
    with pytest.raises(PackageFault, match="`entry`"):
        load("keras", weights="m.weights.h5")
    code = """
        import keras

        def build(package_dir):
            return keras.Sequential([keras.Input((2,)), keras.layers.Dense(2)])
    """
    assert_predicts(load("keras", {"keras.py": code}, entry="keras:build", weights="m.weights.h5"))


def test_a_model_that_cannot_be_traced_still_runs(load):
    code = """
        import keras

        class Eager(keras.Model):
            def call(self, x):
                return x.numpy() @ [[1, 3], [2, 4]] + [5, 6]

        def build(package_dir):
            return Eager()
    """
    assert_predicts(load("keras", {"model.py": code}, entry="model:build"))


def test_a_file_of_keras_2_that_cannot_load_points_at_another_python(package, load):
    layer = {"class_name": "TFOpLambda", "config": {"function": "math.add"}}
    with h5py.File(package / "m.h5", "w") as file:
        file.attrs["keras_version"] = "2.11.0"
        file.attrs["model_config"] = json.dumps(
            {"class_name": "Sequential", "config": {"name": "s", "layers": [layer]}}
        )
    with pytest.raises(PackageFault, match=r"TFOpLambda.*saved by Keras 2\.11\.0.*--python"):
        load("keras", weights="m.h5")


def test_a_file_without_its_weights_is_an_error(package, load):
    save(network(), package / "whole.keras")
    with (
        zipfile.ZipFile(package / "whole.keras") as a,
        zipfile.ZipFile(package / "m.keras", "w") as b,
    ):
        for name in ("config.json", "metadata.json"):
            b.writestr(name, a.read(name))
    with pytest.raises(PackageFault, match=r"cannot load m\.keras"):
        load("keras", weights="m.keras")


def test_no_gpu(load):
    if tf.config.list_physical_devices("GPU"):
        pytest.skip("there is a GPU")
    with pytest.raises(EnvironmentFault, match="there is no GPU"):
        load("keras", weights="m.keras", device="cuda")
