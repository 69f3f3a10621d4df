"""Finding what is not a value: NaN, infinity and fill values."""

from collections.abc import Sequence

import numpy as np

from emubench.arrays import Array

# NetCDF's default fill value is 9.97e36 and CMIP's is 1e20. No quantity here comes near.
_FILL_MAGNITUDE = 1e19
_FILL_CODES = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0)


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
