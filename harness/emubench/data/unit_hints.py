"""Telling from magnitudes that a unit conversion was forgotten."""

from typing import NamedTuple

import numpy as np

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data.units import SECONDS_PER_DAY, ZERO_CELSIUS


class UnitHint(NamedTuple):
    """A conversion that looks missing. It is `clear` if it would give plausible values."""

    message: str
    clear: bool


def missing_conversion(target: Variable, predicted: Array, true: Array) -> UnitHint | None:
    """Say which unit conversion looks missing, if the magnitudes differ by a known factor."""
    if predicted.ndim > true.ndim:
        predicted = predicted[:, 0]  # One member tells the unit.
    stride = max(1, len(true) // 64) if true.ndim > 1 else 1
    ours, theirs = (np.asarray(a[::stride], dtype=np.float64) for a in (predicted, true))
    scored = ~np.isnan(theirs)
    if not scored.any():
        return None
    ours, theirs = ours[scored], theirs[scored]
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
