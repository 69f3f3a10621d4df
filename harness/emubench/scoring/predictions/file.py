"""Recognising and opening a prediction file, which may come from a stranger."""

from __future__ import annotations

import hashlib
import json
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path

from emubench.arrays import Arrays
from emubench.core.limits import Limits
from emubench.data.opening import form_of, open_container, reading
from emubench.errors import SubmissionError
from emubench.result import SubmissionInfo
from emubench.scoring.predictions import archives, bare
from emubench.scoring.predictions.archives import plain_name
from emubench.scoring.predictions.source import Part, Predictions

_ZARR_METADATA = (".zarray", "zarr.json")
# A table takes several times its size in memory.
_TABLE_SHARE_OF_MEMORY = 8


def is_prediction_file(source: str) -> bool:
    """Whether `source` holds predictions rather than a model."""
    return archives.holds_predictions(Path(source))


class PredictionFile(Predictions):
    """A file, store, folder or archive of predictions, with its hash and a zip of it."""

    def __init__(self, path: Path, limits: Limits, stack: ExitStack) -> None:
        self.path, self.label, self.limits, self._stack = path, str(path), limits, stack
        self._scratch: Path | None = None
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
            name=plain_name(path.name or path.resolve().name),
            sha256=(digest if path.is_dir() else one).hexdigest(),
            framework="predictions",
            size_bytes=sum(file.stat().st_size for file in files),
        )

    def named_parts(self, split: str) -> list[Part]:
        parts = []
        for file in self._opened:
            if split in file.groups:
                parts += file.parts(split)
            elif split in self._names_of(file):
                parts += file.parts(None)
        return parts

    def other_parts(self, splits: Collection[str]) -> list[Part]:
        files = [file for file in self._opened if self._names_of(file).isdisjoint(splits)]
        return [part for file in files for part in file.parts(None) if part.table or part.dataset]

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            with super().reading():
                yield
        except SubmissionError as error:
            raise SubmissionError(self._as_given(str(error))) from error.__cause__

    @cached_property
    def _opened(self) -> list[_File]:
        self._scratch = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        with reading(self.path):
            paths = archives.prediction_files(self.path, self._scratch, self.limits)
        if not paths:
            raise SubmissionError(f"{self.path} holds no NetCDF, Zarr, HDF5, NumPy or table file.")
        return [_File(p, self._as_given(str(p)), self.limits, self._stack) for p in paths]

    def _as_given(self, text: str) -> str:
        """Name unpacked files by their archive, and not by the folder that they were put in."""
        return text.replace(str(self._scratch), str(self.path.parent)) if self._scratch else text

    def _names_of(self, file: _File) -> set[str]:
        """Among several files, the name of one or of its folder may be that of its split."""
        if len(self._opened) == 1:
            return set()
        shared = set.intersection(*(set(each.path.parents) for each in self._opened))
        folders = {folder.name for folder in file.path.parents if folder not in shared}
        return {plain_name(file.path.name), *folders}


class _File:
    """One file or store, whose groups are opened as they are asked for."""

    def __init__(self, path: Path, label: str, limits: Limits, stack: ExitStack) -> None:
        self.path, self.form = path, form_of(path)
        self._label, self._limits, self._stack = label, limits, stack
        self._parts: dict[str | None, list[Part]] = {}

    @cached_property
    def groups(self) -> set[str]:
        """The names of its groups. Listing them also refuses what is unsafe to open."""
        with reading(self.path):
            if self.form == "container":
                return _zarr_groups(self.path) if self.path.is_dir() else _hdf5_groups(self.path)
            if self.form == "npz":
                return {name.partition("/")[0] for name in self._arrays if "/" in name}
        return set()

    def parts(self, group: str | None) -> list[Part]:
        """The variables of a group, or those at the top."""
        if group not in self._parts:
            _ = self.groups
            with reading(self.path):
                self._parts[group] = self._open(group)
        return self._parts[group]

    @cached_property
    def _arrays(self) -> Arrays:
        return bare.read_arrays(self.path, self._limits.package_bytes, zipped=self.form == "npz")

    def _open(self, group: str | None) -> list[Part]:
        if self.form == "container":
            dataset = self._stack.enter_context(open_container(self.path, group=group))
            store = self.path / (group or "") if self.path.is_dir() else None
            return [Part(self._label, dataset, store=store)]
        if self.form in ("npz", "npy"):
            named = ((key.rpartition("/"), values) for key, values in self._arrays.items())
            own = {key: values for (folder, _, key), values in named if folder == (group or "")}
            return [Part(self._label, bare.from_arrays(own))]
        from emubench.data.tables import read_table

        limit = min(self._limits.package_bytes, self._limits.memory_bytes // _TABLE_SHARE_OF_MEMORY)
        return [Part(self._label, table=partial(read_table, self.path, limit=limit))]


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
