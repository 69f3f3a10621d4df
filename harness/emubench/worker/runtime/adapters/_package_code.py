"""Importing a package's modules without letting their names hide the libraries that run it."""

from __future__ import annotations

import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import PackageFault

_FRAMEWORKS = (
    *("numpy", "scipy", "pandas", "torch", "safetensors", "keras", "tensorflow", "h5py"),
    *("sklearn", "skops", "joblib", "onnx", "onnxruntime", "mlflow", "jax"),
)
_ALIAS = "_submission"


class _PackageFirst:
    """Prefers the package's modules to installed ones, as running a script in it would."""

    def __init__(self, root: Path, reserved: Iterable[str]) -> None:
        self._root = str(root)
        self._reserved = {*reserved, *sys.builtin_module_names}
        standard = Path(sysconfig.get_path("stdlib"))
        self._standard = [str(standard), str(standard / "lib-dynload")]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if path is not None or name in self._reserved:
            return None
        found = PathFinder.find_spec(name, [self._root])
        if found and found.origin and not PathFinder.find_spec(name, self._standard):
            return found
        return None


def make_importable(root: Path, libraries: Iterable[str]) -> None:
    """Let the package's modules import each other. The standard library and frameworks win."""
    sys.meta_path.insert(0, _PackageFirst(root, (*_FRAMEWORKS, *libraries)))
    sys.path.append(str(root))
    alias = ModuleSpec(_ALIAS, None, is_package=True)
    alias.submodule_search_locations = [str(root)]
    sys.modules[_ALIAS] = module_from_spec(alias)


def module(root: Path, name: str) -> ModuleType:
    """The package's module of this name, even if a library has the name too."""
    top = name.partition(".")[0]
    try:
        found = find_spec(top)
    except ValueError:
        found = None
    places = [found.origin or "", *(found.submodule_search_locations or ())] if found else []
    # The plain name is the one that pickles and sibling modules use.
    own = any(Path(place).parent == root for place in places)
    return import_module(name if own else f"{_ALIAS}.{name}")


def function(root: Path, reference: str) -> Callable[..., Any]:
    """The package's function that `module:function` names."""
    name, _, attributes = reference.partition(":")
    found: Any = module(root, name)
    for attribute in attributes.split("."):
        if not callable(getattr(found, attribute, None)) and attribute == attributes.split(".")[-1]:
            offered = [
                key for key, value in vars(found).items() if callable(value) and key[0] != "_"
            ]
            raise PackageFault(
                f"The manifest names {reference}, but {name} has no function '{attributes}'. "
                f"It has: {', '.join(offered[:20]) or 'none'}."
            )
        found = getattr(found, attribute)
    return found


def import_file(name: str, path: Path) -> ModuleType:
    """Run a file as the module `name`."""
    spec = spec_from_file_location(name, path)
    assert spec and spec.loader
    sys.modules[name] = loaded = module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded


def raised_in(root: Path, error: BaseException) -> bool:
    """Whether the package's own code led to the error, so that its traceback is of use."""
    frames = traceback.extract_tb(error.__traceback__)
    return any(root in Path(frame.filename).parents for frame in frames)
