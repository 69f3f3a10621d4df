"""An MLflow model of any flavour that has `python_function`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

from ..errors import EnvironmentFault, PackageFault
from . import Network, Spec
from ._environment import check_framework, gpu_name
from ._network import as_array, by_input_name, reading_weights

LIBRARIES = ("mlflow",)
INSTALL = "mlflow"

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

    path, library = str(spec.weights_path), f"MLflow {mlflow.__version__}"
    with reading_weights(spec, library):
        flavours = mlflow.models.Model.load(path).flavors
    name = next((_ADAPTERS[flavour] for flavour in flavours if flavour in _ADAPTERS), None)
    adapter = import_module(f".{name}", __package__) if name else None
    if adapter:
        check_framework("MLflow", adapter.LIBRARIES, adapter.INSTALL)
    if accelerator and name != "torch":
        raise EnvironmentFault(
            "MLflow chooses the device only for its PyTorch flavour. Use --device cpu, or package "
            "the model for its own framework."
        )
    with reading_weights(spec, library):
        config = {"model_config": {"device": spec.device}} if name == "torch" else {}
        model = mlflow.pyfunc.load_model(path, **config)

    schema = model.metadata.get_input_schema()
    named = schema is not None and schema.has_input_names()
    names = [str(column) for column in schema.input_names()] if named else []
    types = schema.numpy_types() if schema is not None else []

    def run(features: Any) -> Any:
        if named and (isinstance(features, (Mapping, tuple, list)) or len(names) == 1):
            arrays = by_input_name(features, names)
            features = {n: arrays[n].astype(types[i], copy=False) for i, n in enumerate(names)}
            features = features if schema.is_tensor_spec() else pd.DataFrame(features)
        elif len(types) == 1 and not isinstance(features, pd.DataFrame):
            features = as_array(features).astype(types[0], copy=False)
        outputs = model.predict(features)
        if isinstance(outputs, pd.DataFrame) and not isinstance(outputs.columns, pd.RangeIndex):
            return {column: outputs[column].to_numpy() for column in outputs}
        return outputs.to_numpy() if isinstance(outputs, (pd.DataFrame, pd.Series)) else outputs

    parameters = None
    with suppress(AttributeError, NotImplementedError):
        parameters = adapter.count_parameters(model.get_raw_model()) if adapter else None
    # A model written in Python, with no signature, meets the plain contract: named inputs.
    plain = schema is None and list(flavours) == ["python_function"]
    return Network(run, parameters, accelerator, list(spec.inputs) if plain else names)
