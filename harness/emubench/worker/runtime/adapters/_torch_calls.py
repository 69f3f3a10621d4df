"""How a PyTorch module is called: by which method, with which arguments, in which precision."""

from __future__ import annotations

import copy
import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from . import _defaults
from ._network import Network, Spec, arrays_in, as_array, map_arrays, narrowed
from ._torch_state import held, rehearsal

_LIGHTNING_STEPS = ("on_before_batch_transfer", "on_after_batch_transfer", "predict_step")
_LIGHTNING_HOOKS = ("on_predict_model_eval", "on_predict_start", "on_predict_epoch_start")


@dataclass(frozen=True)
class Call:
    """One way to get from what `preprocess` returns to the module's outputs, as NumPy."""

    method: str
    function: Callable[[Any], Any]
    device: str | None
    """Where its tensors go. None for a method that takes NumPy."""
    prepare: Callable[[Any], Any] = lambda features: features
    precision: Any = None

    def __call__(self, features: Any) -> Any:
        import torch

        with torch.no_grad():
            given = self.prepare(features)
            outputs = self.function(map_arrays(self._tensor, given) if self.device else given)
            if self.device == "cuda":
                torch.cuda.synchronize()
            return map_arrays(_to_host, outputs)

    def _tensor(self, value: Any) -> Any:
        tensor = _as_tensor(value)
        return tensor.to(self.device, self.precision if tensor.is_floating_point() else None)


@dataclass
class _Trial:
    """What a call did to the first batch."""

    call: Call
    outputs: Any
    repeats: int
    """How often it called its busiest layer."""
    draws: bool
    builds_on_forward: bool
    """Whether it came by the outputs of `forward`, and so left the inputs as they were."""


