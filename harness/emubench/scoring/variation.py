"""Telling whether a model gives the same output for the same inputs."""

import numpy as np

from emubench.arrays import Arrays

# Libraries sum in another order at another batch size. That much difference is no fault.
_NOISE_OF_MAGNITUDE, _NOISE_OF_SPREAD = 1e-5, 1e-3


def difference(whole: Arrays, part: Arrays, start: int = 0) -> str | None:
    """Say which target of `part` differs by more than rounding from `whole`, from `start` on."""
    for name, values in part.items():
        if np.array_equal(values, whole[name][start : start + len(values)]):
            continue
        first = np.nan_to_num(whole[name].astype(np.float64))
        largest = np.abs(np.nan_to_num(values) - first[start : start + len(values)]).max()
        if largest > _NOISE_OF_MAGNITUDE * np.abs(first).max() + _NOISE_OF_SPREAD * first.std():
            return f"'{name}' by up to {largest:.3g}"
    return None


def identical_members(predictions: Arrays) -> list[str]:
    """The targets of an ensemble of several members in which all members are the same."""
    return [
        name
        for name, values in predictions.items()
        if values.shape[1] > 1 and np.array_equal(values[:, 1:], values[:, :-1], equal_nan=True)
    ]


def variation_warning(changed: str, *, ensemble_task: bool) -> str:
    """What to tell the author of a model that was not meant to be random."""
    remedy = (
        "If each call draws a member, set `stochastic = true` under [model]. Otherwise look"
        if ensemble_task
        else "Look"
    )
    return (
        f"A sample's output changes between runs ({changed}), so its score is that of one random "
        f"draw. {remedy} for random numbers, state kept between calls, or dropout that is active "
        "because the model was traced or exported in training mode."
    )
