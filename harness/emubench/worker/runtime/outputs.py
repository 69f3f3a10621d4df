"""Turn whatever a model returned into named arrays of real numbers, or say why it cannot be."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .errors import OutputFault

MOST_OUTPUTS = 1000
_MOST_LABELS = 40_000  # As text, they must fit into one message.


def named_arrays(outputs: object, targets: Sequence[str]) -> dict[str, Any]:
    """Evaluate the outputs, lazy ones too. Names, shapes and values are for the evaluator."""
    if not isinstance(outputs, Mapping):
        found = "None" if outputs is None else f"a value of type {type(outputs).__name__}"
        example = ", ".join(f"'{name}': ..." for name in targets)
        raise OutputFault(
            f"predict returned {found}. It must return a mapping from the names of the targets "
            f"to arrays, as in {{{example}}}."
        )
    if len(outputs) > MOST_OUTPUTS:
        raise OutputFault(
            f"predict returned {len(outputs)} outputs. Return one array for each target: "
            f"{', '.join(targets)}."
        )
    return {_name(name): _array(name, value) for name, value in outputs.items()}


def axis_labels(outputs: Mapping[str, Any]) -> dict[str, Any]:
    """For each xarray array or data frame: its dimensions, and the coordinates along them."""
    found, room = {}, _MOST_LABELS
    for name, value in outputs.items():
        if hasattr(value, "coords"):
            dims = list(value.dims)
            labels = {key: (c.dims[0], c.values) for key, c in value.coords.items() if c.ndim == 1}
        elif hasattr(value, "columns") and getattr(value.columns, "name", None):
            dims = ["sample", value.columns.name]
            labels = {dims[1]: (dims[1], np.asarray(value.columns.tolist()))}
        else:
            continue
        coordinates = {}
        for key, (dim, values) in labels.items():
            values = values.astype(str) if values.dtype.kind == "O" else values
            if values.dtype.kind in "iufU" and len(values) <= room:
                room -= len(values)
                coordinates[str(key)] = (str(dim), values.tolist())
        found[name] = {"dims": list(map(str, dims)), "coordinates": coordinates}
    return found


def _name(name: object) -> str:
    if not isinstance(name, str):
        raise OutputFault(f"predict returned the key {name!r}. Keys must be names of targets.")
    return name


def _array(name: str, value: object) -> Any:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise OutputFault(
            f"The output '{name}' ({type(value).__name__}) cannot be read as an array: {error}"
        ) from None
    # Asking for a cast admits bfloat16 and its kin, which NumPy does not class as floats.
    if array.dtype.kind == "b" or not np.can_cast(array.dtype, np.longdouble):
        found = f"{array.dtype} values" if array.ndim else f"a {type(value).__name__}"
        raise OutputFault(f"The output '{name}' holds {found}. Return an array of real numbers.")
    mask = getattr(value, "mask", None) if isinstance(value, np.ndarray) else None
    # What lies under a mask is arbitrary, and must not be scored as if it were a prediction.
    return array if mask is None else np.where(mask, np.nan, array)
