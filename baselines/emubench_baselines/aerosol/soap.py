"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of a Kronecker-factored curvature estimate."""

import numpy as np

from emubench.arrays import Array

_MOMENTUM, _MEMORY = 0.93, 0.985
_STEPS_PER_BASIS = 40


def initial_state(layer: Array) -> dict[str, Array]:
    """All that is remembered about one weight matrix."""
    state = {"mean": np.zeros_like(layer), "square": np.zeros_like(layer)}
    for side, size in zip(("left", "right"), layer.shape, strict=True):
        state[side] = np.zeros((size, size), layer.dtype)
        state[f"{side}_basis"] = np.eye(size, dtype=layer.dtype)
    return state


def direction(state: dict[str, Array], gradient: Array, step: int) -> Array:
    """Update `state`, and return what to subtract from the matrix per unit of learning rate."""
    state["left"] += (1 - _MEMORY) * (gradient @ gradient.T - state["left"])
    state["right"] += (1 - _MEMORY) * (gradient.T @ gradient - state["right"])
    if step % _STEPS_PER_BASIS == 0:
        left, right = (np.linalg.eigh(state[side]).eigenvectors for side in ("left", "right"))
        # Variances carry over to a new basis by the squares of the cosines between the two.
        turn_left, turn_right = left.T @ state["left_basis"], state["right_basis"].T @ right
        state["square"] = turn_left**2 @ state["square"] @ turn_right**2
        state["left_basis"], state["right_basis"] = left, right
    left, right = state["left_basis"], state["right_basis"]
    state["mean"] += (1 - _MOMENTUM) * (gradient - state["mean"])
    state["square"] += (1 - _MEMORY) * ((left.T @ gradient @ right) ** 2 - state["square"])
    unbiased = (1 - _MEMORY ** (step + 1)) ** 0.5 / (1 - _MOMENTUM ** (step + 1))
    scaled = (left.T @ state["mean"] @ right) / (np.sqrt(state["square"]) + 1e-12)
    return unbiased * (left @ scaled @ right.T)
