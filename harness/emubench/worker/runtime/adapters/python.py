"""Plain Python: `entry(package_dir)` returns an object with `predict`."""

from __future__ import annotations

from numbers import Integral

from ..errors import EnvironmentFault, PackageFault
from . import Network, Spec
from ._environment import gpu_name


def load(spec: Spec) -> Network:
    """Call the entry. A model that can use a GPU has a method `to(device)`."""
    accelerator = gpu_name() if spec.device == "cuda" else ""
    model = spec.call_entry()
    if not callable(getattr(model, "predict", None)):
        raise PackageFault(
            f"{spec.entry} returned {type(model).__name__}, which has no method `predict`. "
            "Return an object with predict(inputs)."
        )
    if accelerator:
        if not callable(getattr(model, "to", None)):
            raise EnvironmentFault(
                "This model has no method `to(device)`, so it would stay on the CPU. "
                "Use --device cpu."
            )
        model.to(spec.device)
    count = getattr(model, "parameters", None)
    parameters = int(count) if isinstance(count, Integral) and int(count) >= 0 else None
    return Network(model.predict, parameters, accelerator, input_names=list(spec.inputs))
