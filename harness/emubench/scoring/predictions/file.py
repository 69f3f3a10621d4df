"""Recognising and opening a prediction file, which may come from a stranger."""

from __future__ import annotations

import hashlib
import json
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from emubench.core.containers import is_web_page, is_zarr, open_container, reading
from emubench.core.limits import Limits
from emubench.errors import SubmissionError, UsageError
from emubench.result import SubmissionInfo

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
VERSION_KEY, TASK_KEY, SPLIT_KEY = "emubench_format_version", "emubench_task", "emubench_split"

_TABLES = (".csv", ".tsv", ".txt", ".gz")
_ARRAYS = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".hdf", ".zarr", ".npz")
_ZARR_METADATA = (".zarray", "zarr.json")


def is_prediction_file(source: str) -> bool:
    """Whether `source` holds predictions rather than a model."""
    path = Path(source)
    if path.is_dir():
        return not (path / "submission.toml").exists() and (path.suffix == ".zarr" or is_zarr(path))
    return path.is_file() and path.suffix.lower() in _TABLES + _ARRAYS


class PredictionFile:
    """A file or Zarr store of predictions, with its hash and a zip of it for the record."""

    def __init__(self, path: Path, limits: Limits, stack: ExitStack) -> None:
        self.path, self.limits, self._stack = path, limits, stack
        self.is_table = path.is_file() and path.suffix.lower() in _TABLES
        self.archive = Path(stack.enter_context(tempfile.TemporaryDirectory()), "predictions.zip")
        files = _files(path, limits)
        digest = hashlib.sha256()
        with zipfile.ZipFile(self.archive, "w") as archive:
            for file in files:
                name = file.relative_to(path).as_posix() if path.is_dir() else ""
                entry = zipfile.ZipInfo(f"{path.name}/{name}".rstrip("/"))
                with file.open("rb") as source, archive.open(entry, "w", force_zip64=True) as copy:
                    shutil.copyfileobj(source, copy)
                    source.seek(0)
                    one = hashlib.file_digest(source, "sha256")
                digest.update(f"{name}\0{one.hexdigest()}\n".encode(errors="replace"))
        self.about = SubmissionInfo(
            name=re.sub(r"(?i)(\.csv)?\.\w+$", "", path.name) or path.name,
            sha256=(digest if path.is_dir() else one).hexdigest(),
            framework="predictions",
            size_bytes=sum(file.stat().st_size for file in files),
        )

    def task_id(self) -> str:
        """The task that `emubench predict` noted in the file."""
        if self.is_table or not (task := self.top.attrs.get(TASK_KEY)):
            raise UsageError(f"{self.path} does not say which task it is for. Pass --task.")
        if not re.fullmatch(r"\w[\w.-]*", str(task)) or str(task).endswith(".toml"):
            raise UsageError(f"{self.path} names no task id, but '{task}'. Pass --task.")
        return str(task)

    @cached_property
    def top(self) -> xr.Dataset:
        """The variables at the top of the file."""
        dataset = self._open(None)
        if str(dataset.attrs.get(VERSION_KEY, FORMAT_VERSION)) != str(FORMAT_VERSION):
            raise UsageError(f"{self.path} was written by a newer emubench. Upgrade emubench.")
        return dataset

    def dataset(self, split: str, *, first: bool) -> xr.Dataset:
        """A split's variables: the group of its name, or the top of the file for the first."""
        if split in self._groups:
            return self._open(split)
        written_for = str(self.top.attrs.get(SPLIT_KEY, split if first else "test"))
        if written_for != split:
            raise SubmissionError(
                f"{self.path} holds the split '{written_for}', and no group named '{split}'. Add "
                f"that group, or score this part alone with --split {written_for}."
            )
        return self.top

    @cached_property
    def _groups(self) -> set[str]:
        with reading(self.path, error=SubmissionError):
            if self.path.is_dir():
                return _zarr_groups(self.path)
            if self.path.suffix.lower() == ".npz":
                return {name.partition("/")[0] for name in self._npz if "/" in name}
            return _hdf5_groups(self.path)

    @cached_property
    def _npz(self) -> dict[str, np.ndarray]:
        with self.path.open("rb") as file:
            if is_web_page(file.read(1024)):
                raise SubmissionError(f"{self.path} is an HTML page, not data. Fetch it again.")
        with reading(self.path, error=SubmissionError), zipfile.ZipFile(self.path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > self.limits.package_bytes:
                raise SubmissionError(f"{self.path} unpacks to more than --max-package allows.")
            arrays = {}
            for name in archive.namelist():
                try:
                    with archive.open(name) as member:
                        arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member)
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    raise SubmissionError(
                        f"{self.path}: '{name}' holds pickled objects, which are never loaded. "
                        "Save numbers, text or datetime64 values."
                    ) from None
            return arrays

    def _open(self, group: str | None) -> xr.Dataset:
        _ = self._groups  # Listing the groups also refuses what is unsafe to open.
        if self.path.suffix.lower() != ".npz":
            opened = open_container(self.path, group=group, error=SubmissionError)
            return self._stack.enter_context(opened)
        parts = ((name.rpartition("/"), values) for name, values in self._npz.items())
        return _from_arrays({key: v for (folder, _, key), v in parts if folder == (group or "")})


