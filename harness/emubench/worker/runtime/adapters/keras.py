"""Keras on TensorFlow: a .keras or .h5 file, a SavedModel folder, or an `entry` with weights."""

from __future__ import annotations

import inspect
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..errors import PackageFault
from . import Network, Spec
from ._custom_objects import custom_objects
from ._environment import no_gpu
from ._network import as_array, by_input_name, head, map_arrays, reading_weights

LIBRARIES = ("tensorflow", "keras")
INSTALL = "emubench[keras]"

_HDF5 = b"\x89HDF"


def load(spec: Spec) -> Network:
    """Load the model. Its outputs are copied to the host, which waits for the device."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ["TF_NUM_INTRAOP_THREADS"] = str(spec.threads)
    # One operation at a time, or a branched network would use more threads than are recorded.
    os.environ["TF_NUM_INTEROP_THREADS"] = "1"
    import tensorflow as tf

    accelerator = ""
    if spec.device == "cuda":
        gpus = tf.config.list_physical_devices("GPU")
        if not gpus:
            raise no_gpu(f"TensorFlow {tf.__version__} finds none")
        tf.config.set_visible_devices(gpus[0], "GPU")
        accelerator = tf.config.experimental.get_device_details(gpus[0]).get("device_name", "GPU")
    else:
        tf.config.set_visible_devices([], "GPU")

    import keras

    keras.utils.set_random_seed(spec.seed)
    if not spec.entry and (spec.weights_path / "saved_model.pb").is_file():
        network = _saved_model(spec)
    else:
        network = _keras_network(_built(spec) if spec.entry else _read(spec), spec)
    network.accelerator = accelerator
    return network


def count_parameters(model: Any) -> int | None:
    """What `summary()` calls total params, without the optimiser's."""
    return int(model.count_params()) if model.built else None


def _built(spec: Spec) -> Any:
    import keras

    model = spec.call_entry()
    if not hasattr(model, "load_weights"):
        raise PackageFault(f"{spec.entry} returned {type(model).__name__}, not a keras.Model.")
    if spec.weights:
        with reading_weights(spec, f"Keras {keras.__version__}"):
            model.load_weights(str(spec.weights_path))
    return model


def _read(spec: Spec) -> Any:
    import keras

    library = f"Keras {keras.__version__}"
    with reading_weights(spec, library):
        config, version = _description(spec)
    options: dict[str, Any] = {"custom_objects": custom_objects(spec, config), "compile": False}
    if "safe_mode" in inspect.signature(keras.models.load_model).parameters:
        # Lambda layers are the package's code, which this process is there to run.
        options["safe_mode"] = False
    path = spec.weights_path
    with TemporaryDirectory() as folder:
        # Keras goes by the name, although up to 2.12 it wrote HDF5 into files called .keras.
        suffix = ".h5" if head(path).startswith(_HDF5) else ".keras"
        if path.is_file() and path.suffix != suffix:
            path = Path(folder, f"model{suffix}")
            path.symlink_to(spec.weights_path)
        with reading_weights(spec, library, version and f"Keras {version}"):
            return keras.models.load_model(str(path), **options)


def _description(spec: Spec) -> tuple[Any, str | None]:
    """The architecture stored in the file, and the version of Keras that saved it."""
    path = spec.weights_path
    if not head(path).startswith(_HDF5):
        folder: Any = path if path.is_dir() else zipfile.Path(path)
        version = json.loads((folder / "metadata.json").read_bytes()).get("keras_version")
        return json.loads((folder / "config.json").read_bytes()), version

    import h5py

    with h5py.File(path, "r") as file:
        if "model_config" not in file.attrs:
            raise PackageFault(
                f"{spec.weights} holds weights but no network. Save it with model.save(), or add "
                "`entry` to [model]: a function that takes the package's folder and builds it."
            )
        version = file.attrs.get("keras_version")
        version = version.decode() if isinstance(version, bytes) else version
        return json.loads(file.attrs["model_config"]), version


