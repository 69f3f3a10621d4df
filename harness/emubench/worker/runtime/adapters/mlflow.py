"""An MLflow model of any flavour that has `python_function`."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ..errors import EnvironmentFault, PackageFault
from . import Network, Spec
from ._environment import check_framework
from ._gpu import gpu_name
from ._labels import by_own_names, in_sample_order
from ._network import as_array, by_input_name, converted, reading_weights
from ._onnx_graph import Graph

LIBRARIES = ("mlflow",)

_ADAPTERS = {
    "pytorch": "torch",
    "keras": "keras",
    "tensorflow": "keras",
    "sklearn": "sklearn",
    "onnx": "onnx",
}


def load(spec: Spec) -> Network:
    """Load the model, and hand it inputs in the form and types that its signature states."""
    if not (spec.weights_path / "MLmodel").is_file():
        raise PackageFault(
            f"{spec.weights} has no MLmodel file. Name the folder that MLflow wrote."
        )
    accelerator = gpu_name() if spec.device == "cuda" else ""
    import mlflow.pyfunc
    import pandas as pd

    with reading_weights(spec, f"MLflow {mlflow.__version__}"):
        metadata = mlflow.models.Model.load(str(spec.weights_path))
    flavours = metadata.flavors
    name = next((_ADAPTERS[flavour] for flavour in flavours if flavour in _ADAPTERS), None)
    adapter = import_module(f".{name}", __package__) if name else None
    if adapter:
        check_framework(spec, adapter.LIBRARIES, getattr(adapter, "INSTALL", None))
    if accelerator and name != "torch":
        raise EnvironmentFault(
            "Of MLflow's flavours, only PyTorch's can be put on a GPU. Use --device cpu, or "
            "package the model for its own framework."
        )
    if "pytorch" in flavours and metadata.get_params_schema() is None:
        inner = _pytorch_flavour(spec, flavours["pytorch"])
    else:
        inner = _python_function(spec, flavours, adapter)

    schema = metadata.get_input_schema()
    names, types = _names(schema), schema.numpy_types() if schema is not None else []

    def run(features: Any) -> Any:
        given = features if isinstance(features, Mapping) else {}
        if names and (isinstance(features, (Mapping, tuple, list)) or len(names) == 1):
            arrays = by_input_name(features, names)
            features = {n: converted(arrays[n], types[i], n, spec) for i, n in enumerate(names)}
            features = features if schema.is_tensor_spec() else pd.DataFrame(features)
        elif len(types) == 1 and not isinstance(features, (Mapping, pd.DataFrame)):
            features = converted(as_array(features), types[0], "input", spec)
        outputs = by_own_names(in_sample_order(inner.run(features), given, spec))
        if not isinstance(outputs, Mapping):
            return _values(outputs)
        if name == "onnx" and len(outputs) == 1 and not spec.postprocess:
            # MLflow keys a graph's one output by its name, and flattens it for a data frame.
            ((key, array),) = outputs.items()
            if isinstance(features, pd.DataFrame) and len(array) > len(features):
                return _values(array).reshape(len(features), -1)
            if not spec.variable(key, spec.targets):
                return _values(array)
        return {key: _values(values) for key, values in outputs.items()}

    # A model written in Python, with no signature, meets the plain contract: named inputs.
    plain = schema is None and list(flavours) == ["python_function"]
    return replace(
        inner,
        run=run,
        accelerator=accelerator,
        input_names=list(spec.inputs) if plain else names or inner.input_names,
        output_names=_names(metadata.get_output_schema()) or inner.output_names,
    )


def _names(schema: Any) -> list[str]:
    named = schema is not None and schema.has_input_names()
    return [str(column) for column in schema.input_names()] if named else []


def _pytorch_flavour(spec: Spec, flavour: Mapping[str, Any]) -> Network:
    """Our own adapter reads the file. MLflow's neither moves it between devices nor checks it."""
    import pandas as pd

    from . import torch

    if flavour.get("code"):
        sys.path.insert(0, str(spec.weights_path / flavour["code"]))
    stored = PurePosixPath(str(spec.weights), flavour["model_data"])
    files = (stored / "model.pt2", stored / "model.pth")
    file = next((file for file in files if (spec.root / file).is_file()), stored)
    network = torch.load(replace(spec, weights=str(file)))

    def run(features: Any) -> Any:
        is_frame = isinstance(features, pd.DataFrame)
        return network.run(features.to_numpy(np.float32) if is_frame else features)

    return replace(network, run=run)


def _python_function(spec: Spec, flavours: Mapping[str, Any], adapter: Any) -> Network:
    import mlflow.pyfunc

    if backend := flavours.get("keras", {}).get("keras_backend"):
        check_framework(spec, [backend])
        os.environ["KERAS_BACKEND"] = backend
    if "onnx" in flavours and (graph := Graph.read(spec.weights_path / flavours["onnx"]["data"])):
        graph.verify_mode(spec)
    with reading_weights(spec, f"MLflow {mlflow.__version__}"):
        config = {"model_config": {"device": spec.device}} if "pytorch" in flavours else {}
        model = mlflow.pyfunc.load_model(str(spec.weights_path), **config)
    network = Network(model.predict, model=model)
    with suppress(AttributeError, NotImplementedError):
        raw = model.get_raw_model()
        network.parameters = adapter.count_parameters(raw)
        if "sklearn" in flavours and flavours["python_function"].get("predict_fn") == "predict":
            # The estimator knows its columns and its precision, with or without a signature.
            return adapter.adapt(raw, spec) if not model.metadata.get_params_schema() else network
        if spec.may_be_random and hasattr(raw, "layers"):
            # Keras's own `predict` would switch off the dropout that the model switches on.
            own = adapter.adapt(raw, spec)
            network.run, network.seed = lambda given: own.run(_values(given)), own.seed
    return network


def _values(features: Any) -> Any:
    return features.to_numpy() if hasattr(features, "iloc") else features