class Methods:
    """A module's `forward`, and its own `predict` and `predict_step` if it has them."""

    def __init__(self, module: Any, spec: Spec) -> None:
        import torch

        self._module, self._spec = module, spec
        layers = list(_behind_wrappers(module))
        self._owner = next((part for part in layers if not _is_torchs_wrapper(part)), module)
        # These two would look for other devices, or wait for other processes.
        parallel = (torch.nn.DataParallel, torch.nn.parallel.DistributedDataParallel)
        called = next((part for part in layers if type(part) not in parallel), module)
        required, optional = _arguments(self._owner.forward)
        inner = _arguments(layers[-1].forward)
        # The author's own wrapper may rearrange its arguments, so only the task's names count.
        if _are_inputs(inner[0], spec):
            required, optional = inner
        self._names = _input_names(required, optional, spec)
        self._forward = Call("forward", partial(_apply, called, required), spec.device)
        predict = getattr(self._owner, "predict", None)
        is_method = callable(predict) and not isinstance(predict, torch.nn.Module)
        self._own = ["predict"] * is_method
        if hasattr(self._owner, "predict_step") and _overridden(self._owner, _LIGHTNING_STEPS):
            self._own.append("predict_step")
        if hooks := _overridden(self._owner, _LIGHTNING_HOOKS):
            spec.warn(
                f"The module's `{hooks[0]}` was not called, as there is no Trainer. If it changes "
                "the predictions, call it yourself when you build the model."
            )
        # Each method may want the task's inputs in another form.
        self._gets_inputs = bool(self._own) and spec.framework == "torch" and not spec.preprocess
        self.input_names = list(spec.inputs) if self._gets_inputs else self._names
        if self._gets_inputs:
            self._forward = replace(self._forward, prepare=partial(_arranged, self._names, spec))

    def choose(self, features: Any) -> Call:
        """Try the ways on one batch if there are several, and say which was taken."""
        calls = self._in_each_precision(self._forward, features)
        call = self._compare(calls, features) if self._own or calls[1:] else calls[0]
        if call.device and call.precision is not None:
            sizes = [tensor.element_size() for tensor in _floats(features)]
            if call.precision.itemsize < min(4, max(sizes, default=0)):
                self._spec.warn(narrowed(str(call.precision).replace("torch.", "")))
        return call

    def _compare(self, calls: list[Call], features: Any) -> Call:
        plain, errors = self._first_to_run(calls, features, None)
        if plain is None and not self._own:
            raise _most_telling(errors)
        ways = [
            way for call in self._own_calls() for way in self._in_each_precision(call, features)
        ]
        own, own_errors = self._first_to_run(ways, features, plain)
        if own is None:
            if plain is None and isinstance(errors[0], NotImplementedError):  # no `forward`
                raise _most_telling(own_errors)
            if plain is None:
                raise _most_telling(errors) from _most_telling(own_errors)
            if self._own:
                causes = dict.fromkeys(f"{type(e).__name__}: {e}"[:100] for e in own_errors)
                self._spec.warn(
                    f"`forward` was scored, because the module's `{'` and `'.join(self._own)}` "
                    f"gave no targets for these inputs ({'; '.join(list(causes)[:3])}). If "
                    "`forward` alone is not the whole model, add `preprocess` and `postprocess`."
                )
            return plain.call
        if plain is None:
            return own.call
        reason = self._reason_for_forward(plain, own)
        if same(plain.outputs, own.outputs):
            # Later batches may differ, as where `predict` clips what is negative.
            return plain.call if reason else own.call
        method = f"the module's `{own.call.method}`"
        if reason:
            self._spec.warn(
                f"`forward` was scored, and not {method}, which gives other values: {reason}. To "
                "score that method, give a function that calls it, as a plain Python model."
            )
            return plain.call
        self._spec.warn(
            f"The score is that of {method}. Its `forward` gives other values. To score those, "
            "rename the method."
        )
        return own.call

    def _reason_for_forward(self, plain: _Trial, own: _Trial) -> str | None:
        spec = self._spec
        if spec.framework != "torch":
            return "MLflow calls `forward`"
        if spec.postprocess:
            return "it may repeat what `postprocess` does"
        if spec.preprocess and not own.builds_on_forward:
            return "it may repeat what `preprocess` does"
        has_members = spec.may_be_random and _size(plain.outputs) > _size(own.outputs)
        averages = spec.stochastic and (own.repeats > plain.repeats or plain.draws > own.draws)
        if (has_members or averages) and self._fits(plain.outputs):
            return "it seems to sum up the members of an ensemble"
        return None

    def _own_calls(self) -> Iterator[Call]:
        spec, owner = self._spec, self._owner
        devices: list[str | None]
        for method in self._own:
            required, optional = _arguments(getattr(owner, method))
            if method == "predict_step":
                functions = [partial(_lightning_step, owner, form) for form in _BATCH_FORMS]
                names, devices = self._names if len(self._names) < 2 else [], [spec.device]
                whole = functions[-1]
            else:
                functions = [partial(_apply, owner.predict, required)]
                names = (
                    _input_names(required, optional, spec) if required or optional else self._names
                )
                devices, whole = [spec.device, None], owner.predict
            prepare: Callable[[Any], Any] = self._forward.prepare
            if self._gets_inputs:
                prepare = partial(_arranged, names, spec)
                if method == "predict_step" or not (names and _are_inputs(names, spec)):
                    yield from (Call(method, whole, device) for device in devices[::-1])
            for function in functions:
                yield from (Call(method, function, device, prepare) for device in devices)

    def _in_each_precision(self, call: Call, features: Any) -> list[Call]:
        """A module's one precision if that is float32 or more. Anything below comes last."""
        import torch

        if call.device is None:
            return [call]
        registered = (*self._module.parameters(), *self._module.buffers())
        own = {tensor.dtype for tensor in registered if tensor.is_floating_point()}
        kept = [value for value in held([self._module]) if isinstance(value, torch.Tensor)]
        every = {torch.float32, *(tensor.dtype for tensor in kept if tensor.is_floating_point())}
        first = own.pop() if own in ({torch.float32}, {torch.float64}) else None
        if first is None and len(given := {tensor.dtype for tensor in _floats(features)}) == 1:
            first = given.pop()
        others = sorted(every - {first}, key=lambda dtype: (-dtype.itemsize, str(dtype)))
        return [replace(call, precision=precision) for precision in (first, *others)]

    def _first_to_run(
        self, calls: list[Call], features: Any, plain: _Trial | None
    ) -> tuple[_Trial | None, list[Exception]]:
        errors: list[Exception] = []
        for call in calls:
            try:
                trial = self._try(call, features, plain)
                if call.method != "forward" and not self._fits(trial.outputs):
                    raise ValueError(
                        f"it returned the shapes {map_arrays(np.shape, trial.outputs)}"
                    )
                return trial, errors
            except Exception as error:
                errors.append(error)
        return None, errors

    def _try(self, call: Call, features: Any, plain: _Trial | None) -> _Trial:
        import torch

        called: Counter[int] = Counter()
        alike = []

        def note(part: Any, _: Any, outputs: Any) -> None:
            called[id(part)] += 1
            with suppress(TypeError, ValueError):  # not every layer's outputs can be arrays
                alike.append(plain and same(plain.outputs, map_arrays(_to_host, outputs)))

        watch = torch.nn.modules.module.register_module_forward_hook
        with rehearsal(self._module), watch(note) if self._own else nullcontext():
            before = torch.get_rng_state()
            outputs = copy.deepcopy(call(copy.deepcopy(features)))
            draws = not torch.equal(before, torch.get_rng_state())
        return _Trial(call, outputs, max(called.values(), default=1), draws, any(alike))

    def _fits(self, outputs: Any) -> bool:
        """Whether the targets can be had from these outputs. Of `postprocess`, we cannot know."""
        if self._spec.postprocess:
            return True
        try:
            named = _defaults.postprocess(self._spec, Network(self._forward))(outputs, {})
        except Exception:
            return False
        targets = self._spec.targets
        return set(targets) <= {self._spec.variable(name, targets) for name in named}


# A data loader gives a list of the inputs, perhaps with the targets after them, or one tensor.
_BATCH_FORMS: tuple[Callable[[Any], Any], ...] = (
    lambda given: _as_list(given),
    lambda given: [*_as_list(given), None],
    lambda given: given,
)


