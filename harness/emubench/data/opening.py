"""Telling a file's format, opening NetCDF, Zarr and HDF5, and naming what is wrong with a file."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from emubench.data.axes import kind_of_name
from emubench.errors import DataError, EmubenchError, MissingDataError

if TYPE_CHECKING:
    import xarray as xr

    from emubench.data.missing import Pieces

Form = Literal["container", "npz", "npy", "parquet", "text"]

ENDINGS: dict[str, Form] = {
    **dict.fromkeys((".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".zarr"), "container"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), "container"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), "text"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    ".npz": "npz",
    ".npy": "npy",
}
MAGIC: dict[bytes, Form] = {
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"), "container"),
    b"PK\x03\x04": "npz",
    b"\x93NUM": "npy",
    b"PAR1": "parquet",
}
_ZARR_MARKS = (".zgroup", ".zmetadata", "zarr.json")
_PAGE_STARTS = (b"<!doctype", b"<!--", b"<html", b"<head", b"<body", b"<h1", b"<?xml")
_AS_STORED = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta", "cache"), False)


def form_of(path: Path) -> Form:
    """A file's format by its first bytes, or else by its name, so that damage gets its message."""
    if path.is_dir():
        return "container"
    with reading(path), path.open("rb") as file:
        head = file.read(1024)
    if b"\x89HDF\r\n" in head:  # It may follow a block of text, as in MATLAB's files.
        return "container"
    return MAGIC.get(head[:4]) or ENDINGS.get(path.suffix.lower(), "text")


def is_zarr(path: Path) -> bool:
    """Whether `path` is the root of a Zarr store."""
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def is_web_page(head: bytes) -> bool:
    """Whether a file that starts with these bytes is a server's message and not data."""
    return head.lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith(_PAGE_STARTS)


def open_container(path: Path, *, group: str | None = None) -> xr.Dataset:
    """Open a file or store lazily, unpacked and with NaN for what is missing. Times stay as stored.

    Raises `DataError` for an empty, truncated or foreign file. Read the values inside `reading`.
    """
    return open_releasable(path, group=group)[0]


def open_releasable(
    path: Path, *, group: str | None = None
) -> tuple[xr.Dataset, Callable[[], None]]:
    """As `open_container`, with a function that lets go of the file each time it is called.

    A later read opens the file again, and `Dataset.close` works only once.
    """
    import xarray as xr

    from emubench.data.missing import decoded

    options: dict[str, Any] = dict(_AS_STORED)
    if not path.exists():
        raise MissingDataError(f"{path} does not exist.")
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.is_dir():
            if not is_zarr(path):
                raise DataError(f"{path} is a folder, but not a Zarr store.")
            # Consolidated metadata goes stale when a store is edited.
            stored = xr.open_dataset(
                path, engine="zarr", group=group, consolidated=False, **options
            )
            lost = _lost_packed_chunks(path / (group or ""), stored)
            return decoded(stored, unwritten=lost), lambda: None
        with path.open("rb") as file:
            head = file.read(1024)
        if not head:
            raise DataError(f"{path} is empty. Download or write it again.")
        if is_web_page(head):
            raise DataError(
                f"{path} is an HTML page, not data: probably an error or login page that was "
                "saved under this name. Delete it and download the file again."
            )
        if head.startswith(b"CDF"):
            _check_classic_length(path, version=head[3])
        elif b"\x89HDF" not in head:
            raise DataError(
                f"{path} is not a NetCDF, HDF5 or Zarr file. Unpack or convert it first."
            )
        store = xr.backends.NetCDF4DataStore.open(str(path.absolute()), group=group)
        stored = xr.open_dataset(store, **options)
        unwritten = {} if head.startswith(b"CDF") else _unwritten_chunks(path, group, stored)
        dataset = decoded(_named(stored), netcdf=True, unwritten=unwritten)
        dataset.set_close(store.close)
        return dataset, store.close