def _keras_network(model: Any, spec: Spec) -> Network:
    structure = None
    with suppress(AttributeError, ValueError):
        structure = model.input
    keyed = isinstance(structure, Mapping)
    tensors = getattr(model, "inputs", None) or ()
    names = list(structure or ()) if keyed else [t.name.partition(":")[0] for t in tensors]
    call = _traced(lambda given: model(given, training=False))

    def run(features: Any) -> Any:
        if names:
            features = by_input_name(features, names, ordered=not keyed)
            if not keyed:
                arrays = tuple(features.values())
                features = arrays[0] if len(arrays) == 1 else arrays
        return _to_host(call(map_arrays(as_array, features)))

    outputs = getattr(model, "output_names", None) or ()
    return Network(run, count_parameters(model), input_names=names, output_names=outputs)


def _traced(call: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Trace `call` once, for any batch size. `Model.predict` costs milliseconds on every call."""
    import tensorflow as tf

    graphs: dict[Any, Callable[[Any], Any]] = {}

    def as_lists(given: Any) -> Any:
        return call(list(given) if isinstance(given, tuple) else given)

    def trace(features: Any) -> Callable[[Any], Any]:
        signature = map_arrays(
            lambda a: tf.TensorSpec((None, *a.shape[1:])[: a.ndim], a.dtype), features
        )
        try:
            return tf.function(as_lists).get_concrete_function(signature)
        except Exception:
            # Run eagerly, a faulty model shows its own error, and a merely untraceable one works.
            print("The Keras model cannot be traced, so it runs eagerly, which is slower.")
            return as_lists

    def run(features: Any) -> Any:
        key = tuple((array.shape[1:], array.dtype) for array in tf.nest.flatten(features))
        if key not in graphs:
            graphs[key] = trace(features)
        return graphs[key](map_arrays(tf.convert_to_tensor, features))

    return run


def _saved_model(spec: Spec) -> Network:
    import tensorflow as tf

    with reading_weights(spec, f"TensorFlow {tf.__version__}"):
        loaded = tf.saved_model.load(str(spec.weights_path))
    variables = getattr(loaded, "variables", None)
    if hasattr(loaded, "serve"):
        # Keras 3's own endpoint keeps the order and nesting of inputs and outputs.
        function = loaded.serve
        arguments, _ = function.concrete_functions[0].structured_input_signature
        wanted = arguments[0] if len(arguments) == 1 else arguments
        spread = len(arguments) > 1
    elif "serving_default" in loaded.signatures:
        function = loaded.signatures["serving_default"]
        wanted, spread = function.structured_input_signature[1], True
        variables = variables or function.variables
    else:
        raise PackageFault(f"{spec.weights} has no signature to serve. Use model.export(path).")
    keyed = isinstance(wanted, Mapping)
    listed = enumerate(tf.nest.flatten(wanted))
    specs = dict(wanted) if keyed else {s.name or f"input_{index}": s for index, s in listed}

    def run(features: Any) -> Any:
        given: Any = {
            name: tf.convert_to_tensor(array.astype(specs[name].dtype.as_numpy_dtype, copy=False))
            for name, array in by_input_name(features, list(specs), ordered=not keyed).items()
        }
        if keyed and spread:
            # The signature lives only as long as `loaded`, which holds its variables.
            outputs = loaded.signatures["serving_default"](**given)
            if len(outputs) == 1 and not set(outputs) <= set(spec.targets):
                (outputs,) = outputs.values()
            return _to_host(outputs)
        given = given if keyed else tf.nest.pack_sequence_as(wanted, list(given.values()))
        return _to_host(loaded.serve(*given) if spread else loaded.serve(given))

    sizes = [v.shape.num_elements() for v in variables or () if v.dtype.is_floating]
    return Network(run, sum(sizes) if variables else None, input_names=list(specs))


def _to_host(outputs: Any) -> Any:
    return map_arrays(lambda value: value.numpy() if hasattr(value, "numpy") else value, outputs)
