"""Running a model that belongs to this process, and handing it back as it was."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module
from typing import Any

from . import _gpu, _seeding
from ._model import Model
from ._network import Network, Spec
from ._reachable import reachable
from ._torch_state import unchanged


@contextmanager
def borrowed(
    model: Any,
    spec: Spec,
    preprocess: Callable[..., Any] | None,
    postprocess: Callable[..., Any] | None,
) -> Iterator[Model]:
    """The model under its framework's adapter, with its state and generators restored after."""
    parts = [model, preprocess, postprocess]
    # An adapter learns from the spec whether there are such functions.
    spec = replace(
        spec,
        preprocess="preprocess" if preprocess else None,
        postprocess="postprocess" if postprocess else None,
    )
    with ExitStack() as stack:
        stack.enter_context(_seeding.generators_restored(parts))
        if spec.device != "cpu":
            stack.enter_context(_gpu.precision_restored())
        if torch := sys.modules.get("torch"):
            kinds = (torch.nn.Module, torch.nn.Parameter)
            stack.enter_context(
                unchanged(p for p in reachable(parts) if issubclass(type(p), kinds))
            )
        yield Model(spec, _adapted(model, spec), preprocess, postprocess)


def _adapted(model: Any, spec: Spec) -> Network:
    adapter = import_module(f".{spec.framework}", __package__)
    if spec.framework == "torch":
        adapter.require_device(spec)
        return adapter.adapt(_on_device(model, spec.device), spec)
    network: Network = adapter.adapt(model, spec)
    if spec.device != "cpu" and spec.framework != "sklearn":
        # Where these compute was settled when they were made, so the device is the caller's word.
        network.accelerator = _gpu.gpu_name()
    return network


def _on_device(module: Any, device: str) -> Any:
    """The module, or a copy if it would have to move. An optimiser may hold on to its tensors."""
    tensors = (*module.parameters(), *module.buffers())
    if all(tensor.device.type == device for tensor in tensors):
        return module
    return copy.deepcopy(module).to(device)
