"""The contract that predictions must meet before they are scored: names, shapes and values."""

from collections.abc import Collection, Sequence

import numpy as np

from emubench.arrays import Array, Arrays, Shapes
from emubench.core.variables import Variable
from emubench.data.screening import bad_values
from emubench.errors import SubmissionError


def checked(
    predictions: Arrays,
    targets: Sequence[Variable],
    shapes: Shapes,
    size: int,
    *,
    steps: int | None = None,
    first: int = 0,
    split: str = "",
    ensemble_size: int | None = None,
    gaps: Collection[str] = (),
    truth: Arrays | None = None,
) -> dict[str, Array]:
    """The task's targets among `predictions`, or a `SubmissionError` that names the fault.

    `size` samples are due. A model with a `history` may instead answer for all `steps` of its
    input, of which the last `size` count.

    With an `ensemble_size`, what is returned always has a member axis after the batch axis, of
    that length or of 1. A target in `gaps` may lack a value where its `truth` does. Without the
    truth it may be NaN anywhere, and scoring checks it later.
    """
    result = {}
    for target in targets:
        values = predictions[_name_among(target, predictions)]
        if steps is not None and values.shape[:1] == (steps,):
            values = values[steps - size :]
        _require_shape(values, target, (size, *shapes[target.name]), steps, ensemble_size, split)
        has_gaps = target.gaps or target.name in gaps
        known = truth[target.name] if has_gaps and truth is not None else None
        if has_gaps and known is None:
            require_real(np.where(np.isnan(values), 0, values), target, first, split)
        else:
            require_real(values, target, first, split, known)
        if ensemble_size is not None and values.ndim == 1 + len(shapes[target.name]):
            values = values[:, None]
        with np.errstate(over="ignore"):  # only where there is no truth
            result[target.name] = np.ascontiguousarray(values, dtype=np.float32)
    if ensemble_size is not None and len({values.shape[1] for values in result.values()}) > 1:
        counts = ", ".join(f"'{name}' {values.shape[1]}" for name, values in result.items())
        raise SubmissionError(
            f"The targets have different numbers of members: {counts}. Give each {ensemble_size}.",
            code="predictions",
        )
    return result


def require_real(
    values: Array, target: Variable, first: int, split: str, truth: Array | None = None
) -> None:
    """Refuse predictions with NaN, infinity or a fill value, unless `truth` is NaN there."""
    has_members = values.ndim > 1 + len(target.dims)
    if truth is not None:
        unscored = np.isnan(truth)
        values = np.where(unscored[:, None] if values.ndim > truth.ndim else unscored, 0, values)
    dims = ("member", *target.dims) if has_members else target.dims
    if fault := bad_values(values, dims, first, fills=not target.trusted):
        raise SubmissionError(
            f"{_subject(target, split)} has {fault}. Every scored point needs a real value.",
            code="predictions",
        )


def _require_shape(
    values: Array,
    target: Variable,
    shape: tuple[int, ...],
    steps: int | None,
    ensemble_size: int | None,
    split: str,
) -> None:
    with_members = (shape[0], ensemble_size, *shape[1:])
    if values.shape in (shape, with_members):
        return
    due = f"{shape} is due: ({', '.join(('batch', *target.dims))})"
    advice = "Nothing is broadcast or reshaped for you."
    if ensemble_size is not None:
        due = f"{with_members} is due: ({', '.join(('batch', 'member', *target.dims))})"
        advice = (
            f"The task takes {ensemble_size} members. A model may also return {shape}: as a single "
            "member, or with `stochastic = true` under [model], as one member for each call."
        )
    if steps and values.shape[:1] != shape[:1]:
        advice = (
            f"With its `history`, the model got {steps} steps. Return one output for each, or for "
            f"the last {shape[0]}."
        )
    raise SubmissionError(
        f"{_subject(target, split)} has the shape {values.shape}, but {due}. {advice}",
        code="predictions",
    )


def _subject(target: Variable, split: str) -> str:
    return f"The prediction of '{target.name}'" + (f" on the split '{split}'" if split else "")


def _name_among(target: Variable, predictions: Arrays) -> str:
    if target.name in predictions:
        return target.name
    matches = [name for name in predictions if target.answers_to(name)]
    if len(matches) == 1:
        return matches[0]
    problem = "name more than one variable" if matches else "lack the variable"
    raise SubmissionError(
        f"The predictions {problem} '{target.name}' ({target.unit or 'no unit'}). "
        f"They hold: {', '.join(predictions) or 'nothing'}.",
        code="predictions",
    )
