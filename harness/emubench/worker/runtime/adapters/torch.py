"""PyTorch: a state dict or checkpoint with an `entry`, or a whole model in one file."""

from __future__ import annotations

import inspect
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from ..errors import PackageFault
from . import Network, Spec
from ._environment import check_framework, no_gpu
from ._network import as_array, head, map_arrays, reading_weights

LIBRARIES = ("torch",)
INSTALL = "emubench[torch]"

# DataParallel and torch.compile put these into every key below the module that they wrap.
_WRAPPERS = ("module", "_orig_mod")


def load(spec: Spec) -> Network:
    """Build or read the module, and put it on the device in evaluation mode."""
    import torch

    on_gpu = spec.device == "cuda"
    if on_gpu and not torch.cuda.is_available():
        raise no_gpu(f"PyTorch {torch.__version__} finds none")
    torch.set_num_threads(spec.threads)
    torch.manual_seed(spec.seed)

    module = _module(spec)
    if isinstance(module, torch.nn.Module):
        module = module.to(spec.device)
        module.eval()
    else:
        module = _exported_module(module, spec)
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
    return Network(run, count_parameters(module), accelerator, [*arguments, *named])


def count_parameters(module: Any) -> int:
    """Parameters, frozen ones too but no buffers. A complex number counts as two."""
    return sum(p.numel() * (2 if p.is_complex() else 1) for p in module.parameters())


def _module(spec: Spec) -> Any:
    import torch

    module = spec.call_entry() if spec.entry else None
    if spec.entry and not isinstance(module, torch.nn.Module):
        raise PackageFault(f"{spec.entry} returned {type(module).__name__}, not a torch.nn.Module.")
    if not spec.weights:
        return module
    with reading_weights(spec, f"PyTorch {torch.__version__}"):
        stored = _read(spec)
    if module is not None:
        _load_state(module, stored, spec)
        return module
    if not hasattr(stored, "state_dict"):
        raise PackageFault(
            f"{spec.weights} holds weights but no network. Add `entry` to [model]: a function that "
            "takes the package's folder and returns the torch.nn.Module."
        )
    return stored


def _read(spec: Spec) -> Any:
    import torch

    path = spec.weights_path
    start = head(path)
    if start[8:9] == b"{" and not start.startswith((b"PK\x03\x04", b"\x80\x02\x8a")):
        check_framework("torch", ["safetensors"], INSTALL)
        from safetensors.torch import load_file

        return load_file(str(path))
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = {name.split("/", 1)[-1] for name in archive.namelist()}
        if names & {"archive_format", "serialized_exported_program.json"}:
            with path.open("rb") as file:
                return torch.export.load(file)
        if "constants.pkl" in names:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                return torch.jit.load(str(path), map_location="cpu")
    # This process runs the package's code anyway, so a pickle gains nothing by running more.
    reader = _lenient_pickle() if spec.entry else pickle
    return torch.load(path, map_location="cpu", pickle_module=reader, weights_only=False)


def _lenient_pickle() -> ModuleType:
    """Reads a checkpoint's tensors without the training libraries that its other parts need."""

    class Skipped:
        def __init__(self, *args: Any, **kwargs: Any) -> None: ...

        __setstate__ = __setitem__ = __call__ = append = extend = __init__

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            try:
                return super().find_class(module, name)
            except (ImportError, AttributeError):
                if module.partition(".")[0] == "torch":
                    raise
                return Skipped

    reader = ModuleType("lenient_pickle")
    vars(reader).update(Unpickler=Unpickler, load=pickle.load)
    return reader


def _load_state(module: Any, stored: Any, spec: Spec) -> None:
    state = _state_dict(stored, spec)
    wanted = module.state_dict(keep_vars=True)
    state = _renamed(state, wanted)
    # safetensors keeps one name for a tensor that the network uses twice.
    present = {id(wanted[key]): value for key, value in state.items() if key in wanted}
    state.update(
        {k: present[id(v)] for k, v in wanted.items() if k not in state and id(v) in present}
    )
    try:
        module.load_state_dict(state, strict=True)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:1500]
        raise PackageFault(
            f"{spec.weights} does not fit the network that {spec.entry} builds. {cause}"
        ) from None


def _state_dict(stored: Any, spec: Spec) -> Mapping[str, Any]:
    """The weights in a file that may hold a training checkpoint or a whole network."""
    import torch

    def weights(value: Any) -> Any:
        if isinstance(value, torch.nn.Module):
            return value.state_dict()
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            tensors = [v for key, v in value.items() if not key.endswith("_extra_state")]
            if tensors and all(isinstance(tensor, torch.Tensor) for tensor in tensors):
                return value
        return None

    if state := weights(stored):
        return state
    parts = stored.items() if isinstance(stored, Mapping) else ()
    found = {key: state for key, part in parts if (state := weights(part))}
    if "pytorch-lightning_version" in dict(parts) and "state_dict" in found:
        return found["state_dict"]
    if len(found) == 1:
        return found.popitem()[1]
    held = f"several state dicts ({', '.join(map(str, found))})" if found else "no state dict"
    raise PackageFault(
        f"{spec.weights} holds {held}. Save the one to score with "
        "torch.save(model.state_dict(), path); a whole model needs no `entry`."
    )


def _renamed(state: Mapping[str, Any], wanted: Mapping[str, Any]) -> dict[str, Any]:
    """The state under the network's keys, if they differ only by wrappers or a shared prefix."""

    def bare(key: str) -> tuple[str, ...]:
        return tuple(part for part in key.split(".") if part not in _WRAPPERS)

    names = {bare(key): key for key in wanted}
    values = {bare(key): value for key, value in state.items()}
    if set(state) == set(wanted) or len(names) < len(wanted) or len(values) < len(state):
        return dict(state)
    # A LightningModule holds the network in an attribute, whose name then leads every key.
    while not names.keys() & values.keys():
        if len({key[:1] for key in values}) > 1 or min(map(len, values)) < 2:
            return dict(state)
        values = {key[1:]: value for key, value in values.items()}
    return {names.get(key, ".".join(key)): value for key, value in values.items()}


def _exported_module(program: Any, spec: Spec) -> Any:
    """An exported program has no evaluation mode: it stays as it was when exported."""
    for node in program.graph.nodes:
        schema = getattr(getattr(node.target, "_schema", None), "arguments", ())
        flags = [i for i, argument in enumerate(schema) if argument.name in ("train", "training")]
        if flags and flags[0] < len(node.args) and node.args[flags[0]] is True:
            raise PackageFault(
                f"{spec.weights} was exported in training mode ({node.target}). "
                "Call model.eval(), and export it again."
            )
    if spec.device != "cpu":
        from torch.export.passes import move_to_device_pass

        program = move_to_device_pass(program, spec.device)
    return program.module()


def _arguments(module: Any) -> tuple[list[str], list[str]]:
    """The names of the positional arguments that `forward` requires, and of its others."""
    forward = getattr(module, "_orig_mod", module).forward
    if hasattr(forward, "schema"):
        required = {a.name: not a.has_default_value() for a in forward.schema.arguments[1:]}
    else:
        required = {
            p.name: p.default is p.empty and p.kind < p.VAR_POSITIONAL
            for p in inspect.signature(forward).parameters.values()
        }
    return [n for n in required if required[n]], [n for n in required if not required[n]]
