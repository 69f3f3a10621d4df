"""Keras 2 or 3: a .keras or .h5 file, a SavedModel folder, or an `entry` with weights."""

from __future__ import annotations

import inspect
import json
import os
import sys
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..errors import PackageFault
from . import Network, Spec, _keras_backend, _saved_model, _tensorflow
from ._custom_objects import custom_objects
from ._environment import check_framework
from ._gpu import gpu_name, no_gpu
from ._network import as_array, by_input_name, head, map_arrays, reading_weights

LIBRARIES = ("keras",)
INSTALL = "keras tensorflow"

_HDF5 = b"\x89HDF"


def load(spec: Spec) -> Network:
    """Load the model. Its outputs are copied to the host, which waits for the device."""
    is_saved_model = not spec.entry and (spec.weights_path / "saved_model.pb").is_file()
    backend = "tensorflow" if is_saved_model else _keras_backend.choose(spec)
    check_framework(spec, [backend])
    os.environ["KERAS_BACKEND"] = backend
    accelerator = _start(backend, spec)
    keras = _keras()
    if hasattr(keras.utils, "set_random_seed"):
        keras.utils.set_random_seed(spec.seed)
    if is_saved_model:
        network = _saved_model.load(spec)
    else:
        network = adapt(_built(spec) if spec.entry else _read(spec), spec)
    network.accelerator = accelerator
    return network


def count_parameters(model: Any) -> int | None:
    """What `summary()` calls total params, without the optimiser's."""
    return (int(model.count_params()) or None) if model.built else None


def backend_of(model: Any) -> str:
    """The backend on which a model in memory runs."""
    is_keras_3 = hasattr(model, "stateless_call")
    return sys.modules["keras"].backend.backend() if is_keras_3 else "tensorflow"


def _start(backend: str, spec: Spec) -> str:
    """Set the backend's threads and device. Returns the GPU's name."""
    on_gpu = spec.device == "cuda"
    if backend == "tensorflow":
        return _tensorflow.start(spec)
    library = import_module(backend)
    if backend == "torch":
        library.set_num_threads(spec.threads)
        has_gpu = library.cuda.is_available()
    else:
        has_gpu = on_gpu and library.default_backend() == "gpu"
    if on_gpu and not has_gpu:
        raise no_gpu(f"{backend} {library.__version__} finds none")
    return gpu_name() if on_gpu else ""


def _keras() -> Any:
    """Keras as its models' code sees it. Up to 2.8, only `tf.keras` had the whole interface."""
    import keras

    legacy = os.environ.get("TF_USE_LEGACY_KERAS", "").lower() in ("1", "true")
    if legacy or keras.__version__.startswith("2."):
        return import_module("tensorflow").keras
    return keras


def _library() -> str:
    return f"Keras {getattr(_keras(), '__version__', sys.modules['keras'].__version__)}"


def _built(spec: Spec) -> Any:
    model = spec.call_entry()
    if not hasattr(model, "load_weights"):
        raise PackageFault(f"{spec.entry} returned {type(model).__name__}, not a keras.Model.")
    if spec.weights:
        with reading_weights(spec, _library()):
            model.load_weights(str(spec.weights_path))
    return model


def _read(spec: Spec) -> Any:
    keras, library = _keras(), _library()
    with reading_weights(spec, library):
        config, version = _description(spec)
    objects = custom_objects(spec, config, keras)
    options: dict[str, Any] = {"custom_objects": objects, "compile": False}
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


def adapt(model: Any, spec: Spec) -> Network:
    """Run a model on the backend that it was made on."""
    structure = None
    with suppress(AttributeError, ValueError):
        structure = model.input
    keyed = isinstance(structure, Mapping)
    tensors = getattr(model, "inputs", None) or ()
    names = list(structure or ()) if keyed else [t.name.partition(":")[0] for t in tensors]
    # Keras 3 lets training=False overrule a layer that the model calls with training=True.
    training = inspect.signature(model.call).parameters.get("training")
    required = training is not None and training.default is training.empty
    mode = {} if spec.may_be_random and not required else {"training": False}
    backend = backend_of(model)
    call = _CALLERS[backend](model, mode, spec)

    def run(features: Any) -> Any:
        if names:
            features = by_input_name(features, names, ordered=not keyed)
            if not keyed:
                arrays = tuple(features.values())
                features = arrays[0] if len(arrays) == 1 else arrays
        return map_arrays(_to_host, call(map_arrays(as_array, features)))

    return Network(
        run,
        count_parameters(model),
        input_names=names,
        output_names=getattr(model, "output_names", None) or (),
        model=model,
        seed=getattr(call, "seed", None),
    )


def _on_tensorflow(model: Any, mode: dict[str, bool], spec: Spec) -> Callable[[Any], Any]:
    return _tensorflow.Traced(lambda given: model(_as_list(given), **mode), spec)


def _on_torch(model: Any, mode: dict[str, bool], spec: Spec) -> Callable[[Any], Any]:
    import keras
    import torch

    from ._torch_modes import set_evaluation_mode

    for layer in model._flatten_layers():
        if isinstance(layer, keras.layers.TorchModuleWrapper):
            set_evaluation_mode(layer.module, spec, ())

    def call(features: Any) -> Any:
        with torch.no_grad():
            return model(_as_list(map_arrays(keras.ops.convert_to_tensor, features)), **mode)

    return call


def _on_jax(model: Any, mode: dict[str, bool], spec: Spec) -> Callable[[Any], Any]:
    import jax

    @jax.jit
    def compiled(trainable: Any, others: Any, given: Any) -> Any:
        outputs, _ = model.stateless_call(trainable, others, given, **mode)
        return outputs

    compiles = True

    def call(features: Any) -> Any:
        nonlocal compiles
        given = _as_list(map_arrays(jax.numpy.asarray, features))
        if compiles and model.built:
            trainable = [variable.value for variable in model.trainable_variables]
            others = [variable.value for variable in model.non_trainable_variables]
            try:
                return compiled(trainable, others, given)
            except Exception:  # Run eagerly, a faulty model shows its own error.
                print("The Keras model cannot be compiled, so it runs eagerly, which is slower.")
                compiles = False
        return model(given, **mode)

    return call


_CALLERS = {"tensorflow": _on_tensorflow, "torch": _on_torch, "jax": _on_jax}


def _as_list(given: Any) -> Any:
    return list(given) if isinstance(given, tuple) else given


def _to_host(value: Any) -> Any:
    if hasattr(value, "detach"):  # NumPy has no type for PyTorch's bfloat16
        value = value.detach().cpu()
        value = value.float() if value.element_size() < 4 else value
    return np.asarray(value) if hasattr(value, "shape") else value
