"""Predictions that a caller holds in memory."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from emubench.arrays import Array
from emubench.data.axes import as_text
from emubench.data.labels import ReadOptions
from emubench.errors import SubmissionError
from emubench.result import SubmissionInfo
from emubench.scoring.predictions.bare import NAMELESS, from_arrays
from emubench.scoring.predictions.source import Part, Predictions

if TYPE_CHECKING:
    import xarray as xr

_LABEL = "The data in memory"
_TYPES = {
    "xarray": ("Dataset", "DataArray", "DataTree"),
    "pandas": ("DataFrame", "Series"),
    "torch": ("Tensor",),
    "tensorflow": ("Tensor",),
}


def is_predictions(value: object) -> bool:
    """Whether `value` holds predictions, as opposed to a model. This imports no library."""
    loaded = [(sys.modules[name], types) for name, types in _TYPES.items() if name in sys.modules]
    classes = [getattr(module, name) for module, types in loaded for name in types]
    return isinstance(value, (Mapping, np.ndarray, *classes))


class InMemory(Predictions):
    """What `is_predictions` accepts. A dict's keys are variables, coordinates or splits.

    Raises:
        SubmissionError: If something in it is not an array.
    """

    label = _LABEL

    def __init__(self, value: Any) -> None:
        import pandas as pd
        import xarray as xr

        groups: dict[Any, Any] = {}
        if isinstance(value, xr.DataTree):
            groups = {name: child.to_dataset() for name, child in value.children.items()}
            value = value.to_dataset()
        elif isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
            groups = {k: v for k, v in value.items() if isinstance(v, Mapping | pd.DataFrame)}
            value = {key: each for key, each in value.items() if key not in groups}
        with self.reading():
            self._parts = _parts(value)
            self._parts += [replace(p, split=str(k)) for k, v in groups.items() for p in _parts(v)]
        digest = _digest(self._parts)
        self.about = SubmissionInfo(name="predictions", sha256=digest, framework="predictions")

    def all_parts(self, splits: Collection[str]) -> list[Part]:
        parts = []
        for part in self._parts:
            names = [str(name) for name in part.dataset or ()]
            if part.dataset and len(names) == 1 and names[0] in splits:  # An array for each split
                part = Part(_LABEL, part.dataset.rename({names[0]: NAMELESS}), split=names[0])
            elif part.split not in (None, *splits):  # A dataset for each variable
                part = replace(part, split=None)
            parts += [part] if part.table or part.dataset else []
        return parts


def _parts(value: Any) -> list[Part]:
    import pandas as pd
    import xarray as xr

    from emubench.data.missing import decoded
    from emubench.data.tables import from_frame

    if isinstance(value, pd.Series):
        value = value.to_frame(NAMELESS if value.name is None else value.name)
    if isinstance(value, pd.DataFrame):
        columns = from_frame(value)
        return [Part(_LABEL, table=lambda options: columns)]
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name=NAMELESS if value.name is None else value.name)
    if isinstance(value, xr.Dataset):
        return [Part(_LABEL, decoded(_as_in_a_file(value)))]
    if not isinstance(value, Mapping):
        value = {NAMELESS: value}
    parts, arrays = [], {}
    for name, each in value.items():
        if isinstance(each, xr.DataArray | pd.Series) and not _is_label(str(name), each):
            parts += _parts(each.rename(name))
        else:
            arrays[str(name)] = _as_array(str(name), each)
    return [*parts, Part(_LABEL, from_arrays(arrays))] if arrays else parts


def _as_in_a_file(dataset: xr.Dataset) -> xr.Dataset:
    """Loaded, and without what only pandas knows: stacked indexes, periods and time zones."""
    import pandas as pd

    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked).compute()
    for name, variable in list(dataset.variables.items()):
        if not isinstance(variable.dtype, np.dtype):
            values = np.array(pd.Index(variable.data).tolist())
            values = as_text(values) if values.dtype.kind == "O" else values
            dataset[name] = (variable.dims, values, variable.attrs)
    return dataset


def _is_label(name: str, array: Any) -> bool:
    """Whether an entry such as `"lat": dataset.lat` labels the bare arrays beside it."""
    return array.name in getattr(array, "coords", ()) or name in ("lat", "lon", "time")


def _as_array(name: str, value: Any) -> Array:
    if hasattr(value, "detach"):
        value = value.detach().cpu().double()
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "iuf":
        return np.asarray(np.ma.filled(value.astype(np.float64), np.nan))
    try:
        return np.asarray(value)
    except (ValueError, TypeError) as cause:
        raise SubmissionError(f"'{name}' is not an array ({cause}).", code="predictions") from None


def _digest(parts: list[Part]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if part.table:
            header, columns = part.table(ReadOptions())
            named = dict(zip(header.names, columns, strict=False))
        else:
            named = dict(getattr(part.dataset, "variables", {}))
        for name in sorted(named, key=str):
            values = np.asarray(named[name])
            digest.update(f"{name}\0{values.dtype}{values.shape}".encode())
            if values.dtype.kind in "iuf":
                digest.update(np.ascontiguousarray(values).data)
            else:
                digest.update(str(values.tolist()).encode(errors="replace"))
    return digest.hexdigest()