@contextmanager
def open_predictions(path: Path, limits: Limits) -> Iterator[PredictionFile]:
    """Open a prediction file for as long as the block runs."""
    with ExitStack() as stack:
        yield PredictionFile(path, limits, stack)


def _files(path: Path, limits: Limits) -> list[Path]:
    entries = sorted(path.rglob("*")) if path.is_dir() else [path]
    for entry in entries:
        if path.is_dir() and not entry.resolve().is_relative_to(path.resolve()):
            raise SubmissionError(f"{entry} is a link that leads out of the store. Copy it in.")
    files = [entry for entry in entries if entry.is_file()]
    if not files:
        raise SubmissionError(f"{path} is empty.")
    if len(files) > limits.package_files:
        raise SubmissionError(f"{path} has {len(files):,} files, more than --max-files allows.")
    if sum(file.stat().st_size for file in files) > limits.package_bytes:
        raise SubmissionError(f"{path} is larger than --max-package allows.")
    return files


def _zarr_groups(path: Path) -> set[str]:
    for file in (file for name in _ZARR_METADATA for file in path.rglob(name)):
        metadata = json.loads(file.read_bytes())
        codecs = [metadata.get(key) for key in ("compressor", "filters", "codecs")]
        if "pickle" in json.dumps(codecs).lower():
            raise SubmissionError(f"{file} uses the pickle codec, which would run code. Drop it.")
    nodes = {file: json.loads(file.read_bytes()) for file in path.glob("*/zarr.json")}
    groups = [file for file, node in nodes.items() if node.get("node_type") == "group"]
    return {file.parent.name for file in (*groups, *path.glob("*/.zgroup"))}


def _hdf5_groups(path: Path) -> set[str]:
    """HDF5 can take its values from other files, such as the one that holds the targets."""
    import h5py

    if not h5py.is_hdf5(path):
        return set()

    def borrowed(name: str, link: object) -> str | None:
        if isinstance(link, h5py.ExternalLink):
            return name
        item = file[name] if isinstance(link, h5py.HardLink) else None
        return (
            name if isinstance(item, h5py.Dataset) and (item.is_virtual or item.external) else None
        )

    with h5py.File(path, "r", locking=False) as file:
        if name := file.visititems_links(borrowed):
            raise SubmissionError(f"{path}: '{name}' refers to another file. Store the values.")
        return {name for name, item in file.items() if isinstance(item, h5py.Group)}


def _from_arrays(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    """Give bare arrays dimensions: an axis belongs to the one-dimensional arrays of its length.

    `NAME_units` holds a unit, and a scalar is an attribute.
    """
    import xarray as xr

    dataset = xr.Dataset(attrs={name: a.item() for name, a in arrays.items() if a.ndim == 0})
    for name, values in arrays.items():
        if values.ndim:
            repeats = [values.shape[:axis].count(n) for axis, n in enumerate(values.shape)]
            dims = [f"phony_dim_{n}_{k}" for n, k in zip(values.shape, repeats, strict=True)]
            unit = dataset.attrs.get(f"{name}_units")
            dataset[name] = (dims, values, {} if unit is None else {"units": unit})
    return dataset
