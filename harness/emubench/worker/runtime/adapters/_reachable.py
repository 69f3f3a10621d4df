"""Walking from a model to the objects that it can use, in an order that is the same every time."""

from __future__ import annotations

import functools
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

_INSTALLED = {"site-packages", "dist-packages"}
_PLAIN = (str, bytes, int, float, bool, type(None))


def reachable(roots: Iterable[Any], stop_at: Callable[[Any], bool] | None = None) -> Iterator[Any]:
    """Each object behind attributes, containers, closures and the globals that own code names."""
    seen: dict[int, Any] = {}  # Holding an object keeps its id from being used again.
    pending = list(roots)[::-1]
    while pending:
        value = pending.pop()
        if type(value) not in _PLAIN and id(value) not in seen:
            seen[id(value)] = value
            yield value
            if not (stop_at and stop_at(value)):
                pending += _children(value)[::-1]


def is_a(value: Any, *kinds: str) -> bool:
    """Like `isinstance`, for classes given as "library.Class", so that none has to be imported."""
    return not _kinds(type(value)).isdisjoint(kinds)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=1024)
def _kinds(kind: type) -> set[str]:
    libraries = (str(base.__module__).partition(".")[0] for base in kind.__mro__)
    names = zip(libraries, kind.__mro__)
    return {f"{library.removeprefix('tf_')}.{base.__name__}" for library, base in names}


def is_own_module(name: object) -> bool:
    """Whether a module is its author's own code, and not Python's or an installed library's."""
    if name == "__main__":
        return True
    module = sys.modules.get(name) if isinstance(name, str) else None
    if module is None:
        return True  # defined by exec, or unpickled by value
    file = _attributes(module).get("__file__")
    return isinstance(file, str) and _is_own_file(file)


@functools.cache
def _is_own_file(file: str) -> bool:
    path = Path(file)
    standard = Path(sysconfig.get_path("stdlib")) in path.parents
    return path.suffix == ".py" and not standard and _INSTALLED.isdisjoint(path.parts)


def _children(value: Any) -> list[Any]:
    # `type` and not `isinstance`, which would wake lazy modules and proxies.
    kind = type(value)
    if issubclass(kind, ModuleType):
        return []
    if issubclass(kind, type):
        own = [base for base in value.__mro__ if is_own_module(base.__module__)]
        return [item for base in own for _, item in sorted(vars(base).items(), key=_by_name)]
    if kind is FunctionType:
        return _used_by(value)
    if kind is MethodType:
        return [value.__self__, value.__func__]
    if kind in (staticmethod, classmethod):
        return [value.__func__]
    if kind is functools.partial:
        return [value.func, value.args, value.keywords]
    items: list[Any] = []
    if issubclass(kind, dict):
        items = list(dict.values(value))
    elif issubclass(kind, (list, tuple)):
        items = list(value)
    return [*items, *_attributes(value).values(), *_slots(value), kind]


def _by_name(item: tuple[Any, Any]) -> str:
    return str(item[0])


def _attributes(value: Any) -> dict[str, Any]:
    try:
        return dict(object.__getattribute__(value, "__dict__"))
    except Exception:  # It has none, or is a proxy for something that is not there.
        return {}


def _slots(value: Any) -> list[Any]:
    kind = type(value)
    names = getattr(kind, "__slots__", ())
    if not names or not is_own_module(kind.__module__):
        return []
    return [getattr(value, name, None) for name in names]


def _used_by(function: FunctionType) -> list[Any]:
    used = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            used.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    if not is_own_module(function.__module__):
        return used
    names = _names(function.__code__)
    scopes = [function.__globals__]
    for scope in scopes:  # which grows by each own module that is named, as in `noise.RNG`
        for value in (scope[name] for name in names if name in scope):
            used.append(value)
            own = type(value) is ModuleType and is_own_module(value.__name__)
            if own and not any(vars(value) is known for known in scopes):
                scopes.append(vars(value))
    return used


def _names(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for part in inner for name in _names(part))]
