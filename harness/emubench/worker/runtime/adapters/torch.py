"""PyTorch: a state dict or checkpoint with an `entry`, or a whole model in one file."""

from __future__ import annotations

import copy
from collections.abc import Collection
from typing import Any

from ..errors import PackageFault
from . import Network, Spec, _torch_files, _torch_modes
from ._gpu import no_gpu
from ._network import reading_weights
from ._torch_calls import Call, Methods
from ._torch_checkpoints import load_state
from ._torch_state import unregistered_tensors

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
        module = _exported_module(module, spec)
        return _network(module, spec, _torch_modes.Dropout(module, spec))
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
    return _network(module, spec, _torch_modes.set_evaluation_mode(module, spec, switched))


def _network(module: Any, spec: Spec, dropout: _torch_modes.Dropout) -> Network:
    import torch

    methods = Methods(module, spec)
    call: Call | None = None

    def run(features: Any) -> Any:
        nonlocal call
        with dropout.kept_on():
            chosen = call = call or methods.choose(features)
        dropout.settle(lambda: chosen(copy.deepcopy(features)))
        with dropout.kept_on():
            return chosen(features)

    return Network(
        run,
        count_parameters(module),
        torch.cuda.get_device_name() if spec.device == "cuda" else "",
        methods.input_names,
        model=module,
        switch_dropout_on=dropout.want_unchosen if dropout.unchosen else None,
    )


def count_parameters(module: Any) -> int | None:
    """Parameters, frozen ones too but no buffers. A complex number counts as two.

    There is no count if weights may be kept in another form: as the constants of a frozen graph,
    packed by quantisation, in plain lists or tensors, or not made until the first call.
    """
    from torch.nn.parameter import is_lazy

    packing = ("_packed_params", "_all_weight_values")
    packed = any(hasattr(part, name) for part in module.modules() for name in packing)
    if packed or any(map(is_lazy, module.parameters())) or unregistered_tensors(module):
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
    _torch_modes.verify_exported(program.graph_module, spec)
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
