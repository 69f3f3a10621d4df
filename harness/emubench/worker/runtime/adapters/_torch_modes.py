"""Evaluation mode for PyTorch: setting it on a module, and verifying it in a saved graph."""

from __future__ import annotations

import copy
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from ._network import Spec, replaced
from ._torch_calls import same
from ._torch_state import parts_of, rehearsal
from ._training_mode import refuse_training_mode

_Call = tuple[str, dict[str, Any]]
"""An operation's name, and its arguments by name."""

_COMPUTED = object()
# The last would skip its dropout layers in evaluation mode.
_DROPOUT_LAYER = re.compile(
    r"\w*Dropout(\dd)?|RNN|LSTM|GRU|MultiheadAttention|TransformerEncoderLayer"
)
_DRAW = re.compile(r"rand|bernoulli|normal_?$|uniform")


@contextmanager
def watching_train() -> Iterator[set[int]]:
    """Collect the ids of the modules on which `train()` is called."""
    switched: set[int] = set()
    with _after_train(lambda part: switched.add(id(part)) if part.training else None):
        yield switched


def _after_train(react: Callable[[Any], None]) -> AbstractContextManager[None]:
    from torch.nn import Module

    original = Module.train

    def train(module: Any, mode: bool = True) -> Any:
        original(module, mode)
        react(module)
        return module

    return replaced(Module, "train", train)


def set_evaluation_mode(module: Any, spec: Spec, switched: Collection[int]) -> Dropout:
    """Set evaluation mode, but for the dropout that a random model has switched on."""
    parts = parts_of(module)
    # A frozen module has no mode.
    training = [part for part in parts if getattr(part, "training", False)]
    if not getattr(module, "training", False):
        chosen = training if spec.may_be_random else []
    else:
        chosen = [part for part in training if spec.stochastic and id(part) in switched]
    reached: set[int] = set()
    for part in parts:
        if id(part) not in reached:
            if reached and getattr(part, "training", False):
                spec.warn(
                    "The network keeps layers where its `eval()` does not reach, as in a plain "
                    "list. They were put in evaluation mode too. Keep them in an nn.ModuleList."
                )
            reached.update(map(id, part.modules()))
            try:
                part.eval()
            except NotImplementedError:
                verify_exported(part, spec)
    dropout = Dropout(module, spec, unchosen=training if spec.stochastic and not chosen else [])
    dropout.want(chosen)
    return dropout


@dataclass
class Dropout:
    """Switches on dropout, and nothing else that training mode would bring."""

    module: Any
    spec: Spec
    unchosen: list[Any] = field(default_factory=list)
    """Parts that are in training mode only because new modules are."""
    _untried: list[Any] = field(default_factory=list)
    _on: set[int] = field(default_factory=set)

    def want(self, parts: Iterable[Any]) -> None:
        """Switch on PyTorch's own dropout. The author's classes must first show what they do."""
        for part in parts:
            if _is_dropout_layer(part):
                self._switch_on([part])
            elif hasattr(part, "original_name") or not type(part).__module__.startswith("torch."):
                self._untried.append(part)

    def want_unchosen(self) -> None:
        """For a stochastic model in which nothing else is random."""
        self.want(self.unchosen)

    def kept_on(self) -> AbstractContextManager[None]:
        """Around a call, whose own `eval()` must not make all members the same."""
        if not self._on:
            return nullcontext()
        return _after_train(
            lambda part: setattr(part, "training", part.training or id(part) in self._on)
        )

    def _switch_on(self, parts: Iterable[Any]) -> None:
        for part in parts:
            self._on.add(id(part))
            _train_alone(part)

    def settle(self, call: Callable[[], Any]) -> None:
        """Give training mode to each class in which it changes nothing but dropout."""
        if not self._untried:
            return
        kinds: dict[Any, list[Any]] = {}
        for part in self._untried:
            kinds.setdefault(getattr(part, "original_name", type(part)), []).append(part)
        self._untried = []
        outputs, operations, dropouts = self._without_dropout(call, [])
        wanted = []
        for parts in kinds.values():
            name = getattr(parts[0], "original_name", type(parts[0]).__name__)
            try:
                new_outputs, new_operations, new_dropouts = self._without_dropout(call, parts)
            except Exception:  # as where training needs the targets
                new_outputs, new_operations, new_dropouts = None, Counter(), dropouts + 1
            draws = any(map(_DRAW.search, new_operations - operations))
            is_plain = not any(True for part in parts for _ in (*part.children(), *part.buffers()))
            is_meant = not self.unchosen or re.search("drop|StochasticDepth", name, re.IGNORECASE)
            if new_operations == operations and same(outputs, new_outputs):
                wanted += parts if new_dropouts > dropouts else []
            elif draws and is_plain and is_meant:  # a layer of noise
                wanted += parts
            elif draws or new_dropouts > dropouts or hasattr(parts[0], "original_name"):
                self.spec.warn(
                    f"{name} was left in evaluation mode, because training mode changes more in it "
                    "than dropout. So any F.dropout or noise that depends on its `self.training` "
                    "is off. If the ensemble needs that, use an nn.Dropout layer instead."
                )
        self._switch_on(wanted)

    def _without_dropout(
        self, call: Callable[[], Any], training: list[Any]
    ) -> tuple[Any, Counter[str], int]:
        """A call's outputs and operations, and the number of dropouts that were held back."""
        import torch

        operations: Counter[str] = Counter()
        rates = []

        class Watch(torch.overrides.TorchFunctionMode):
            def __torch_function__(
                self, function: Any, types: Any, args: Any = (), kwargs: Any = None
            ) -> Any:
                name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
                if "dropout" in name and args:
                    rates.append(kwargs.get("training", kwargs.get("train", args[-1] is True)))
                    return args[0]
                if name == "scaled_dot_product_attention":
                    rates.append(kwargs.pop("dropout_p", 0))
                operations[name] += 1
                return function(*args, **kwargs)

        def keep(part: Any) -> None:
            part.training = part.training or part in training

        with rehearsal(self.module):
            for part in training:
                _train_alone(part)
            with _after_train(keep), Watch():
                outputs = copy.deepcopy(call())
        return outputs, operations, sum(map(bool, rates))


def _train_alone(part: Any) -> None:
    if next(part.children(), None) is None:
        part.train()
    part.training = True  # `train()` would take its children along


def _is_dropout_layer(part: Any) -> bool:
    if not hasattr(part, "original_name"):
        own = [base for base in type(part).__mro__ if base.__module__.startswith("torch.")]
        return any(_DROPOUT_LAYER.fullmatch(base.__name__) for base in own)
    # What a script does cannot be watched, but its graph shows what reads the mode.
    reads = part.graph.findAllNodes("prim::GetAttr") if hasattr(part, "graph") else []
    uses = [use.user for n in reads if n.s("name") == "training" for use in n.output().uses()]
    by_call = uses and all("dropout" in f"{use.kind()}{use.inputsAt(0).type()}" for use in uses)
    is_torchs = part._c.qualified_name.startswith("__torch__.torch.")
    return bool(by_call or (is_torchs and _DROPOUT_LAYER.fullmatch(part.original_name)))


def verify_exported(module: Any, spec: Spec) -> None:
    """An exported program has no evaluation mode: it stays as it was when exported."""
    graphs = [part.graph for part in module.modules() if hasattr(part, "graph")]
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
