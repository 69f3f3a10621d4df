"""Adapters: one file for each framework, with `load(spec: Spec) -> Network`.

A plugin's file runs as a module of this package, so it too can write `from . import Network`.
"""

from __future__ import annotations

import random
import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EnvironmentFault
from . import _defaults, _environment, _package_code
from ._network import Network, Spec

__all__ = ["Model", "Network", "Spec", "load_model"]


class Model:
    """A network between the package's two functions. Returned arrays are on the host."""

    def __init__(self, spec: Spec, network: Network) -> None:
        self.parameters = network.parameters
        self.accelerator = network.accelerator
        self.warnings = spec.warnings
        self._run = network.run
        self._before = (
            _package_code.function(spec.root, spec.preprocess)
            if spec.preprocess
            else _defaults.preprocess(spec, network)
        )
        self._after = (
            _package_code.function(spec.root, spec.postprocess)
            if spec.postprocess
            else _defaults.postprocess(spec, network)
        )
        self.versions = _environment.versions(spec.requirements)

    def seed(self, seed: int) -> None:
        """Seed the random generators that the model may use."""
        _seed(seed)

    def predict(self, inputs: Mapping[str, Any]) -> Mapping[str, Any]:
        """The named targets for a batch of named inputs."""
        return self._after(self._run(self._before(dict(inputs))), inputs)


def load_model(values: dict[str, Any]) -> Model:
    """Load a package, given the fields of `Spec` and the `adapter_file`."""
    spec = Spec.from_dict(values)
    file = Path(values["adapter_file"])
    if file.stem == spec.framework and Path(__file__).with_name(file.name).is_file():
        adapter = import_module(f".{spec.framework}", __name__)
    else:
        adapter = _package_code.import_file(f"{__name__}._plugin", file)
    _environment.check_framework(
        spec.framework, getattr(adapter, "LIBRARIES", ()), getattr(adapter, "INSTALL", None)
    )
    spec.warnings += _environment.check_requirements(spec.requirements)
    _package_code.make_importable(spec.root, getattr(adapter, "LIBRARIES", ()))

    _seed(spec.seed)
    network = adapter.load(spec)
    if spec.device != "cpu" and not network.accelerator:
        raise EnvironmentFault(f"A {spec.framework} model cannot use a GPU. Use --device cpu.")
    model = Model(spec, network)
    # The package's own code may have brought in a framework, or changed its settings.
    _seed(spec.seed)
    if hasattr(sys.modules.get("torch"), "set_num_threads"):
        sys.modules["torch"].set_num_threads(spec.threads)
    return model


def _seed(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    if hasattr(sys.modules.get("torch"), "manual_seed"):
        sys.modules["torch"].manual_seed(seed)
