"""Decoding stored values so that every kind of missing value comes out as NaN.

xarray masks `_FillValue` and `missing_value`. Like netCDF4, this module also masks what lies
outside the valid range and what was never written.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from emubench.arrays import Array
from emubench.data import axes


@dataclass(frozen=True)
class Pieces:
    """The chunks of a stored array, and which of them are not there."""

    shape: tuple[int, ...]
    absent: Array


def decoded(
    stored: xr.Dataset, *, netcdf: bool = False, unwritten: Mapping[str, Pieces] | None = None
) -> xr.Dataset:
    """Unpack and mask a dataset lazily. Its times stay as they are.

    Args:
        stored: Values and attributes as they are in a file.
        netcdf: Whether the NetCDF library's default fill values mark unwritten integers.
        unwritten: For some variables, the chunks that hold no values.
    """
    dataset = stored.copy()
    # A longitude's valid range goes stale when it is shifted, so labels are left alone.
    for name, array in axes.with_coordinates(stored).data_vars.items():
        variable = array.variable.copy(deep=False)
        if getattr(variable.dtype, "kind", "") not in "iuf" or not variable.ndim:
            continue
        limits, pieces = _valid_range(variable), (unwritten or {}).get(str(name))
        invalid = _invalid_ends(variable, limits)
        must_mask = invalid or pieces is not None
        if "_FillValue" not in variable.attrs and (must_mask or _has_default(variable, netcdf)):
            variable.attrs["_FillValue"] = _fill_value(variable, invalid)
            variable.encoding.pop("_FillValue", None)
        if must_mask:
            masked = indexing.LazilyIndexedArray(_Masked(variable, limits, pieces))
            variable = xr.Variable(variable.dims, masked, variable.attrs, variable.encoding)
        dataset[name] = variable
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def _is_packed(attrs: Mapping[Any, Any]) -> bool:
    return "scale_factor" in attrs or "add_offset" in attrs


def _has_default(variable: xr.Variable, netcdf: bool) -> bool:
    """The NetCDF guide lets bytes use all their values. Masking would round 64-bit integers."""
    size = variable.dtype.itemsize
    if variable.dtype.kind == "f":
        return netcdf and size >= 4
    has_default = size in (2, 4) or (size == 8 and _is_packed(variable.attrs))
    return netcdf and has_default and not _is_unsigned(variable)


def _invalid_ends(variable: xr.Variable, limits: tuple[float, float]) -> list[float]:
    """Of the lowest and the highest value of a variable's type, those outside its valid range."""
    ends: tuple[float, float] = (-np.inf, np.inf)
    if variable.dtype.kind != "f":
        whole = np.iinfo(
            f"u{variable.dtype.itemsize}" if _is_unsigned(variable) else variable.dtype
        )
        ends = whole.min, whole.max
    return [end for end in ends if not limits[0] <= end <= limits[1]]


def _fill_value(variable: xr.Variable, invalid: list[float]) -> Any:
    """NetCDF's default, or an invalid value where the default would be a real one."""
    from netCDF4 import default_fillvals

    dtype = variable.dtype
    if invalid and (dtype.itemsize == 1 or _is_unsigned(variable)):
        return np.array(invalid[0]).astype(dtype)[()]
    return dtype.type(default_fillvals.get(dtype.str[1:], np.nan))


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    """The lowest and highest valid value, in the terms of the values that the variable holds."""
    attrs = variable.attrs
    stated = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    stated = list(np.ravel(attrs["valid_range"])) if "valid_range" in attrs else stated
    if len(stated) != 2 or any(np.asarray(limit).dtype.kind not in "iuf" for limit in stated):
        return -np.inf, np.inf
    limits = np.array(stated, np.float64)
    if _is_unsigned(variable):
        limits[np.isfinite(limits) & (limits < 0)] += 2 ** (8 * variable.dtype.itemsize)

    is_packed = _is_packed(attrs)
    packing = attrs if is_packed else variable.encoding
    if _is_packed(packing) and np.isfinite(limits).any():
        scale = float(np.ravel(packing.get("scale_factor", 1))[0])
        offset = float(np.ravel(packing.get("add_offset", 0))[0])
        dtype = np.dtype(variable.dtype if is_packed else packing.get("dtype", "i2"))
        limits_are_packed = _counts_packed_steps(stated, dtype)
        slack = np.array([-0.5, 0.5])
        if is_packed and not limits_are_packed:
            limits = np.sort((limits - offset) / scale) + slack
        elif limits_are_packed and not is_packed:
            limits = np.sort((limits + slack) * scale + offset)
    elif variable.dtype.kind == "f":
        limits = limits.astype(variable.dtype)
    return float(limits[0]), float(limits[1])


def _counts_packed_steps(limits: list[Any], dtype: np.dtype[Any]) -> bool:
    """CF states a packed variable's range in packed values, but NCEP's reanalyses do not."""
    finite = [limit for limit in limits if np.isfinite(limit)]
    if dtype.kind == "f" or all(np.asarray(limit).dtype.kind in "iu" for limit in finite):
        return True
    whole = all(limit == round(limit) for limit in finite)
    return whole and max(abs(limit) for limit in finite) > np.iinfo(dtype).max / 4


def _is_unsigned(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "i" and str(variable.attrs.get("_Unsigned")).lower() == "true"


class _Masked(BackendArray):
    """Stored values, with the fill value in place of those that are invalid or unwritten."""

    def __init__(
        self, variable: xr.Variable, limits: tuple[float, float], pieces: Pieces | None
    ) -> None:
        self.shape, self.dtype = variable.shape, variable.dtype
        self._variable, self._limits, self._pieces = variable, limits, pieces

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        values = self._variable[key].values
        compared = values
        if _is_unsigned(self._variable):
            compared = values.astype(f"u{values.dtype.itemsize}")
        missing = (compared < self._limits[0]) | (compared > self._limits[1])
        if self._pieces is not None:
            chunks = [
                np.atleast_1d(np.arange(length)[picks]) // step
                for length, picks, step in zip(self.shape, key, self._pieces.shape, strict=True)
            ]
            missing |= self._pieces.absent[np.ix_(*chunks)].reshape(values.shape)
        fill = np.asarray(self._variable.attrs["_FillValue"]).astype(values.dtype).ravel()[0]
        return np.where(missing, fill, values)
