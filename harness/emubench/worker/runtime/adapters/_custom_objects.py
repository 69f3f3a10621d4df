"""Finding the package's own layers and functions that a saved Keras model refers to."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ..errors import PackageFault
from . import _package_code
from ._network import Spec


def custom_objects(spec: Spec, config: Any, keras: Any) -> dict[str, Any]:
    """Import the modules that define what `config` names, and no others: scripts may train."""
    references = set(_references(config))
    defined = _definitions(spec) if references else {}
    named = {ref.partition(":")[0] for ref in (spec.preprocess, spec.postprocess) if ref}
    objects = {}
    for registered, saved_in in references:
        name = registered.rpartition(">")[2]
        if name not in defined or (name == registered and hasattr(keras.activations, name)):
            continue
        modules = defined[name] & {saved_in} or defined[name] & named or defined[name]
        if len(modules) > 1:
            raise PackageFault(
                f"{spec.weights} uses {name}, which {' and '.join(sorted(modules))} each define. "
                "Keep one definition."
            )
        found = getattr(_package_code.module(spec.root, min(modules)), name)
        # An .h5 file does not say whose class it means, and a namesake may be no layer at all.
        if hasattr(found, "from_config") or not hasattr(keras.layers, name):
            objects[registered] = found
    return objects


def _references(config: Any) -> Iterator[tuple[str, str]]:
    """The (name, module) of each class or function that may not be Keras's own."""
    if isinstance(config, list):
        for item in config:
            yield from _references(item)
    elif isinstance(config, dict):
        module = str(config.get("module") or "")
        names = [value for key, value in config.items() if key.endswith(("activation", "function"))]
        if module.partition(".")[0] != "keras":
            names += [config.get(key) for key in ("class_name", "registered_name", "config")]
        yield from ((name, module) for name in names if isinstance(name, str))
        for key, value in config.items():
            if key != "compile_config":
                yield from _references(value)


def _definitions(spec: Spec) -> dict[str, set[str]]:
    """The modules that define each top-level class and function, found without running them."""
    defined: dict[str, set[str]] = {}
    for path in spec.root.rglob("*.py"):
        module = ".".join(path.relative_to(spec.root).with_suffix("").parts)
        with suppress(SyntaxError, ValueError):
            for node in ast.parse(path.read_bytes()).body:
                if isinstance(node, (ast.ClassDef, ast.FunctionDef)):
                    defined.setdefault(node.name, set()).add(module.removesuffix(".__init__"))
    return defined
