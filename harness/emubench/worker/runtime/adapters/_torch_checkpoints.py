"""Finding a network's weights in a checkpoint, and never choosing between two in silence."""

from __future__ import annotations

import re
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import PackageFault
from ._network import Spec
from ._torch_state import unregistered_tensors

# DataParallel and torch.compile put these into every key below the module that they wrap.
_WRAPPERS = ("module", "_orig_mod")
_AVERAGED_STEPS = "n_averaged"  # what torch.optim.swa_utils.AveragedModel adds
_AVERAGE = re.compile(r"(?<![a-z])(ema|swa|shadow|averaged?)(?![a-z])|EMA|SWA")
_NO_TENSOR = re.compile(r"_extra_state$|_packed_params|_all_weight_values")
_DEEPEST = 4


@dataclass(frozen=True)
class _Place:
    """Where weights lie: the checkpoint's key for a state dict, and the start of their names."""

    key: str
    prefix: str

    def __str__(self) -> str:
        settings = [f'state_dict = "{self.key}"'] if self.key else []
        if self.prefix or not self.key:
            settings.append(f'prefix = "{self.prefix}"')
        return " with ".join(f"`{setting}`" for setting in settings)


def load_state(module: Any, stored: Any, spec: Spec) -> None:
    """Give the module its weights, out of a state dict, a checkpoint or a whole network."""
    if _is_lightning(stored) and hasattr(module, "on_load_checkpoint"):
        try:
            module.on_load_checkpoint(stored)
        except Exception as error:  # It may need a Trainer, for what only training uses.
            spec.warn(
                f"The module's `on_load_checkpoint` raised {error!r}. The weights were loaded, "
                "but whatever else it restores is missing."
            )
    states = _chosen_states(stored, spec)
    wanted = module.state_dict(keep_vars=True)
    fitting = _fitting_places(states, module)
    place = _choose(fitting, stored, spec)
    rivals = [other.prefix for other in fitting if other.key == place.key and other != place]
    state, left_out = _under_prefix(states[place.key], place.prefix, rivals, wanted)
    if left_out and spec.prefix is None:
        spec.warnings.append(
            f"{spec.weights} also holds {', '.join(left_out[:5])}, for which the network has no "
            "place. If its wrapper used them, as for normalisation, so must `preprocess` and "
            f'`postprocess`. To confirm that they are left out, set `prefix = "{place.prefix}"`.'
        )
    # safetensors keeps one name for a tensor that the network uses twice.
    present = {id(wanted[name]): value for name, value in state.items() if name in wanted}
    for name, tensor in wanted.items():
        if name not in state and id(tensor) in present:
            state[name] = present[id(tensor)]
    # Layers read their part by the version that is noted here. Quantised ones cannot do without.
    ordered: Any = OrderedDict(state)
    for source in (wanted, states[place.key]):
        if source.keys() == state.keys() and hasattr(source, "_metadata"):
            ordered._metadata = source._metadata
    if any(tensor.requires_grad for tensor in unregistered_tensors(module)):
        spec.warn(
            f"The network has weights that no state dict holds, as in a plain list. They are as "
            f"{spec.entry} made them, and not from {spec.weights}. If they were trained, keep them "
            "in an nn.ModuleList or an nn.Parameter, and save the model again."
        )
    try:
        module.load_state_dict(ordered, strict=True)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:1500]
        raise PackageFault(
            f"{spec.weights} does not fit the network that {spec.entry} builds. {cause}"
        ) from None


def _is_lightning(stored: Any) -> bool:
    return isinstance(stored, Mapping) and "pytorch-lightning_version" in stored


def _chosen_states(stored: Any, spec: Spec) -> dict[str, Mapping[str, Any]]:
    """The state dicts in the file, or the one that the manifest names."""
    states = dict(_state_dicts(stored))
    if not states:
        raise PackageFault(
            f"{spec.weights} holds no state dict. Save one with "
            "torch.save(model.state_dict(), path); a whole model needs no `entry`."
        )
    if spec.state_dict is None:
        return states
    if spec.state_dict not in states:
        named = ", ".join(filter(None, states))
        remedy = f"It has: {named}" if named else "It is a state dict itself, so remove the key"
        raise PackageFault(f"{spec.weights} has no state dict '{spec.state_dict}'. {remedy}.")
    return {spec.state_dict: states[spec.state_dict]}


