"""Telling whether a sample's output depends on its inputs alone. `check` and `score` both ask."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from emubench.arrays import Arrays
from emubench.errors import SubmissionError
from emubench.tasks.task import Task

Predict: TypeAlias = Callable[[int, int, int], Arrays]
"""The predictions from a first sample up to another, under the seeds of a numbered draw."""

# Libraries sum in another order at another batch size. That much difference is no fault.
_NOISE_OF_MAGNITUDE, _NOISE_OF_SPREAD = 1e-5, 1e-3


@dataclass(frozen=True)
class Findings:
    """A batch's predictions, whether they change between runs, and what to tell the author."""

    predictions: Arrays
    varies: bool
    warnings: list[str]


def probe(task: Task, predict: Predict, size: int, reload: Callable[[], None] | None) -> Findings:
    """Predict a batch, then again, then in parts, and then once more after `reload`."""
    whole, warnings = predict(0, size, 0), []
    on_ensembles = task.card.ensemble_size is not None
    members = next(iter(whole.values())).shape[1] if on_ensembles else 1
    changed = difference(whole, predict(0, size, 1))
    coupled = _difference_in_parts(whole, predict, size)
    repeated = None
    if reload and (members > 1 or not changed):
        reload()
        repeated = difference(whole, predict(0, size, 0 if members > 1 else 1))

    if members > 1 and repeated:
        warnings.append(
            f"The members change between runs with the same seed ({repeated}), so `score`, "
            "`predict` and a cluster will not agree. Draw from NumPy's global generator or "
            "the framework's."
        )
    elif members == 1 and (varying := changed or repeated):
        warnings.append(_variation_warning(varying, on_ensembles))
    if coupled and not changed:  # In a model that varies, it says nothing about the batch.
        warnings.append(
            f"A sample's output depends on the rest of its batch ({coupled}), so its score depends "
            "on the batch size. Look for statistics taken over the batch"
            + (", or steps used beyond `history`." if task.reader.time_series else ".")
        )
    if members > 1 and (same := _identical_members(whole)):
        warnings.append(
            f"All {members} members of {', '.join(map(repr, same))} are identical, so they "
            "score as a single one. Look for a fixed seed inside the model, or dropout that is off."
        )
    return Findings(whole, bool(changed or repeated), warnings)


def _difference_in_parts(whole: Arrays, predict: Predict, size: int) -> str | None:
    """Try the first samples without their successors, and the last one alone."""
    found = None
    for start, stop in [(0, size // 3 or 1), (size - 1, size)] if size > 1 else []:
        try:
            part = predict(start, stop, 0)
        except SubmissionError as error:
            text = f"The model works on a batch of {size}, but not of {stop - start}. {error}"
            raise SubmissionError(text, code=error.code) from None
        found = found or difference(whole, part, start)
    return found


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


def _identical_members(predictions: Arrays) -> list[str]:
    """The targets of an ensemble of several members in which all members are the same."""
    return [
        name
        for name, values in predictions.items()
        if np.array_equal(values[:, 1:], values[:, :-1], equal_nan=True)
    ]


def _variation_warning(changed: str, ensemble_task: bool) -> str:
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