def absent_pieces(path: Path, name: str, *, masked_too: bool = False) -> str | None:
    """Say so if an array of a Zarr store lacks chunks that are then read as a value.

    Zarr does not store a chunk that holds only its fill value, so this may be meant.

    Args:
        path: A file, or a store or one of its groups.
        name: The array.
        masked_too: Also count chunks that are read as NaN.
    """
    if not (path / name).is_dir():
        return None
    import zarr

    array = zarr.open_array(path / name, mode="r")
    if array.dtype.kind not in "iuf":
        return None
    fill = array.fill_value
    # xarray takes the fill value of Zarr 2 for `_FillValue`.
    masked = fill is not None and (array.metadata.zarr_format == 2 or np.isnan(fill))
    masked = masked or ("_FillValue" in array.attrs and array.attrs["_FillValue"] == fill)
    if masked and not masked_too:
        return None
    absent = _zarr_pieces(path / name).absent
    if not absent.any():
        return None
    return (
        f"{path}: '{name}' lacks {absent.sum():,} of its {absent.size:,} chunks, which read as "
        f"{'missing' if masked else fill or 0}. If they were lost, copy the store again. If that "
        "is their value, write it with `write_empty_chunks=True`."
    )


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn whatever a storage library raises about a damaged file into `DataError`."""
    try:
        yield
    except (EmubenchError, MemoryError):
        raise
    except PermissionError:
        raise DataError(f"Cannot read {path}: permission denied.") from None
    except Exception as cause:  # Each codec has exception types of its own.
        raise DataError(
            f"{path} is truncated or damaged ({cause}). Download or write it again."
        ) from cause


def _check_classic_length(path: Path, version: int) -> None:
    """The NetCDF library reads zeros past the end of a truncated NetCDF 3 file."""
    if version in (1, 2):
        from scipy.io import netcdf_file

        with path.open("rb") as file:
            netcdf_file(file, mmap=True).close()
        return
    import netCDF4

    with netCDF4.Dataset(path) as dataset:
        needed = sum(int(v.size) * v.dtype.itemsize for v in dataset.variables.values())
    if path.stat().st_size < needed:
        raise ValueError(f"its variables need {needed:,} bytes")


def _named(dataset: xr.Dataset) -> xr.Dataset:
    """Plain HDF5 has no dimensions. Name each after the one axis variable of its length."""
    names = {}
    for dim in dataset.dims:
        along = [
            name
            for name, variable in dataset.variables.items()
            if variable.dims == (dim,) and kind_of_name(name)
        ]
        if str(dim).startswith("phony_dim") and len(along) == 1:
            names[dim] = along[0]
    return dataset.swap_dims(names) if names else dataset


def _zarr_pieces(folder: Path) -> Pieces:
    import zarr

    from emubench.data.missing import Pieces

    array = zarr.open_array(folder, mode="r")
    shape = array.shards or array.chunks
    absent = np.zeros(_chunk_counts(array.shape, shape), bool)
    for index in np.ndindex(absent.shape):
        absent[index] = not (folder / array.metadata.encode_chunk_key(index)).exists()
    return Pieces(shape, absent)


def _lost_packed_chunks(folder: Path, stored: xr.Dataset) -> dict[str, Pieces]:
    """An absent chunk of packed integers would read as `add_offset`, a plausible value."""
    packed = [
        str(name)
        for name, variable in stored.data_vars.items()
        if variable.ndim and np.any(variable.attrs.get("add_offset", 0))
    ]
    pieces = {name: _zarr_pieces(folder / name) for name in packed}
    return {name: each for name, each in pieces.items() if each.absent.any()}


def _unwritten_chunks(path: Path, group: str | None, stored: xr.Dataset) -> dict[str, Pieces]:
    """HDF5 gives zeros for storage that nothing was written to, where no fill value is set."""
    names = [
        str(name)
        for name, variable in stored.data_vars.items()
        if variable.ndim and variable.size and "_FillValue" not in variable.attrs
    ]
    if not names:
        return {}
    import h5py

    from emubench.data.missing import Pieces

    unwritten = {}
    # Through a file object, since HDF5 refuses to open one file twice with different settings.
    with path.open("rb") as handle, h5py.File(handle, "r") as file:
        for name in names:
            array, shape = file[group or "/"].get(name), stored[name].shape
            if not isinstance(array, h5py.Dataset) or array.ndim != len(shape):
                continue
            if array.is_virtual or array.external:
                continue
            chunk = array.chunks or shape
            absent = np.ones(_chunk_counts(shape, chunk), bool)
            if array.chunks is None:
                absent[...] = array.id.get_storage_size() == 0
            elif array.id.get_num_chunks() >= absent.size:
                continue
            else:
                written: list[Any] = []
                array.id.chunk_iter(written.append)
                for each in written:
                    absent[tuple(np.array(each.chunk_offset) // chunk)] = False
            if absent.any():
                unwritten[name] = Pieces(chunk, absent)
    return unwritten


def _chunk_counts(shape: tuple[int, ...], chunk: tuple[int, ...]) -> list[int]:
    return [math.ceil(length / step) for length, step in zip(shape, chunk, strict=True)]
