"""Keras 2 or 3: a .keras or .h5 file, a SavedModel folder, or an `entry` with weights."""

from __future__ import annotations

import inspect
import json
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..errors import PackageFault
from . import Network, Spec, _keras_backend, _saved_model, _tensorflow
from ._custom_objects import CustomObjects
from ._environment import check_framework
from ._gpu import gpu_name, no_gpu
from ._keras_state import has_untracked_weights
from ._network import (
    as_array,
    by_input_name,
    converted,
    head,
    map_arrays,
    narrowed,
    reading_weights,
    replaced,
)
from ._reachable import is_a

LIBRARIES = ("keras",)
INSTALL = "keras tensorflow"

_HDF5 = b"\x89HDF"
_PREDICTING = ("predict", "predict_step", "make_predict_function")
_NOT_FOUND = re.compile(
    r"(?:Could not locate \w+|Unknown [a-z ]+:|function identifier:) '?([\w>]+)"
)

_Forward = Callable[[Callable[..., Any], Any], Any]
"""Calls a model, or a function in its place, with the inputs and the mode that it takes."""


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
    """What `summary()` calls total params, without the optimiser's, if that is all of them."""
    if not model.built or has_untracked_weights(model):
        return None
    return int(model.count_params()) or None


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
    own = CustomObjects(spec, config, keras)
    options: dict[str, Any] = {"custom_objects": own.by_name(), "compile": False}
    if "safe_mode" in inspect.signature(keras.models.load_model).parameters:
        # Lambda layers are the package's code, which this process is there to run.
        options["safe_mode"] = False
    path = spec.weights_path
    is_hdf5 = head(path).startswith(_HDF5)
    with TemporaryDirectory() as folder:
        # Keras goes by the name, although up to 2.12 it wrote HDF5 into files called .keras.
        suffix = ".h5" if is_hdf5 else ".keras"
        if path.is_file() and path.suffix != suffix:
            path = Path(folder, f"model{suffix}")
            path.symlink_to(spec.weights_path)
        saved_by = version and f"Keras {version}"
        with reading_weights(spec, library, saved_by), own.lambdas_with_globals():
            try:
                model = keras.models.load_model(str(path), **options)
            except (TypeError, ValueError) as error:
                missing = _NOT_FOUND.search(str(error))
                # Another version of Keras may have had that name itself.
                if not missing or saved_by != library:
                    raise
                raise PackageFault(
                    f"{spec.weights} uses {missing[1]}, which the package does not define. Define "
                    "it at the top level of a module, or build the model with `entry`."
                ) from None
    if is_hdf5 or saved_by != library or not _tells_namesakes_apart(keras):
        own.replace_activations(model)
    return model


def _tells_namesakes_apart(keras: Any) -> bool:
    """Whether this Keras saves an author's `relu` otherwise than its own."""

    def relu(x: Any) -> Any:
        return x

    return bool(keras.activations.serialize(relu) != "relu")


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
    """Run a model on the backend that it was made on, so that it gives what `predict` does."""
    declared, keyed = _declared_inputs(model)
    predicts_itself = _predicts_itself(model, spec)
    arguments = [] if predicts_itself else _required(model.call, but=("training", "mask"))
    arguments = arguments if len(arguments) > 1 else []
    mode = {} if predicts_itself else _mode(model, spec)

    def forward(function: Callable[..., Any], given: Any) -> Any:
        return function(*given, **mode) if arguments else function(_as_list(given), **mode)

    if predicts_itself:
        call = _through_predict(model, spec)
    else:
        call = _CALLERS[backend_of(model)](model, forward, spec)
    _warn_of_settings(model, spec)
    norms = [part for part in model._flatten_layers() if hasattr(part, "moving_mean")]

    def arranged(features: Any) -> Any:
        if arguments:
            return tuple(by_input_name(features, arguments).values())
        if not declared:
            return features
        try:
            arrays = by_input_name(features, list(declared), ordered=not keyed)
        except PackageFault:
            if predicts_itself:  # which may take other inputs than its network
                return features
            raise
        for name, dtype in declared.items():
            if dtype != "string" and not predicts_itself:
                arrays[name] = converted(arrays[name], dtype, name, spec)
        if keyed:
            return arrays
        return tuple(arrays.values()) if len(arrays) > 1 else next(iter(arrays.values()))

    def run(features: Any) -> Any:
        with _statistics_unchanged(norms):
            outputs = call(map_arrays(as_array, arranged(features)))
        norms.clear()  # One call tells, and the later ones are timed.
        return map_arrays(_to_host, outputs)

    return Network(
        run,
        count_parameters(model),
        input_names=arguments or list(declared) or _keys_built_with(model),
        output_names=getattr(model, "output_names", None) or (),
        model=model,
        seed=getattr(call, "seed", None),
    )


