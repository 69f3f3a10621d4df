"""Opening NetCDF, Zarr and HDF5 by their content, and naming what is wrong with a bad file."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emubench.errors import DataError, EmubenchError, MissingDataError

if TYPE_CHECKING:
    import xarray as xr

_ZARR_MARKS = (".zgroup", ".zmetadata", "zarr.json")
_PAGE_STARTS = (b"<!doctype", b"<!--", b"<html", b"<head", b"<body", b"<h1", b"<?xml")
_LAZY: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}


def is_zarr(path: Path) -> bool:
    """Whether `path` is the root of a Zarr store."""
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def is_web_page(head: bytes) -> bool:
    """Whether a file that starts with these bytes is a server's message and not data."""
    return head.lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith(_PAGE_STARTS)


def open_container(
    path: Path, *, group: str | None = None, error: type[EmubenchError] = DataError
) -> xr.Dataset:
    """Open a file or store lazily, with packing and fill values decoded but times left as stored.

    Raises `error` for a missing, empty, truncated or foreign file. Where `error` is `DataError`,
    a missing file raises `MissingDataError`. Read the values inside `reading`.
    """
    import xarray as xr

    options: dict[str, Any] = _LAZY | {"group": group}
    if not path.exists():
        raise (MissingDataError if error is DataError else error)(f"{path} does not exist.")
    with reading(path, error=error), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.is_dir():
            if not is_zarr(path):
                raise error(f"{path} is a folder, but not a Zarr store.")
            # Consolidated metadata goes stale when a store is edited.
            return _centred(xr.open_dataset(path, engine="zarr", consolidated=False, **options))
        with path.open("rb") as file:
            head = file.read(1024)
        if not head:
            raise error(f"{path} is empty. Download or write it again.")
        if is_web_page(head):
            raise error(
                f"{path} is an HTML page, not data: probably an error or login page that was "
                "saved under this name. Delete it and download the file again."
            )
        if head.startswith(b"CDF"):
            _check_classic_length(path, version=head[3])
        elif b"\x89HDF" not in head:
            raise error(f"{path} is not a NetCDF, HDF5 or Zarr file. Unpack or convert it first.")
        return _centred(_named(xr.open_dataset(path, engine="netcdf4", **options)))


@contextmanager
def reading(path: Path | str, *, error: type[EmubenchError] = DataError) -> Iterator[None]:
    """Turn whatever a storage library raises about a damaged file into `error`."""
    try:
        yield
    except (EmubenchError, MemoryError):
        raise
    except PermissionError:
        raise error(f"Cannot read {path}: permission denied.") from None
    except Exception as cause:  # Each codec has exception types of its own.
        raise error(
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
    from emubench.core.grids import AXES

    axis_names = {name for names in AXES.values() for name in names}
    names = {}
    for dim in dataset.dims:
        along = [
            name
            for name, variable in dataset.variables.items()
            if variable.dims == (dim,) and str(name).lower() in axis_names
        ]
        if str(dim).startswith("phony_dim") and len(along) == 1:
            names[dim] = along[0]
    if not names:
        return dataset
    named = dataset.swap_dims(names)
    named.set_close(dataset.close)
    return named


def _centred(dataset: xr.Dataset) -> xr.Dataset:
    """Some models stamp a mean at the end of its period, which is in the next month or year."""
    for name, stamps in list(dataset.coords.items()):
        bounds = stamps.attrs.get("bounds")
        if " since " in str(stamps.attrs.get("units")) and bounds in dataset.variables:
            edges = dataset[bounds]
            if stamps.ndim == 1 and edges.shape == (stamps.size, 2):
                dataset.coords[name] = (stamps.dims, edges.values.mean(axis=1), stamps.attrs)
    return dataset
