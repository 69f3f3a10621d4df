"""Evaluation mode for PyTorch: setting it on a module, and verifying it in a saved graph."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ._network import Spec, replaced
from ._training_mode import refuse_training_mode

_Call = tuple[str, dict[str, Any]]
"""An operation's name, and its arguments by name."""

_COMPUTED = object()


@contextmanager
def watching_train() -> Iterator[set[int]]:
    """Collect the ids of the modules on which `train()` is called."""
    from torch.nn import Module

    switched: set[int] = set()
    original = Module.train

    def train(module: Any, mode: bool = True) -> Any:
        if mode:
            switched.add(id(module))
        return original(module, mode)

    with replaced(Module, "train", train):
        yield switched


def set_evaluation_mode(
    module: Any, spec: Spec, switched: Collection[int]
) -> Callable[[], None] | None:
    """Set evaluation mode, but for the dropout that a random model has switched on.

    A new module is in training mode without anyone's choice. For one of those, this returns a
    function that switches its dropout on after all.
    """
    # A frozen module has no mode.
    training = [part for part in module.modules() if getattr(part, "training", False)]
    dropout = [part for part in training if not _learns_in_training_mode(part)]
    if not getattr(module, "training", False):
        chosen = dropout if spec.may_be_random else []
    else:
        chosen = [part for part in dropout if spec.stochastic and id(part) in switched]
    module.eval()
    _switch_on(chosen)
    return partial(_switch_on, dropout) if spec.stochastic and dropout and not chosen else None


def _switch_on(parts: Iterable[Any]) -> None:
    for part in parts:
        part.training = True  # `train()` would take its children along


def _learns_in_training_mode(part: Any) -> bool:
    """Batch norm and spectral norm update their buffers on every call."""
    return any(hasattr(part, buffer) for buffer in ("running_mean", "weight_u", "_u"))


def verify_exported(program: Any, spec: Spec) -> None:
    """An exported program has no evaluation mode: it stays as it was when exported."""
    graphs = [part.graph for part in program.graph_module.modules() if hasattr(part, "graph")]
    calls = []
    for node in (node for graph in graphs for node in graph.nodes):
        if schema := getattr(node.target, "_schema", None):
            names = [argument.name for argument in schema.arguments]
            calls.append((schema.name, {**dict(zip(names, node.args)), **node.kwargs}))
    _verify(calls, spec, "export")


def verify_traced(module: Any, spec: Spec) -> None:
    """A trace holds the mode as constants. A scripted module reads it, and so passes."""
    import torch

    def value_of(given: Any) -> Any:
        return given.toIValue() if given.node().kind() == "prim::Constant" else _COMPUTED

    calls = []
    for part in _outermost_scripts(module):
        graph = part.inlined_graph
        for node in graph.nodes():
            if node.kind().startswith("aten::") and node.schema() != "(no schema)":
                names = [each.name for each in torch._C.parse_schema(node.schema()).arguments]
                calls.append((node.kind(), dict(zip(names, map(value_of, node.inputs())))))
    _verify(calls, spec, "trace")


def _outermost_scripts(module: Any) -> Iterator[Any]:
    import torch

    if isinstance(module, torch.jit.ScriptModule) and module._c._has_method("forward"):
        yield module
    else:
        for child in module.children():
            yield from _outermost_scripts(child)


def _verify(calls: Iterable[_Call], spec: Spec, verb: str) -> None:
    batch_norm, dropout = [], []
    for name, arguments in calls:
        flags = [arguments.get(key) for key in ("train", "training", "use_input_stats")]
        training = any(flag is True for flag in flags) or name.endswith("with_update")
        if "norm" in name:
            # Without running statistics, a layer uses those of its input in either mode.
            if training and arguments.get("running_mean") is not None:
                batch_norm.append(name)
            continue
        rate = arguments.get("p", arguments.get("dropout"))
        attention_rate = arguments.get("dropout_p")
        if (training and rate != 0) or (isinstance(attention_rate, float) and attention_rate > 0):
            dropout.append(name)
    remedy = f"Load the trained weights, call model.eval(), and {verb} it again"
    refuse_training_mode(spec, batch_norm=batch_norm, dropout=dropout, remedy=remedy)
