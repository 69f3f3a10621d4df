"""A card's `[weights]`, where they are one number for each target."""

from emubench.errors import UsageError, unknown_choice
from emubench.tasks.card import Card


def target_weights(card: Card) -> dict[str, float]:
    """Each target's share of the overall score, in the card's order. The shares sum to 1.

    Args:
        card: A target that its `[weights]` lack has the weight 1.

    Raises:
        UsageError: If a weight names no target or is negative, or if all are zero.
    """
    for name, weight in card.weights.items():
        if name not in card.targets:
            raise UsageError(f"In [weights]: {unknown_choice('target', name, card.targets)}")
        if weight < 0:
            raise UsageError(f"In [weights]: '{name}' is negative. Give zero or more.")
    weights = {name: card.weights.get(name, 1.0) for name in card.targets}
    total = sum(weights.values())
    if total == 0:
        raise UsageError("In [weights]: every target has the weight 0. Raise one.")
    return {name: weight / total for name, weight in weights.items()}