def _mode(model: Any, spec: Spec) -> dict[str, bool]:
    """Keras 3 lets training=False overrule a layer that the model calls with training=True."""
    training = inspect.signature(model.call).parameters.get("training")
    if not spec.may_be_random or (training and training.default is training.empty):
        return {"training": False}
    if training and training.default:
        spec.warn(
            "The model's `call` has training=True as its default, so all of it ran in training "
            "mode, unlike in `predict`. For dropout alone, pass training=True to those layers."
        )
    return {}


def _warn_of_settings(model: Any, spec: Spec) -> None:
    for precision in _narrow_types(model):
        spec.warn(narrowed(precision))
    if any(getattr(layer, "stateful", False) for layer in model._flatten_layers()):
        spec.warn(
            "The model is stateful, so a prediction depends on the calls before it, and some "
            "batches are run more than once. Use stateful=False, and ask for `history`."
        )


def _declared_inputs(model: Any) -> tuple[dict[str, Any], bool]:
    """The type of each `keras.Input` by name, and whether the model takes them as a dict."""
    structure = None
    with suppress(AttributeError, ValueError):
        structure = model.input
    tensors = {t.name.partition(":")[0]: t for t in getattr(model, "inputs", None) or ()}
    if keyed := isinstance(structure, Mapping):
        tensors = dict(structure or {})
    if not all(hasattr(tensor, "dtype") for tensor in tensors.values()):
        return {}, False  # They are nested further, which is left to `preprocess`.
    types = {name: getattr(t.dtype, "as_numpy_dtype", t.dtype) for name, t in tensors.items()}
    return types, keyed


def _keys_built_with(model: Any) -> list[str]:
    """A subclass declares no inputs, but Keras remembers a dict that it was first called with."""
    shapes = list((getattr(model, "_build_shapes_dict", None) or {}).values())
    first = shapes[0] if shapes else getattr(model, "_saved_model_inputs_spec", None)
    return list(first) if isinstance(first, Mapping) else []


def _required(method: Any, but: tuple[str, ...] = ()) -> list[str]:
    return [
        name
        for name, each in inspect.signature(method).parameters.items()
        if each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD
        if name not in but
    ]


def _predicts_itself(model: Any, spec: Spec) -> bool:
    """Whether the model's author has changed what `predict` does."""
    homes = {name: getattr(getattr(model, name, None), "__module__", "") for name in _PREDICTING}
    frameworks = ("keras", "tf_keras", "tensorflow")
    own = [name for name, home in homes.items() if str(home).partition(".")[0] not in frameworks]
    if own and len(needed := _required(model.predict)) > 1:
        spec.warn(
            f"The model's own `predict` also needs {', '.join(needed[1:])}, so the model was "
            "called in its place. To have `predict` scored, give it defaults."
        )
        return False
    if own and spec.postprocess:
        spec.warn(
            f"`call` was scored, and not the model's `{own[0]}`, which may repeat what "
            "`postprocess` does. To score that method, give a function that calls it, as a plain "
            "Python model."
        )
        return False
    if own and spec.preprocess:
        spec.warn(f"The model was run through its `{own[0]}`, which `preprocess` must not repeat.")
    return bool(own)


