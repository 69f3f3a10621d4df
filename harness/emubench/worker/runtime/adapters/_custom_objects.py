"""Giving a saved Keras model the package's own layers, functions and globals that it refers to."""

from __future__ import annotations

import ast
import builtins
import dis
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial, update_wrapper
from pathlib import PureWindowsPath
from types import CodeType, FunctionType
from typing import Any

from ..errors import PackageFault
from . import _package_code
from ._network import Spec, replaced

_FRAMEWORKS = ("keras", "tf_keras", "tensorflow", "torch", "jax")
_KINDS = ("activations", "layers", "initializers", "regularizers", "constraints")
_NAMING_KEYS = (
    *("class_name", "registered_name", "config"),
    *("activation", "function", "initializer", "regularizer", "constraint"),
)
_UNSAID = "builtins"
"""What Keras writes for a function whose module it does not record."""


class CustomObjects:
    """What `config` takes from the package. No other module is imported: scripts may train."""

    def __init__(self, spec: Spec, config: Any, keras: Any) -> None:
        self._spec, self._keras = spec, keras
        self._references = sorted(set(_references(config)))

    def by_name(self) -> dict[str, Any]:
        """The `custom_objects` to load the file with."""
        objects = {}
        for registered, saved_in in self._references:
            name = registered.rpartition(">")[2]
            if not self._defining(name):
                continue
            shared = any(hasattr(getattr(self._keras, kind), registered) for kind in _KINDS)
            if shared and not saved_in and name.islower():
                continue  # left to `replace_activations`
            found = self._definition(name, saved_in)
            if shared and saved_in in ("", _UNSAID):
                if not (hasattr(found, "from_config") or self._is_activation(found)):
                    continue
                self._say_which(name, own=True)
            elif shared and isinstance(found, FunctionType):
                # Reading HDF5, Keras puts a plain function in the place of its own namesake too.
                found = update_wrapper(partial(found), found)
            objects[registered] = found
        return objects

    def replace_activations(self, model: Any) -> None:
        """Where a bare name may mean Keras's activation or the package's, use the package's."""
        certain = {name for name, saved_in in self._references if saved_in}
        for name, _ in self._references:
            keras_own = getattr(self._keras.activations, name, None)
            if name in certain or keras_own is None or not self._defining(name):
                continue
            found = None
            if not self._only_quoted(name):
                with suppress(Exception, SystemExit):  # Its module may be a training script.
                    found = self._definition(name, "")
            own = self._is_activation(found)
            self._say_which(name, own=own)
            for layer in model._flatten_layers() if own else ():
                for key, value in list(vars(layer).items()):
                    if value is keras_own:
                        setattr(layer, key, found)

    @contextmanager
    def lambdas_with_globals(self) -> Iterator[None]:
        """Keras saves a lambda's code alone, and would run it among globals of its own."""
        with ExitStack() as stack:
            for name, module in list(sys.modules.items()):
                if name.startswith(("keras.", "tf_keras.")) and "func_load" in vars(module):
                    load = partial(self._load_lambda, module.func_load)
                    stack.enter_context(replaced(module, "func_load", load))
            yield

    def _load_lambda(self, load: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        function = load(*arguments, **options)
        code = function.__code__
        steps = (step for part in _code_in(code) for step in dis.get_instructions(part))
        needed = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
        scope = {**function.__globals__, **self._globals_of(code, needed)}
        if lost := sorted(needed - scope.keys() - vars(builtins).keys()):
            raise PackageFault(
                f"{self._spec.weights} has a lambda that uses {', '.join(lost)}. Keras saves a "
                "lambda without its globals, and no one module of the package has this lambda "
                "with them. Add the module that built the model, or build it with `entry`."
            )
        return FunctionType(code, scope, code.co_name, function.__defaults__, function.__closure__)

    def _globals_of(self, code: CodeType, needed: set[str]) -> dict[str, Any]:
        """The needed globals of the module in which a lambda is written."""
        modules = [
            module
            for module, tree in self._trees.items()
            for part in _code_in(compile(tree, module, "exec"))
            if (part.co_name, part.co_names) == (code.co_name, code.co_names)
        ]
        file = PureWindowsPath(code.co_filename).stem  # which reads either kind of slash
        homes = {module for module in modules if module.rpartition(".")[2] == file} or set(modules)
        if len(homes) != 1:
            return {}
        home = homes.pop()
        tree = self._trees[home]
        scope: dict[str, Any] = {}
        imports = [node for node in tree.body if _imported_by(node) & needed]
        bound = {name for node in ast.walk(tree) for name in _bound_by(node)}
        unmet = needed.difference(vars(builtins), *map(_imported_by, imports))
        if unmet or needed & bound:
            scope = vars(_package_code.module(self._spec.root, home))
        else:  # The rest of the module need not run.
            exec(compile(ast.Module(list(imports), []), home, "exec"), scope)
        return {name: scope[name] for name in needed if name in scope}

    @cached_property
    def _trees(self) -> dict[str, ast.Module]:
        trees = {}
        for path in self._spec.root.rglob("*.py"):
            module = ".".join(path.relative_to(self._spec.root).with_suffix("").parts)
            with suppress(SyntaxError, ValueError):
                tree = ast.parse(path.read_bytes())
                compile(tree, module, "exec")  # which finds further errors of syntax
                trees[module.removesuffix(".__init__")] = tree
        return trees

    def _defining(self, name: str) -> set[str]:
        """The modules with a top-level class or function of this name."""
        return {
            module
            for module, tree in self._trees.items()
            for node in tree.body
            if isinstance(node, (ast.ClassDef, ast.FunctionDef)) and node.name == name
        }

    def _definition(self, name: str, saved_in: str) -> Any:
        spec, defining = self._spec, self._defining(name)
        named = {ref.partition(":")[0] for ref in (spec.preprocess, spec.postprocess) if ref}
        modules = defining & {saved_in} or defining & named or defining
        if len(modules) > 1:
            raise PackageFault(
                f"{spec.weights} uses {name}, which {' and '.join(sorted(modules))} each define. "
                "Keep one definition."
            )
        return getattr(_package_code.module(spec.root, min(modules)), name)

    def _only_quoted(self, name: str) -> bool:
        """Whether the package asks for an activation in quotes, and never uses its own."""
        source = "\n".join(map(ast.unparse, self._trees.values()))
        quoted = re.search(rf"ctivation[=(]'{name}'", source)
        return bool(quoted) and not re.search(rf"(?<!def )(?<!')\b{name}\b(?!\()", source)

    def _is_activation(self, function: Any) -> bool:
        """A namesake may be written for NumPy, or be something else altogether."""
        try:
            self._keras.layers.Lambda(function)(self._keras.Input((2,)))
        except Exception:
            return False
        return True

    def _say_which(self, name: str, *, own: bool) -> None:
        taken = "The package's" if own else "Keras's"
        self._spec.warn(
            f"{self._spec.weights} does not say whether {name} is Keras's or the package's. "
            f"{taken} was used. If that is wrong, build the model with `entry`."
        )


def _references(config: Any) -> Iterator[tuple[str, str]]:
    """The (name, module) of each class or function that may not be Keras's own."""
    if isinstance(config, list):
        for item in config:
            yield from _references(item)
    elif isinstance(config, dict):
        module = str(config["module"] or "__main__") if "module" in config else ""
        if module.partition(".")[0] not in _FRAMEWORKS:
            names = [value for key, value in config.items() if key.endswith(_NAMING_KEYS)]
            yield from ((name, module) for name in names if isinstance(name, str))
        for key, value in config.items():
            if key != "compile_config":
                yield from _references(value)


def _code_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_in(constant)


def _imported_by(node: ast.AST) -> set[str]:
    """The names that an absolute import binds."""
    if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
        return {alias.asname or alias.name.partition(".")[0] for alias in node.names}
    return set()


def _bound_by(node: ast.AST) -> set[str]:
    """The name that an assignment or a definition binds."""
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        return {node.id}
    return {node.name} if isinstance(node, (ast.ClassDef, ast.FunctionDef)) else set()
