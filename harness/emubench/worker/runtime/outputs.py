"""Turn whatever a model returned into named arrays of real numbers, or say why it cannot be."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .errors import PackageFault

MOST_OUTPUTS = 1000


def named_arrays(outputs: object, targets: Sequence[str]) -> dict[str, Any]:
    """Evaluate the outputs, lazy ones too. Names, shapes and values are for the evaluator."""
    if not isinstance(outputs, Mapping):
        found = "None" if outputs is None else f"a value of type {type(outputs).__name__}"
        example = ", ".join(f"'{name}': ..." for name in targets)
        raise PackageFault(
            f"predict returned {found}. It must return a mapping from the names of the targets "
            f"to arrays, as in {{{example}}}."
        )
    if len(outputs) > MOST_OUTPUTS:
        raise PackageFault(
            f"predict returned {len(outputs)} outputs. Return one array for each target: "
            f"{', '.join(targets)}."
        )
    return {_name(name): _array(name, value) for name, value in outputs.items()}


def _name(name: object) -> str:
    if not isinstance(name, str):
        raise PackageFault(f"predict returned the key {name!r}. Keys must be names of targets.")
    return name


def _array(name: str, value: object) -> Any:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise PackageFault(
            f"The output '{name}' ({type(value).__name__}) cannot be read as an array: {error}"
        ) from None
    # Asking for a cast admits bfloat16 and its kin, which NumPy does not class as floats.
    if array.dtype.kind == "b" or not np.can_cast(array.dtype, np.longdouble):
        found = f"{array.dtype} values" if array.ndim else f"a {type(value).__name__}"
        raise PackageFault(f"The output '{name}' holds {found}. Return an array of real numbers.")
    mask = getattr(value, "mask", None) if isinstance(value, np.ndarray) else None
    # What lies under a mask is arbitrary, and must not be scored as if it were a prediction.
    return array if mask is None else np.where(mask, np.nan, array)
