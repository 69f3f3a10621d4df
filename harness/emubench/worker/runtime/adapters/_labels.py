"""The labels on what a model returns: the names of its columns, and the index of its rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import OutputFault
from ._network import Spec


def by_own_names(outputs: Any) -> Any:
    """A data frame with named columns, or a named tuple, as a dict. Anything else as it is."""
    if any(isinstance(column, str) for column in getattr(outputs, "columns", ())):
        return {column: outputs[column] for column in outputs.columns}
    return outputs._asdict() if hasattr(outputs, "_asdict") else outputs


def in_sample_order(outputs: Any, inputs: Mapping[str, Any], spec: Spec) -> Any:
    """The outputs, with the rows of each pandas or xarray object where its index puts them."""
    if isinstance(outputs, Mapping):
        rows = {name: _rows(values, inputs, spec) for name, values in outputs.items()}
        if all(each is None for each in rows.values()):
            return outputs
        return {name: _taken(outputs[name], each) for name, each in rows.items()}
    return _taken(outputs, _rows(outputs, inputs, spec))


def _taken(values: Any, rows: Any) -> Any:
    if rows is None:
        return values
    return values.iloc[rows] if hasattr(values, "iloc") else values[rows]


def _rows(values: Any, inputs: Mapping[str, Any], spec: Spec) -> Any:
    """The row of each sample, or None if the rows are in order or their index does not say."""
    if hasattr(values, "iloc"):
        index = values.index
    elif getattr(values, "dims", None) and values.dims[0] in getattr(values, "indexes", ()):
        index = values.indexes[values.dims[0]]
    else:
        return None
    keys = {name: np.asarray(v) for name, v in inputs.items() if np.shape(v) == (len(index),)}
    # `groupby` puts its groups in front of the index that the rows had.
    labels, name = np.asarray(index.get_level_values(-1)), index.names[-1]
    if labels.dtype.kind not in "iuf" or len(labels) < 2:
        return None
    if key := spec.variable(name, keys):
        due, labels = keys[key], labels.astype(keys[key].dtype)
    elif name is not None or any(np.ptp(labels - each) == 0 for each in keys.values()):
        return None  # The labels are those of a table in which the model looked its inputs up.
    else:
        due = np.arange(len(labels))
    if np.array_equal(labels, due) or not np.array_equal(np.sort(labels), np.sort(due)):
        return None
    if len(np.unique(due)) < len(due):
        raise OutputFault(
            f"The model returned its rows in another order than it got them, and their index "
            f"'{name}' repeats, so they cannot be put back. Keep the order of the inputs."
        )
    spec.warn(
        "The model returned its rows in another order than it got them. They were put back by "
        "their index. If the index means something else, return NumPy arrays."
    )
    return np.argsort(labels)[np.argsort(np.argsort(due))]
