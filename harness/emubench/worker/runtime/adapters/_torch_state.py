"""All that a PyTorch module holds, registered or not, and putting it back after a call."""

from __future__ import annotations

import dis
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ._reachable import is_own_module
from ._seeding import generators_restored


def held(roots: Iterable[Any]) -> list[Any]:
    """The roots and what they keep, parents first. A library's trainer or logger is not entered."""
    found: dict[int, Any] = {}
    pending = list(roots)[::-1]
    while pending:
        value = pending.pop()
        if not isinstance(value, (str, int, float)) and id(value) not in found:
            found[id(value)] = value
            pending += _kept_by(value)[::-1]
    return list(found.values())


def parts_of(module: Any) -> list[Any]:
    """The module and its layers, even those in a plain list, which `modules()` misses."""
    import torch

    return [value for value in held([module]) if isinstance(value, torch.nn.Module)]


def unregistered_tensors(module: Any) -> list[Any]:
    """Arrays of floats that may be weights, but that no state dict of the module has."""
    import torch

    known = {id(tensor) for tensor in (*module.parameters(), *module.buffers())}
    for part in module.modules():
        for name, _ in part.named_parameters(recurse=False):
            # Pruning and weight norm work out `weight` from `weight_orig` or `weight_v`.
            known.add(id(vars(part).get(name.rpartition("_")[0])))
        if type(part).__module__.startswith("torchmetrics."):  # running sums
            known.update(map(id, held([part])))
        known.update(map(id, held([vars(part).get("_example_input_array")])))
    tensors = [value for value in held([module]) if isinstance(value, torch.Tensor)]
    floats = [each for each in tensors if each.is_floating_point() or each.is_complex()]
    return [t for t in floats if id(t) not in known and t.is_leaf and (t.requires_grad or t.ndim)]


def _kept_by(value: Any) -> list[Any]:
    import torch

    if isinstance(value, dict):
        return list(dict.values(value))
    if isinstance(value, (list, tuple, set)):
        return list(value)
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, FunctionType) and is_own_module(value.__module__):
        code = dis.get_instructions(value)
        used = [value.__globals__.get(op.argval) for op in code if op.opname == "LOAD_GLOBAL"]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not assigned yet
                used.append(cell.cell_contents)
        return [item for item in used if isinstance(item, (torch.nn.Module, torch.nn.Parameter))]
    library = str(type(value).__module__)
    if isinstance(value, torch.nn.Module):
        if any(base.__module__.startswith("keras.") for base in type(value).__mro__):
            return list(value.children())  # Keras tracks what its layers hold.
        tensors = (*value.parameters(recurse=False), *value.buffers(recurse=False))
        if "_initialize_hook" in vars(value):  # A lazy layer's first call changes it for good.
            return [*value.children(), *tensors]
        return [*value.children(), *tensors, vars(value), type(value).__dict__.get("forward")]
    is_record = library.startswith(("sklearn.", "types")) or is_own_module(library)
    if is_record and hasattr(value, "__dict__") and not isinstance(value, (type, ModuleType)):
        return [vars(value)]
    return []


@contextmanager
def unchanged(roots: Iterable[Any]) -> Iterator[None]:
    """Put back the modes, attributes, values and gradients of modules, whatever happens."""
    import torch

    values = held(roots)
    parts = [value for value in values if isinstance(value, torch.nn.Module)]
    with ExitStack() as stack:
        for value in values:
            if isinstance(value, torch.Tensor):
                _keep_tensor(value, stack)
            elif type(value) is np.ndarray and value.flags.writeable:
                stack.callback(np.copyto, value, value.copy())
            elif isinstance(value, torch.jit.ScriptModule):
                for name, buffer in value.named_buffers(recurse=False):
                    stack.callback(setattr, value, name, buffer)
            elif isinstance(value, dict):
                stack.callback(_refill_dict, value, dict(value))
            elif type(value) is list:
                stack.callback(value.__setitem__, slice(None), list(value))
        # This runs first, so that what a layer's own `train` does to its weights leaves no trace.
        modes = {id(part): part.training for part in parts if hasattr(part, "training")}
        stack.callback(_set_modes, parts, modes)
        yield


@contextmanager
def rehearsal(module: Any) -> Iterator[None]:
    """A call that only finds something out, and that the next call cannot tell has been made."""
    with generators_restored([module]), unchanged([module]), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _set_modes(parts: list[Any], modes: dict[int, bool]) -> None:
    for root in parts:
        for part in root.modules():  # parents first, since `train` takes the children along
            if id(part) in modes and part.training != modes[id(part)]:
                with suppress(NotImplementedError):  # an exported program
                    part.train(modes[id(part)])
                part.training = modes[id(part)]


def _refill_dict(table: dict[Any, Any], items: dict[Any, Any]) -> None:
    for key in table.keys() - items.keys():
        del table[key]
    for key, item in items.items():
        if key not in table or table[key] is not item:
            table[key] = item


def _keep_tensor(tensor: Any, stack: ExitStack) -> None:
    import torch

    if torch.nn.parameter.is_lazy(tensor) or not tensor.is_leaf or tensor.is_meta:
        return
    data, requires_grad, grad = tensor.data, tensor.requires_grad, tensor.grad
    values = data.to("cpu", copy=True)

    def restore() -> None:
        # Through `data`, so that a graph that waits for its backward pass stays valid.
        if data.layout == torch.strided and not data.is_inference():
            tensor.data = data
            if not torch.equal(data.cpu(), values) and 0 not in data.stride():
                data.copy_(values)
            tensor.requires_grad, tensor.grad = requires_grad, grad

    stack.callback(restore)
    if grad is not None:
        _keep_tensor(grad, stack)
