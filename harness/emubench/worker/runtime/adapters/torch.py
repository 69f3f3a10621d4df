"""PyTorch: a state dict or checkpoint with an `entry`, or a whole model in one file."""

from __future__ import annotations

import inspect
from collections.abc import Collection
from typing import Any

from ..errors import PackageFault
from . import Network, Spec, _torch_files, _torch_modes
from ._gpu import no_gpu
from ._network import as_array, map_arrays, reading_weights
from ._torch_checkpoints import load_state

LIBRARIES = ("torch",)


def load(spec: Spec) -> Network:
    """Build or read the module, and put it on the device in evaluation mode."""
    import torch

    require_device(spec)
    torch.set_num_threads(spec.threads)
    torch.manual_seed(spec.seed)
    with _torch_modes.watching_train() as switched:
        module = _module(spec)
    if not isinstance(module, torch.nn.Module):
        return _network(_exported_module(module, spec), spec)
    _move_baked_devices(module, spec.device)
    return adapt(module.to(spec.device), spec, switched)


def require_device(spec: Spec) -> None:
    """Refuse a GPU that PyTorch does not have."""
    import torch

    if spec.device == "cuda" and not torch.cuda.is_available():
        raise no_gpu(f"PyTorch {torch.__version__} finds none")


def adapt(module: Any, spec: Spec, switched: Collection[int] = ()) -> Network:
    """Run a module that is on the device. `switched` has the ids of parts that chose `train()`."""
    _torch_modes.verify_traced(module, spec)
    network = _network(module, spec)
    network.switch_dropout_on = _torch_modes.set_evaluation_mode(module, spec, switched)
    return network


def _network(module: Any, spec: Spec) -> Network:
    import torch

    on_gpu = spec.device == "cuda"
    arguments, others = _arguments(module)
    tensors = (*module.parameters(), *module.buffers())
    precisions = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
    precision = precisions.pop() if len(precisions) == 1 else None

    def to_device(value: Any) -> Any:
        if not isinstance(value, torch.Tensor):
            array = as_array(value)
            shareable = array.flags.writeable and min(array.strides, default=0) >= 0
            value = torch.from_numpy(array if shareable else array.copy())
        return value.to(spec.device, precision if value.is_floating_point() else None)

    def to_host(value: Any) -> Any:
        if not isinstance(value, torch.Tensor):
            return value
        value = value.float() if value.dtype in (torch.bfloat16, torch.float16) else value
        return value.detach().cpu().numpy()

    def run(features: Any) -> Any:
        with torch.no_grad():
            given = map_arrays(to_device, features)
            if isinstance(given, tuple):
                outputs = module(*given)
            elif not isinstance(given, dict) or (len(arguments) == 1 and arguments[0] not in given):
                outputs = module(given)
            elif set(given) == set(arguments):
                # An exported program insists on the positional call that it was traced with.
                outputs = module(*(given[name] for name in arguments))
            else:
                outputs = module(**given)
            if on_gpu:
                torch.cuda.synchronize()
            return map_arrays(to_host, outputs)

    accelerator = torch.cuda.get_device_name() if on_gpu else ""
    # An input must reach an argument of its name even if that has a default.
    named = [n for n in others if n in spec.inputs and set(arguments) <= set(spec.inputs)]
    names = [*arguments, *named]
    return Network(run, count_parameters(module), accelerator, names, model=module)


def count_parameters(module: Any) -> int | None:
    """Parameters, frozen ones too but no buffers. A complex number counts as two.

    There is no count if weights are kept in another form: as the constants of a frozen graph,
    packed by quantisation, or not made until the first call.
    """
    from torch.nn.parameter import is_lazy

    packed = any(hasattr(part, "_packed_params") for part in module.modules())
    if packed or any(map(is_lazy, module.parameters())):
        return None
    return sum(p.numel() * (2 if p.is_complex() else 1) for p in module.parameters()) or None


def _module(spec: Spec) -> Any:
    import torch

    module = spec.call_entry() if spec.entry else None
    if spec.entry and not isinstance(module, torch.nn.Module):
        raise PackageFault(f"{spec.entry} returned {type(module).__name__}, not a torch.nn.Module.")
    if not spec.weights:
        return module
    with reading_weights(spec, f"PyTorch {torch.__version__}"):
        stored = _torch_files.read(spec)
    if module is not None:
        load_state(module, stored, spec)
        return module
    if not hasattr(stored, "state_dict"):
        raise PackageFault(
            f"{spec.weights} holds weights but no network. Add `entry` to [model]: a function that "
            "takes the package's folder and returns the torch.nn.Module."
        )
    return stored


def _exported_module(program: Any, spec: Spec) -> Any:
    _torch_modes.verify_exported(program, spec)
    if spec.device != "cpu":
        from torch.export.passes import move_to_device_pass

        program = move_to_device_pass(program, spec.device)
    return program.module()


def _move_baked_devices(module: Any, device: str) -> None:
    """A trace holds the device of each tensor that it makes, as in `torch.ones(n, device=...)`."""
    import torch

    for part in module.modules():
        if isinstance(part, torch.jit.ScriptModule):
            for method in map(part._c._get_method, part._c._method_names()):
                for node in method.graph.findAllNodes("prim::Constant"):
                    if node.output().type().kind() == "DeviceObjType":
                        node.s_("value", device)


def _arguments(module: Any) -> tuple[list[str], list[str]]:
    """The names of the positional arguments that `forward` requires, and of its others."""
    forward = getattr(module, "_orig_mod", module).forward
    if hasattr(forward, "schema"):
        required = {a.name: not a.has_default_value() for a in forward.schema.arguments[1:]}
    else:
        required = {
            p.name: p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
            for p in inspect.signature(forward).parameters.values()
        }
    return [n for n in required if required[n]], [n for n in required if not required[n]]
