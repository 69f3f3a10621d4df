"""Arrays as JSON values, which `packing.js` reads."""

import base64
from collections.abc import Iterable
from typing import Any

import numpy as np

from emubench.arrays import Array

_MISSING = 65535


def numbers(values: Iterable[float]) -> list[float | None]:
    """Seven digits of each value, and None for one that is missing."""
    return [float(f"{value:.7g}") if np.isfinite(value) else None for value in values]


def base64_of(array: Array) -> str:
    """An array's bytes as text."""
    return base64.b64encode(array.tobytes()).decode()


def packed(field: Array) -> dict[str, Any]:
    """A field as 16-bit steps between its extremes: a fifth of the size of its digits."""
    finite = np.isfinite(field)
    low, high = (field[finite].min(), field[finite].max()) if finite.any() else (0.0, 0.0)
    step = (high - low) / (_MISSING - 1)
    codes = np.where(finite, np.rint((field - low) / (step or 1)), _MISSING)
    return {"low": float(low), "step": float(step), "codes": base64_of(codes.astype("<u2"))}
