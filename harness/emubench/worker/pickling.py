"""Saving a live model, with the code of its author that it needs, for another process.

That process has no emubench. So a function of ours that runs there is a lambda or is nested, which
makes it travel by value, and names nothing else in this module.
"""

import errno
import functools
import gc
import inspect
import io
import linecache
import re
import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from importlib.metadata import packages_distributions
from pathlib import Path
from tempfile import TemporaryDirectory
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import IO, Any

import cloudpickle
import numpy as np

from emubench.errors import SubmissionError

from .runtime.adapters._network import replaced
from .runtime.adapters._reachable import is_own_module

_OUR_PACKAGES = ("emubench", "emubench_baselines")
_FOR_TRAINING = ("loss", "optimizer")
_MADE_BY_KERAS_FIT = (
    *("history", "loss", "optimizer", "_compile_config", "_compile_loss", "_compile_metrics"),
    *("train_function", "test_function", "predict_function", "_eval_epoch_iterator"),
)
_CACHED = type(functools.cache(len))

_Recipe = tuple[Any, ...]
"""What `__reduce__` returns: a function that makes the object again, its arguments, and so on."""


def dump(parts: dict[str, Any], file: IO[bytes], *, keras_files: bool = True) -> list[str]:
    """Pickle `parts`, and return the distributions that loading it needs.

    Classes and functions from a notebook, a script or a module that is not installed go in by
    value, with the globals that they use.

    Args:
        parts: The objects, under the names by which an error should call them.
        file: Where the pickle goes.
        keras_files: Whether a Keras model goes in Keras's own format, which other versions can
            read, but which holds only what `get_config` returns. Otherwise all its attributes go.

    Raises:
        SubmissionError: If an object cannot be pickled. The message says which, and where it is.
        OSError: If the disk is full.
    """
    pickler = _Pickler(file, keras_files)
    # The settings come last, when it is known which libraries the parts use.
    whole = _Deferred(lambda: (lambda first, _: first, (parts, _Deferred(pickler.settings))))
    try:
        with _own_modules_by_value():
            pickler.dump(whole)
    except Exception as cause:
        if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise SubmissionError(_refusal(parts, pickler.latest, cause), code="package") from cause
    provided_by = packages_distributions()
    libraries = {"cloudpickle", *pickler.libraries} - sys.stdlib_module_names
    # Several distributions may share a top-level name, such as `google`. Any one would be a guess.
    providers = (set(provided_by.get(library, ())) for library in libraries)
    return sorted({names.pop() for names in providers if len(names) == 1})


class _Deferred:
    """Pickled by a recipe that is made only when its turn comes."""

    def __init__(self, recipe: Callable[[], _Recipe]) -> None:
        self._recipe = recipe

    def __reduce__(self) -> _Recipe:
        return self._recipe()


class _Pickler(cloudpickle.Pickler):
    """Saves objects so that they load without a GPU, a compiler or the author's modules."""

    def __init__(self, file: IO[bytes], keras_files: bool) -> None:
        super().__init__(file)
        self.libraries: set[str] = set()
        self.latest: Any = None
        """The object that is being pickled, and so the one at fault if that fails."""
        self._keras_files = keras_files
        self._own_functions: list[FunctionType] = []
        self._needs_source = False

    def reducer_override(self, value: Any) -> Any:
        self.latest = value
        self._note_library(value)
        if type(value) is FunctionType and _is_own(value.__globals__.get("__name__")):
            self._own_functions.append(value)
        if _is_a(value, "tensorflow.python.eager.def_function", "Function"):
            self._needs_source = True
            return _tensorflow_recipe(value)
        return (
            _keras_recipe(value, self._keras_files)
            or _torch_recipe(value)
            or _python_recipe(value)
            or super().reducer_override(value)
        )

    def settings(self) -> _Recipe:
        """Sets up the other process like this one, where that changes what a model computes."""
        calls: list[Callable[[], object]] = []
        if "torch" in self.libraries:
            torch = sys.modules["torch"]
            calls.append(functools.partial(torch.set_default_dtype, torch.get_default_dtype()))
        if "sklearn" in self.libraries:
            sklearn = sys.modules["sklearn"]
            if (output := sklearn.get_config().get("transform_output", "default")) != "default":
                calls.append(functools.partial(sklearn.set_config, transform_output=output))
        if self._needs_source:  # tf.function reads it to translate `if` and `for`.
            calls += _with_source(self._own_functions)
        return lambda calls: [call() for call in calls], (calls,)

    def _note_library(self, value: Any) -> None:
        if isinstance(value, ModuleType):
            module = value.__name__
        else:
            module = (value if isinstance(value, type | FunctionType) else type(value)).__module__
        # Our own functions here travel by value, and need no emubench.
        if module != __name__ and not _is_own(module):
            self.libraries.add(str(module).partition(".")[0])