def _state_dicts(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Each state dict in nested dicts and lists, with the keys that lead to it."""
    import torch

    if hasattr(value, "graph_signature"):  # an exported program
        value = value.state_dict
    elif isinstance(value, torch.nn.Module):
        value = value.state_dict()
    if isinstance(value, (list, tuple)):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping) or len(path) > _DEEPEST:
        return
    named = all(isinstance(key, str) for key in value)
    tensors = [item for key, item in value.items() if not _NO_TENSOR.search(str(key))]
    is_plain = tensors and all(isinstance(item, torch.Tensor) for item in tensors)
    if named and value and (is_plain or hasattr(value, "_metadata")):
        yield ".".join(path), value
        return
    for key, item in value.items():
        yield from _state_dicts(item, (*path, str(key)))


def _fitting_places(states: Mapping[str, Mapping[str, Any]], module: Any) -> list[_Place]:
    """The places that hold all of the module's parameters, or else the one that comes nearest."""
    from torch import Tensor
    from torch.nn.parameter import is_lazy

    wanted = {_bare(name): value for name, value in module.state_dict(keep_vars=True).items()}
    named: dict[_Place, set[int]] = {}
    shaped: dict[_Place, set[int]] = {}
    for key, state in states.items():
        for name, value in state.items():
            parts = _bare(name).split(".")
            for cut in range(len(parts)):
                own: Any = wanted.get(".".join(parts[cut:]))
                if isinstance(own, Tensor):
                    place = _Place(key, "".join(f"{part}." for part in parts[:cut]))
                    named.setdefault(place, set()).add(id(own))
                    if is_lazy(own) or own.shape == getattr(value, "shape", None):
                        shaped.setdefault(place, set()).add(id(own))
    tensors = {id(value) for value in wanted.values() if isinstance(value, Tensor)}
    needed = set(map(id, module.parameters())) or tensors
    if whole := [place for place, found in shaped.items() if found >= needed]:
        return whole
    if named:
        return [max(named, key=lambda place: len(named[place]))]
    return [_Place(max(states, key=lambda key: len(states[key])), "")]


def _choose(fitting: list[_Place], stored: Any, spec: Spec) -> _Place:
    places = fitting
    if spec.prefix is not None:
        prefix = "".join(f"{part}." for part in _bare(spec.prefix).split(".") if part)
        places = [place for place in fitting if place.prefix == prefix]
        if not places:
            raise PackageFault(
                f"{spec.weights} has no weights for the network under the prefix '{spec.prefix}'. "
                f"Try {' or '.join(map(str, fitting))}."
            )
    lightning = _is_lightning(stored)
    # Lightning itself would load `state_dict`, so that may well be what is meant.
    usual = [place for place in places if lightning and place.key == "state_dict"] or places
    keys = list(dict.fromkeys(place.key for place in places))
    several = f"several state dicts ({', '.join(keys)})" if keys[1:] else "several sets of weights"
    if len(usual) > 1:
        raise PackageFault(
            f"{spec.weights} holds {several} that fit the network. Choose one under [model]: "
            f"{' or '.join(map(str, places))}."
        )
    (place,) = usual
    if others := [other for other in places if other != place]:
        spec.warnings.append(
            f"{spec.weights} holds {several}, and 'state_dict' was used, as Lightning would. "
            f"Choose one under [model]: {' or '.join(map(str, [place, *others]))}."
        )
    elif spec.state_dict is None and place.key and (average := _other_average(stored, place.key)):
        spec.warnings.append(
            f"{spec.weights} seems to hold averaged weights too, under '{average}', but not as a "
            "state dict of this network. To score them, save them as one. To confirm the weights "
            f'that were used, set `state_dict = "{place.key}"` under [model].'
        )
    return place


def _other_average(value: Any, used: str, path: tuple[str, ...] = ()) -> str | None:
    """The keys that lead to tensors and speak of an average, as `ema.shadow_params` does."""
    joined = ".".join(path)
    if joined == used or len(path) > _DEEPEST + 1:
        return None
    if getattr(value, "ndim", 0) and _AVERAGE.search(joined):
        return ".".join(path[:-1]) or joined
    if isinstance(value, (list, tuple)):
        value = dict(enumerate(value))
    for key, item in value.items() if isinstance(value, Mapping) else ():
        if found := _other_average(item, used, (*path, str(key))):
            return found
    return None


def _under_prefix(
    state: Mapping[str, Any], prefix: str, rivals: list[str], wanted: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The part of a state dict under `prefix`, with the network's names, and the names outside."""
    if not prefix and state.keys() == wanted.keys():
        return dict(state), []
    own_names = {_bare(name): name for name in wanted}
    nested = tuple(rival for rival in rivals if len(rival) > len(prefix))
    inside, outside = {}, []
    for name, value in state.items():
        bare = _bare(name)
        rest = bare[len(prefix) :]
        if bare.startswith(nested) or (rest == _AVERAGED_STEPS and rest not in own_names):
            continue
        if bare.startswith(prefix):
            inside[own_names.get(rest, rest)] = value
        else:
            outside.append(name)
    return inside, outside


def _bare(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)