def _as_list(given: Any) -> list[Any]:
    if isinstance(given, dict) and len(given) == 1:
        return list(given.values())
    return list(given) if isinstance(given, tuple) else [given]


def _lightning_step(module: Any, form: Callable[[Any], Any], given: Any) -> Any:
    batch = form(given)
    for hook in _overridden(module, _LIGHTNING_STEPS[:-1]):
        batch = getattr(module, hook)(batch, 0)
    indices = [0] * (len(_arguments(module.predict_step)[0]) - 1)
    return module.predict_step(batch, *indices)


def _overridden(module: Any, names: tuple[str, ...]) -> list[str]:
    """Those of these methods that a module has, other than from Lightning itself."""
    homes = {n: inspect.getmodule(getattr(module, n)) for n in names if hasattr(module, n)}
    lightning = ("lightning.", "pytorch_lightning.")
    return [n for n in homes if not getattr(homes[n], "__name__", "").startswith(lightning)]


def _arranged(names: list[str], spec: Spec, inputs: Mapping[str, Any]) -> Any:
    return _defaults.preprocess(spec, Network(np.asarray, input_names=names))(inputs)


def _apply(function: Any, required: list[str], given: Any) -> Any:
    if isinstance(given, tuple):
        return function(*given)
    if not isinstance(given, dict) or (len(required) == 1 and required[0] not in given):
        return function(given)
    if set(given) == set(required):
        # An exported program insists on the positional call that it was traced with.
        return function(*(given[name] for name in required))
    return function(**given)


def _most_telling(errors: list[Exception]) -> Exception:
    """An error about types may only be due to a precision that was tried."""
    return next((error for error in errors if "type" not in str(error).lower()), errors[0])


def _behind_wrappers(module: Any) -> Iterator[Any]:
    """The module, and each one inside it to which `forward` only hands its arguments on."""
    yield module
    children = list(module.children())
    if len(children) == 1 and (
        _is_torchs_wrapper(module) or _arguments(module.forward) == ([], [])
    ):
        yield from _behind_wrappers(children[0])


def _is_torchs_wrapper(module: Any) -> bool:
    """DataParallel, AveragedModel, torch.compile and their like."""
    home = getattr(inspect.getattr_static(type(module), "forward"), "__module__", "")
    wraps = [name for name, _ in module.named_children()] in (["module"], ["_orig_mod"])
    is_saved = hasattr(module, "_c") or hasattr(module, "graph")
    return wraps and str(home).startswith("torch.") and not is_saved


def _arguments(method: Any) -> tuple[list[str], list[str]]:
    """The names of the positional arguments that a method requires, and of its others."""
    if hasattr(method, "schema"):
        required = {a.name: not a.has_default_value() for a in method.schema.arguments[1:]}
    else:
        required = {
            p.name: p.default is p.empty and p.kind != p.KEYWORD_ONLY
            for p in inspect.signature(method).parameters.values()
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        }
    if not required and inspect.ismethod(method):
        # A decorator without `functools.wraps` has the method in its closure.
        for cell in getattr(method, "__closure__", None) or ():
            inner = cell.cell_contents
            if isinstance(inner, FunctionType) and inner is not method.__func__:
                return _arguments(inner.__get__(method.__self__))
    return [n for n in required if required[n]], [n for n in required if not required[n]]


def _input_names(required: list[str], optional: list[str], spec: Spec) -> list[str]:
    """An input must reach an argument of its name even if that has a default."""
    return [*required, *(name for name in optional if _are_inputs([*required, name], spec))]


def _are_inputs(names: list[str], spec: Spec) -> bool:
    return all(spec.variable(name, spec.inputs) for name in names)


def same(first: Any, second: Any) -> bool:
    """Whether two outputs hold the same numbers, but for rounding."""
    ones, others = arrays_in(first), arrays_in(second)
    return len(ones) == len(others) and all(map(_close, ones, others))


def _close(first: Any, second: Any) -> bool:
    first, second = np.squeeze(first), np.squeeze(second)
    if first.shape != second.shape or not {first.dtype.kind, second.dtype.kind} <= set("fiub"):
        return first.dtype == second.dtype == object
    return bool(np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True))


def _size(outputs: Any) -> int:
    return sum(map(np.size, arrays_in(outputs)))


def _floats(features: Any) -> list[Any]:
    return [tensor for tensor in map(_as_tensor, arrays_in(features)) if tensor.is_floating_point()]


def _as_tensor(value: Any) -> Any:
    import torch

    if isinstance(value, torch.Tensor):
        return value
    array = as_array(value)
    shareable = array.flags.writeable and min(array.strides, default=0) >= 0
    return torch.from_numpy(array if shareable else array.copy())


def _to_host(value: Any) -> Any:
    import torch

    if not isinstance(value, torch.Tensor):
        return value
    value = value.float() if value.dtype in (torch.bfloat16, torch.float16) else value
    return value.detach().cpu().numpy()
