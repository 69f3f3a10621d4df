"""The variables that a Keras or TensorFlow model holds, whether or not Keras tracks them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from ._reachable import is_a, reachable

_VARIABLES = ("keras.Variable", "keras.KerasVariable", "tensorflow.Variable")
# A node leads to every other model that shares its layer.
_BESIDE_THE_NETWORK = (
    *("keras.BaseOptimizer", "keras._BaseOptimizer", "keras.OptimizerV2", "keras.Metric"),
    *("keras.Callback", "keras.Node", "keras.KerasTensor", "tensorflow.Graph"),
)


def has_untracked_weights(model: Any) -> bool:
    """Whether a model can use weights that `count_params` leaves out."""
    states = [getattr(layer, "states", None) for layer in model._flatten_layers()]
    tracked = [model.variables, getattr(model, "metrics_variables", None), states]
    known = {id(part) for part in _network_parts(tracked)}
    return any(
        is_a(part, *_VARIABLES, "torch.Parameter") and "float" in str(part.dtype)
        for part in _network_parts([model])
        if id(part) not in known
    )


@contextmanager
def variables_restored(parts: Iterable[Any]) -> Iterator[None]:
    """Leave the variables among `parts` as they are: weights, statistics and recurrent states."""
    with ExitStack() as stack:
        for part in parts:
            # On TensorFlow, a variable of Keras wraps one that is among the parts too.
            if is_a(part, *_VARIABLES) and not is_a(vars(part).get("_value"), *_VARIABLES):
                with suppress(Exception):  # It has no value yet, or only in a session.
                    stack.callback(_put_back, part, np.array(part.numpy()))
        yield


def _put_back(variable: Any, value: Any) -> None:
    # Assigning to a PyTorch tensor would spoil a gradient that is yet to be computed.
    if np.asarray(variable.numpy()).tobytes() != value.tobytes():
        variable.assign(value)


def _network_parts(roots: Iterable[Any]) -> Iterator[Any]:
    return reachable(roots, stop_at=lambda part: is_a(part, *_BESIDE_THE_NETWORK))
