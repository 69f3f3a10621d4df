"""Adapters: one file for each framework, with `load(spec: Spec) -> Network`.

A plugin's file runs as a module of this package, so it too can write `from . import Network`.
Those that can run a model that is already in memory also have `adapt(model, spec) -> Network`.
"""

from __future__ import annotations

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from . import _environment, _package_code, _seeding
from ._model import Model
from ._network import Network, Spec

__all__ = ["Model", "Network", "Spec", "load_model"]


def load_model(values: dict[str, Any]) -> Model:
    """Load a package, given the fields of `Spec` and the `adapter_file`."""
    spec = Spec.from_dict(values)
    file = Path(values["adapter_file"])
    if file.stem == spec.framework and Path(__file__).with_name(file.name).is_file():
        adapter = import_module(f".{spec.framework}", __name__)
    else:
        adapter = _package_code.import_file(f"{__name__}._plugin", file)
    libraries = getattr(adapter, "LIBRARIES", ())
    _environment.check_framework(spec, libraries, getattr(adapter, "INSTALL", None))
    spec.warnings += _environment.check_requirements(spec.requirements)
    _package_code.make_importable(spec.root, libraries)

    _seeding.seed_globals(spec.seed)
    network = adapter.load(spec)
    before, after = (
        _package_code.function(spec.root, reference) if reference else None
        for reference in (spec.preprocess, spec.postprocess)
    )
    # The package's own code may have brought in a framework, or changed its settings.
    if hasattr(sys.modules.get("torch"), "set_num_threads"):
        sys.modules["torch"].set_num_threads(spec.threads)
    return Model(spec, network, before, after)