def _is_own(module: object) -> bool:
    """Whether a module is the author's. Ours are not, even if they are run from a checkout."""
    return str(module).partition(".")[0] not in _OUR_PACKAGES and is_own_module(module)


@contextmanager
def _own_modules_by_value() -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name in already or type(module) is not ModuleType:
                continue
            if module.__name__ == name and _is_own(name):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _is_a(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing the library."""
    return issubclass(type(value), getattr(sys.modules.get(module), name, ()))


def _is_importable(value: Any) -> bool:
    """Whether another process finds this very object in a library, under its name."""
    module = getattr(value, "__module__", None)
    found: Any = sys.modules.get(str(module))
    for name in getattr(value, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is value and not _is_own(module)


def _as(other: Any) -> _Recipe:
    return lambda other: other, (other,)


def _by_attributes(value: Any, **changed: Any) -> _Recipe:
    """The object as it stands, whatever its class says about pickling."""
    return _filled(lambda kind: object.__new__(kind), (type(value),), vars(value) | changed)


def _filled(make: Any, arguments: Any, state: Any, items: Any = None, pairs: Any = None) -> _Recipe:
    """A recipe that sets the attributes without asking the empty object how."""

    def fill(empty: Any, attributes: dict[str, Any]) -> None:
        vars(empty).update(attributes)

    return make, arguments, state, items, pairs, fill


def _python_recipe(value: Any) -> _Recipe | None:
    """For what the usual decorators make, which pickle would only name, or would refuse."""
    kind = type(value)
    if kind is _CACHED and not _is_importable(value):
        options = value.cache_parameters()
        return (
            lambda inner: functools.lru_cache(**options)(inner),
            (value.__wrapped__,),
            vars(value),
        )
    if kind is functools.cached_property:
        return kind, (value.func,), {"attrname": value.attrname}
    if kind is np.ufunc and value.__name__.endswith(" (vectorized)"):
        function = next(filter(callable, gc.get_referents(value)))  # It has no attribute for it.
        return np.frompyfunc, (function, value.nin, value.nout)
    if kind in (weakref.WeakKeyDictionary, weakref.WeakValueDictionary):
        return kind, (), None, None, iter(list(value.items()))
    if kind is weakref.ref:  # Whatever keeps its target alive here may stay behind.
        return lambda target: lambda: target, (value(),)
    if issubclass(kind, ModuleType) and kind is not ModuleType:  # such as torch.backends.cudnn
        return import_module, (value.__name__,)
    if kind is FunctionType or issubclass(kind, type | ModuleType) or not kind.__dictoffset__:
        return None
    only_named = "__qualname__" in vars(value) and not _is_importable(value)
    # A wrapper that passes attributes on would be asked for `__setstate__` while it is empty.
    passes_on = hasattr(kind, "__getattr__") and not hasattr(kind, "__setstate__")
    if (only_named or passes_on) and kind not in _Pickler.dispatch_table:
        usual = value.__reduce_ex__(cloudpickle.DEFAULT_PROTOCOL)
        if isinstance(usual, str):
            return _by_attributes(value) if only_named else None
        if passes_on and len(usual) == 5 and isinstance(usual[2], dict):
            return _filled(*usual)
    return None


def _torch_recipe(value: Any) -> _Recipe | None:
    if not (torch := sys.modules.get("torch")):
        return None
    kind = type(value)
    if kind is torch.Tensor and (value.grad_fn or value.device.type != "cpu"):
        return _as(value.detach().cpu())
    if issubclass(kind, torch.jit.ScriptModule | torch.jit.ScriptFunction):
        torch.jit.save(value, buffer := io.BytesIO())
        load = functools.partial(torch.jit.load, map_location="cpu")
        return load, (io.BytesIO(buffer.getvalue()),)
    # What torch.compile returns would need a compiler wherever the package runs.
    if dynamo := sys.modules.get("torch._dynamo.eval_frame"):
        if issubclass(kind, dynamo.OptimizedModule):
            return _as(value._orig_mod)
        inner = dynamo.innermost_fn(value) if kind is FunctionType else value
        if inner is not value and not _is_importable(value):
            return _as(inner)
    if kind is torch.nn.DataParallel:
        return _by_attributes(value, device_ids=[])
    if kind is torch.nn.parallel.DistributedDataParallel:
        return _as(value.module)
    if issubclass(kind, torch.nn.Module) and torch.nn.utils.parametrize.is_parametrized(value):
        return _by_attributes(value)  # PyTorch refuses, as plain pickle cannot save its class.
    return None


def _tensorflow_recipe(traced: Any) -> _Recipe:
    """A `tf.function`, without the graphs that it has traced."""
    function = traced.python_function
    method: Any = getattr(function, "__wrapped__", None)
    if hasattr(getattr(method, "__self__", None), "weakrefself_target__"):  # bound by TensorFlow
        function = MethodType(method.__func__, method.__self__.target)
    options = {
        name: getattr(traced, f"_{name}")
        for name in ("autograph", "jit_compile", "reduce_retracing")
    }
    options["input_signature"] = traced.input_signature
    return functools.partial(sys.modules["tensorflow"].function, **options), (function,)


def _with_source(functions: list[FunctionType]) -> Iterator[Callable[[], None]]:
    """Calls that let `inspect` find these functions' lines, without the rest of their files."""

    def attach(function: FunctionType, name: str, lines: list[str]) -> None:
        linecache.cache[name] = (0, None, lines, name)
        function.__code__ = function.__code__.replace(co_filename=name)

    for index, function in enumerate(functions):
        with suppress(OSError):  # It was made by `exec`.
            lines, first = inspect.getsourcelines(function.__code__)
            lines = ["\n"] * (first - 1) + lines
            yield functools.partial(attach, function, f"<packaged function {index}>", lines)


def _keras_recipe(value: Any, as_file: bool) -> _Recipe | None:
    if as_file:
        return _keras_file_recipe(value) if _is_a(value, "keras", "Model") else None
    if _is_a(value, "keras.src.saving.keras_saveable", "KerasSaveable"):
        if not _is_a(value, "keras", "Model"):
            return _by_attributes(value)
        dropped = dict.fromkeys(vars(value).keys() & _MADE_BY_KERAS_FIT)
        return _by_attributes(value, **dropped, compiled=False)
    if type(value).__module__ == "keras.src.utils.tracking":
        for plain in (list, dict, set):  # These subclasses cannot be filled before they are built.
            if isinstance(value, plain):
                return _as(plain(value))
    return None


def _keras_file_recipe(model: Any) -> _Recipe:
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


def _refusal(parts: dict[str, Any], culprit: Any, cause: Exception) -> str:
    kind = type(culprit)
    name = f"{kind.__module__}.{kind.__qualname__}".removeprefix("builtins.")
    place = _place(parts, culprit)
    return (
        f"The model cannot be saved: {type(cause).__name__}: {cause}\nThe object that cannot be "
        f"pickled is of type {name}{place and f', and is {place}'}. Remove it, or create it inside "
        "the function that uses it. Or write the package yourself, starting from `emubench new`."
    )


def _place(parts: dict[str, Any], wanted: Any) -> str:
    """The shortest way to an object, as its author would write it. Empty if there is none."""
    pending = deque((part, name, "") for name, part in parts.items())
    seen: dict[int, Any] = {}
    while pending:
        value, path, scope = pending.popleft()
        if value is wanted:
            path = re.sub(r"\._modules\['(\w+)'\]", r".\1", path)
            return f"at `{path}`{scope}"
        if id(value) in seen or type(value) in (str, int, float):
            continue
        seen[id(value)] = value
        if type(value) is not FunctionType:
            pending += ((part, path + step, scope) for step, part in _contents(value))
        elif not _is_importable(value):
            # A variable in a library's decorator means nothing without the way there.
            own = _is_own(value.__globals__.get("__name__"))
            start, user = (
                ("", f", which `{value.__qualname__}` uses") if own else (f"{path} > ", scope)
            )
            pending += ((part, start + name, user) for name, part in _variables(value).items())
            pending += ((part, f"{path}.{name}", scope) for name, part in vars(value).items())
    return ""


def _variables(function: FunctionType) -> dict[str, Any]:
    """A function's globals, closure and defaults, by name."""
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    code, scope = codes[0], function.__globals__
    found = {name: scope[name] for each in codes for name in each.co_names if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        found[name] = cell
    arguments = code.co_varnames[: code.co_argcount]
    found.update(zip(reversed(arguments), reversed(function.__defaults__ or ()), strict=False))
    return found | (function.__kwdefaults__ or {})


def _contents(value: Any) -> Iterator[tuple[str, Any]]:
    """What an object holds, each with the text that selects it, if there is one."""
    kind = type(value)
    if issubclass(kind, type) and _is_importable(value):
        return
    if issubclass(kind, ModuleType) and not _is_own(value.__name__):
        return
    if issubclass(kind, dict):
        yield from ((f"[{key!r}]", item) for key, item in dict.items(value))
    elif issubclass(kind, list | tuple):
        yield from ((f"[{index}]", item) for index, item in enumerate(value))
    with suppress(AttributeError):
        attributes = object.__getattribute__(value, "__dict__")
        yield from ((f".{name}", item) for name, item in attributes.items())
    yield from (("", item) for item in gc.get_referents(value))
