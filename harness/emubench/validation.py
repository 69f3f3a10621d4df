"""What predictions must pass before they are scored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emubench.arrays import Array, Arrays, Shapes
from emubench.errors import SubmissionError
from emubench.tasks.reader import Variable
from emubench.tasks.units import SECONDS_PER_DAY, ZERO_CELSIUS

# NetCDF's default fill value is 9.97e36 and CMIP's is 1e20. No quantity here comes near.
_FILL_MAGNITUDE = 1e19
_FILL_CODES = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0)


class UnitHint(NamedTuple):
    """A conversion that looks missing. It is `clear` if it would give plausible values."""

    message: str
    clear: bool


def bad_values(values: Array, dims: Sequence[str], first: int = 0) -> str | None:
    """Describe any NaN, infinity or fill value: which, how many and where.

    `dims` names the axes after the first, and `first` numbers the first sample.
    """
    if values.size == 0:
        return None
    low, high = float(values.min()), float(values.max())
    if low > max(_FILL_CODES) and high < _FILL_MAGNITUDE:
        return None
    with np.errstate(invalid="ignore"):
        kinds = {"NaN": np.isnan(values), "infinite": np.isinf(values)}
        kinds["fill"] = np.isfinite(values) & (np.abs(values) >= _FILL_MAGNITUDE)
        # A wild model can land on a code by chance. A fill value is the lowest value there is.
        if any(np.float32(low) == np.float32(code) for code in _FILL_CODES):
            kinds["fill"] |= values == low
    for kind, found in kinds.items():
        if count := int(found.sum()):
            index = np.unravel_index(int(found.argmax()), values.shape)
            axes = [f"sample {first + index[0]}", *map("{} index {}".format, dims, index[1:])]
            shown = f" ({values[index]:g})" if kind == "fill" else ""
            return (
                f"{count:,} {kind} value{'s' if count > 1 else ''}{shown} in samples {first} to "
                f"{first + len(values) - 1}, the first at {', '.join(axes)}"
            )
    return None


def checked(
    predictions: Arrays,
    targets: Sequence[Variable],
    shapes: Shapes,
    size: int,
    *,
    steps: int | None = None,
    first: int = 0,
    split: str = "",
) -> dict[str, Array]:
    """The task's targets among `predictions`, or a `SubmissionError` that names the fault.

    `size` samples are due. A model with `history = "all"` cannot tell where the batch starts, so
    it may answer for all `steps` of its input, of which the last `size` count.
    """
    result = {}
    for target in targets:
        values = predictions[_name_among(target, predictions)]
        shape = (size, *shapes[target.name])
        if steps is not None and values.shape == (steps, *shape[1:]):
            values = values[steps - size :]
        if values.shape != shape:
            axes = ", ".join(("batch", *target.dims))
            raise SubmissionError(
                f"{_subject(target, split)} has the shape {values.shape}, but {shape} is due: "
                f"({axes}). Nothing is broadcast or reshaped for you."
            )
        require_real(values, target, first, split)
        result[target.name] = np.ascontiguousarray(values, dtype=np.float32)
    return result


def require_real(values: Array, target: Variable, first: int, split: str) -> None:
    """Refuse predictions with NaN, infinity or a fill value."""
    if fault := bad_values(values, target.dims, first):
        raise SubmissionError(
            f"{_subject(target, split)} has {fault}. Every scored point needs a real value."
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
        f"They hold: {', '.join(predictions) or 'nothing'}."
    )


def missing_conversion(target: Variable, predicted: Array, true: Array) -> UnitHint | None:
    """Say which unit conversion looks missing, if the magnitudes differ by a known factor."""
    stride = max(1, len(true) // 64) if true.ndim > 1 else 1
    ours, theirs = (np.asarray(a[::stride], dtype=np.float64) for a in (predicted, true))
    start = f"The predictions of '{target.name}' should be in {target.unit}, but are about"
    offset = float(ours.mean() - theirs.mean())
    if target.unit == "K" and (miss := abs(abs(offset) - ZERO_CELSIUS)) < 40:
        clear = bool(ours.any()) and (miss < 2 or _alike(ours.std(), theirs.std()))
        if offset < 0:
            return UnitHint(f"{start} 273.15 too low: they look like degC. Add 273.15.", clear)
        cause = "absolute temperatures, not anomalies" if target.anomaly else "converted twice"
        return UnitHint(f"{start} 273.15 too high: they look like {cause}.", clear)
    if target.unit.endswith("/day"):
        size, true_size = float(np.abs(ours).mean()), float(np.abs(theirs).mean())
        for factor, advice in (
            (SECONDS_PER_DAY, "too small: they look like rates per second. Multiply by 86400."),
            (1 / SECONDS_PER_DAY, "too large. Divide by 86400."),
        ):
            if _alike(size * factor, true_size, within=30):
                clear = _alike(size * factor, true_size, within=10)
                return UnitHint(f"{start} 86400 times {advice}", clear)
    return None


def _alike(a: float, b: float, within: float = 3) -> bool:
    return bool(b / within < a < b * within)
