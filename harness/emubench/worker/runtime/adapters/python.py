"""Plain Python: `entry(package_dir)` returns an object with `predict`, or a function."""

from __future__ import annotations

from numbers import Integral
from typing import Any

from ..errors import EnvironmentFault, PackageFault
from . import Network, Spec
from ._gpu import gpu_name


def load(spec: Spec) -> Network:
    """Call the entry. A model that can use a GPU has a method `to(device)`."""
    accelerator = gpu_name() if spec.device == "cuda" else ""
    model = spec.call_entry()
    network = adapt(model, spec)
    if accelerator:
        if not callable(getattr(model, "to", None)):
            raise EnvironmentFault(
                "This model has no method `to(device)`, so it would stay on the CPU. "
                "Use --device cpu."
            )
        model.to(spec.device)
    network.accelerator = accelerator
    return network


def adapt(model: Any, spec: Spec) -> Network:
    """Run an object with `predict`, or a function."""
    predict = getattr(model, "predict", model)
    if not callable(predict) or isinstance(model, type):
        raise PackageFault(
            f"{spec.entry} returned {type(model).__name__}, which has no method `predict`. "
            "Return an object with predict(inputs), or such a function."
        )
    count = getattr(model, "parameters", None)
    parameters = int(count) if isinstance(count, Integral) and int(count) >= 0 else None
    return Network(predict, parameters, input_names=list(spec.inputs), model=model)
