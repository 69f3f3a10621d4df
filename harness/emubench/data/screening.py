"""Finding what is not a value: NaN, infinity and fill values."""

import re
from collections.abc import Sequence

import numpy as np

from emubench.arrays import Array

# NetCDF's default fill value is 9.97e36 and CMIP's is 1e20. No quantity here comes near.
_FILL_MAGNITUDE = 1e19
_FILL_CODES = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0)
_FEWEST_OTHERS = 20
"""Among fewer values, a real one may stand apart by chance."""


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


def sentinel(values: Array) -> float | None:
    """An undeclared code for missing data, such as -99.9, 9999 or 1e15, if there is one.

    It must look like a code, and lie far from all the other values. NaN is passed over.
    """
    if values.size <= _FEWEST_OTHERS:
        return None
    extremes = (float(extreme.reduce(values, axis=None)) for extreme in (np.fmin, np.fmax))
    suspects = [v for v in extremes if np.isfinite(v) and (_is_code(v) or abs(v) >= 1e9)]
    if not suspects:
        return None
    others = values[np.isfinite(values) & ~np.isin(values, np.array(suspects, values.dtype))]
    if others.size < _FEWEST_OTHERS:
        return None
    low, high = float(others.min()), float(others.max())
    largest = max(abs(low), abs(high))
    for value in suspects:
        distance = max(low - value, value - high)
        stands_apart = distance > 2 * (high - low) and distance > largest
        if stands_apart if _is_code(value) else abs(value) > 1e6 * largest > 0:
            return value
    return None


def _is_code(value: float) -> bool:
    """Nines, eights, a high power of ten, or the end of an integer type's range."""
    if -99 < value < 999:
        return False
    size = abs(value)
    digits = f"{size:.5e}".partition("e")[0].replace(".", "").rstrip("0")
    at_an_end = any(abs(size - 2.0**bits) <= 2 for bits in (15, 16, 31, 32, 63, 64))
    return bool(re.fullmatch("99+|888+", digits)) or (digits == "1" and size >= 1e6) or at_an_end
