"""What becomes of a saved graph that still behaves as in training."""

from __future__ import annotations

from collections.abc import Sequence

from ..errors import PackageFault
from ._network import Spec


def refuse_training_mode(
    spec: Spec, *, batch_norm: Sequence[str], dropout: Sequence[str], remedy: str
) -> None:
    """Refuse a graph with these operations, unless its only fault is dropout that may be meant.

    It cannot be mended: tracing in training mode has already moved the running statistics.
    """
    lead = f"{spec.weights or 'The model'} was traced or exported in training mode"
    if batch_norm:
        raise PackageFault(
            f"{lead}: {batch_norm[0]} normalises by the statistics of each batch, and not by those "
            f"that it learnt. {remedy}."
        )
    if dropout and not spec.may_be_random:
        raise PackageFault(
            f"{lead}: {dropout[0]} is active, so each call gives another answer. {remedy}. If the "
            "model is meant to be random, set `stochastic = true` under [model]."
        )
