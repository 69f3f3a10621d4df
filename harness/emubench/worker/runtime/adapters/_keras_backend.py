"""Which backend a Keras model was written for. A .keras file does not say."""

from __future__ import annotations

import ast
import re
import zipfile
from contextlib import suppress
from importlib.util import find_spec

from ._network import Spec

BACKENDS = ("tensorflow", "torch", "jax")

_SETTING = re.compile(r"""^[^#\n]*KERAS_BACKEND["']\s*[\],]\s*=?\s*["'](\w+)""", re.MULTILINE)
_WRAPPERS = {"TorchModuleWrapper": "torch", "JaxLayer": "jax", "FlaxLayer": "jax"}


def choose(spec: Spec) -> str:
    """The manifest's backend, or else the first installed one that the package points at."""
    if spec.backend:
        return spec.backend
    texts = [path.read_text("utf-8-sig", "replace") for path in sorted(spec.root.rglob("*.py"))]
    settings = {name for text in texts for name in _SETTING.findall(text)}
    imports = [_imported(text) for text in texts]
    beside_keras = {name for names in imports if "keras" in names for name in names}
    if any("tensorflow" in names for names in imports):
        beside_keras = {"tensorflow"}
    for evidence in (_wrapped_libraries(spec), settings, beside_keras, BACKENDS):
        for backend in BACKENDS:
            if backend in evidence and find_spec(backend):
                return backend
    return BACKENDS[0]


def _imported(source: str) -> set[str]:
    """The top-level names of the modules that a file imports."""
    modules = []
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                modules += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.append(str(node.module))
    return {module.partition(".")[0] for module in modules}


def _wrapped_libraries(spec: Spec) -> set[str]:
    """The libraries whose own modules the saved model has as layers."""
    with suppress(OSError, KeyError, zipfile.BadZipFile):
        config = zipfile.Path(spec.weights_path, "config.json").read_bytes()
        return {name for layer, name in _WRAPPERS.items() if f'"{layer}"'.encode() in config}
    return set()
