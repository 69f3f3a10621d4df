"""Saving a live model, with the code of its author that it needs, for another process."""

import io
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import packages_distributions
from pathlib import Path
from tempfile import TemporaryDirectory
from types import FunctionType, ModuleType
from typing import IO, Any

import cloudpickle

from .runtime.adapters._network import replaced
from .runtime.adapters._reachable import is_own_module

_OUR_PACKAGES = ("emubench", "emubench_baselines")
_FOR_TRAINING = ("loss", "optimizer")


def dump(value: object, file: IO[bytes]) -> list[str]:
    """Pickle `value`, and return the distributions that loading it needs.

    Classes and functions from a notebook, a script or a module that is not installed go in by
    value, with the globals that they use.
    """
    with _own_modules_by_value():
        pickler = _Pickler(file)
        pickler.dump(value)
    provided_by = packages_distributions()
    libraries = {"cloudpickle", *pickler.libraries} - sys.stdlib_module_names
    # Several distributions may share a top-level name, such as `google`. Any one would be a guess.
    providers = (set(provided_by.get(library, ())) for library in libraries)
    return sorted({names.pop() for names in providers if len(names) == 1})


class _Pickler(cloudpickle.Pickler):
    """Saves the frameworks' objects so that they load without a GPU or registered classes."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.libraries: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        self._note_library(value)
        torch, keras = sys.modules.get("torch"), sys.modules.get("keras")
        if keras and isinstance(value, keras.Model):
            return _reduce_keras_model(value)
        if torch and isinstance(value, torch.jit.ScriptModule):
            return _reduce_script(value)
        if torch and type(value) is torch.Tensor and (value.grad_fn or value.device.type != "cpu"):
            return value.detach().cpu().__reduce_ex__(cloudpickle.DEFAULT_PROTOCOL)
        return super().reducer_override(value)

    def _note_library(self, value: Any) -> None:
        if isinstance(value, ModuleType):
            module = value.__name__
        else:
            module = (value if isinstance(value, type | FunctionType) else type(value)).__module__
        library = str(module).partition(".")[0]
        # Our own functions below travel by value, and need no emubench.
        if module != __name__ and (library in _OUR_PACKAGES or not is_own_module(module)):
            self.libraries.add(library)


@contextmanager
def _own_modules_by_value() -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            is_ours = name.partition(".")[0] in _OUR_PACKAGES
            if is_ours or name in already or type(module) is not ModuleType:
                continue
            if module.__name__ == name and is_own_module(name):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _reduce_script(module: Any) -> tuple[Any, ...]:
    import torch

    def rebuild(data: bytes) -> Any:  # Being nested, it is pickled by value.
        return torch.jit.load(io.BytesIO(data), map_location="cpu")

    torch.jit.save(module, buffer := io.BytesIO())
    return rebuild, (buffer.getvalue(),)


def _reduce_keras_model(model: Any) -> tuple[Any, ...]:
    """Keras's own file, beside the classes and functions that it only names."""
    import keras

    def rebuild(data: bytes, objects: dict[str, Any]) -> Any:
        with TemporaryDirectory() as folder:
            (path := Path(folder, "model.keras")).write_bytes(data)
            return keras.saving.load_model(path, objects, compile=False, safe_mode=False)

    objects: dict[str, Any] = {}
    with ExitStack() as stack:
        for part in _own_definitions(model):
            if part.__name__ == "<lambda>":
                # Keras would save a lambda's code without the globals that it uses.
                stack.enter_context(replaced(part, "__name__", f"lambda_{len(objects)}"))
            objects[part.__name__] = objects[keras.saving.get_registered_name(part)] = part
        path = Path(stack.enter_context(TemporaryDirectory()), "model.keras")
        with replaced(model, "compiled", False):  # The loss and the metrics are not needed.
            model.save(path)
        return rebuild, (path.read_bytes(), objects)


def _own_definitions(model: Any) -> list[Any]:
    """The author's own classes among a model's layers, and own functions among their settings."""
    found: list[Any] = []
    for layer in (*model._flatten_layers(), *getattr(model, "operations", ())):
        for name, setting in [("", layer), *vars(layer).items()]:
            if name.startswith("_") or name in _FOR_TRAINING:
                continue
            if isinstance(setting, FunctionType):
                found.append(setting)
            elif hasattr(setting, "get_config"):
                found.append(type(setting))
    return [part for part in dict.fromkeys(found) if is_own_module(part.__module__)]