def _narrow_types(layer: Any) -> Iterator[str]:
    """The types below float32 to which a precision policy casts the inputs as they arrive."""
    casts = getattr(layer, "autocast", getattr(layer, "_autocast", False))
    if casts and getattr(layer, "_convert_input_args", True) and "16" in str(layer.compute_dtype):
        yield layer.compute_dtype
    elif is_a(layer, "keras.Model"):
        inner = {id(part) for part in layer.layers}
        for tensor in getattr(layer, "inputs", None) or ():
            for node in tensor._keras_history[0]._outbound_nodes:
                first = getattr(node, "operation", None) or getattr(node, "layer", None)
                if id(first) in inner and "float" in str(tensor.dtype):
                    yield from _narrow_types(first)


@contextmanager
def _statistics_unchanged(norms: list[Any]) -> Iterator[None]:
    """Refuse a model whose batch norm learns from what it is to predict."""
    before = [(layer, layer.moving_mean.numpy().tobytes()) for layer in norms if layer.built]
    yield
    for layer, mean in before:
        if layer.moving_mean.numpy().tobytes() != mean:
            raise PackageFault(
                f"The model calls {layer.name} in training mode, so it normalises by the "
                "statistics of each batch, and not by those that it learnt. Pass training=True "
                "to the dropout layers alone."
            )


def _through_predict(model: Any, spec: Spec) -> Callable[[Any], Any]:
    parameters = inspect.signature(model.predict).parameters
    options = {"verbose": 0} if "verbose" in parameters else {}
    # A traced graph cannot be seeded again. The author's own keeps its count of random draws.
    eager, function = model.run_eagerly or spec.may_be_random, None

    def call(features: Any) -> Any:
        nonlocal function
        with replaced(model, "run_eagerly", eager), replaced(model, "predict_function", function):
            outputs = model.predict(_as_list(features), **options)
            function = model.predict_function
        return outputs

    return call


def _on_tensorflow(model: Any, forward: _Forward, spec: Spec) -> Callable[[Any], Any]:
    return _tensorflow.Traced(lambda given: forward(model, given), spec)


def _on_torch(model: Any, forward: _Forward, spec: Spec) -> Callable[[Any], Any]:
    import keras
    import torch

    from ._torch_modes import set_evaluation_mode

    for layer in model._flatten_layers():
        if isinstance(layer, keras.layers.TorchModuleWrapper):
            set_evaluation_mode(layer.module, spec, ())

    def call(features: Any) -> Any:
        with torch.no_grad():
            return forward(model, map_arrays(keras.ops.convert_to_tensor, features))

    return call


def _on_jax(model: Any, forward: _Forward, spec: Spec) -> Callable[[Any], Any]:
    import jax

    @jax.jit
    def compiled(trainable: Any, others: Any, given: Any) -> Any:
        return forward(partial(model.stateless_call, trainable, others), given)

    compiles = True

    def call(features: Any) -> Any:
        nonlocal compiles
        given = map_arrays(jax.numpy.asarray, features)
        if compiles and model.built:
            trainable = [variable.value for variable in model.trainable_variables]
            others = [variable.value for variable in model.non_trainable_variables]
            try:
                outputs, updated = compiled(trainable, others, given)
            except Exception:  # Run eagerly, a faulty model shows its own error.
                print("The Keras model cannot be compiled, so it runs eagerly, which is slower.")
                compiles = False
            else:
                for variable, value in zip(model.non_trainable_variables, updated):
                    variable._value = value  # as `predict` does, and faster than `assign`
                return outputs
        return forward(model, given)

    return call


_CALLERS = {"tensorflow": _on_tensorflow, "torch": _on_torch, "jax": _on_jax}


def _as_list(given: Any) -> Any:
    return list(given) if isinstance(given, tuple) else given


def _to_host(value: Any) -> Any:
    if hasattr(value, "detach"):  # NumPy has no type for PyTorch's bfloat16
        value = value.detach().cpu()
        value = value.float() if value.element_size() < 4 else value
    is_labelled = hasattr(value, "iloc") or hasattr(value, "coords")
    return np.asanyarray(value) if hasattr(value, "shape") and not is_labelled else value
