"""A table of data, split once into a file for each column, so that none is read whole.

`N.arrow` holds the cells of column N as they are written, and `N.bin` its float64 numbers once
they have been asked for.
"""

import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from filelock import FileLock

from emubench.arrays import Array
from emubench.core.storage import atomic_path, file_stamps, home
from emubench.data.labels import ReadOptions
from emubench.data.opening import reading
from emubench.data.tables import Header, Table, parts_of
from emubench.errors import DataError

_VERSION = 2


class CachedTable(Table):
    """A CSV or Parquet file of inputs or truth.

    Raises:
        DataError: If the file is no table, or has no rows.
    """

    def __init__(self, path: Path, options: ReadOptions, tags: Mapping[str, str]) -> None:
        # Cards share a table's cache, unless it takes their names to find its header.
        self._folder, header = _cached(path, replace(options, names=(), rename={}))
        is_whole = set(options.names) <= {*header.names, *tags, *options.rename.values()}
        if not is_whole and list(parts_of(path, options)[0].names) != header.names:
            self._folder, header = _cached(path, options)
        super().__init__(header, [], str(path), options, tags)

    def _parts(self, index: int) -> Iterator[pa.Array]:
        path = self._folder / f"{index % (len(self._header.names) + 1)}.arrow"
        with pa.OSFile(str(path)) as file:
            while file.tell() < file.size():
                yield from pa.ipc.open_stream(file).read_all().column(0).chunks

    def _numbers(self, name: str) -> Array:
        path = self._folder / f"{self._index(name)}.bin"
        if not path.exists():
            with atomic_path(path) as partial, partial.open("wb") as file:
                for part in self._parse(name):
                    part.astype("<f8").tofile(file)
        # Mapped anew for each read, so that the pages read do not pile up in this process.
        return np.memmap(path, "<f8", "r")


def _cached(path: Path, options: ReadOptions) -> tuple[Path, Header]:
    key = [str(path.resolve()), options.decimal, options.encoding, *options.names, *options.rename]
    shelf = home() / "cache" / "tables" / _digest(key)
    folder = shelf / _digest([_VERSION, file_stamps([path.resolve()])])
    if not folder.exists():
        shelf.mkdir(parents=True, exist_ok=True)
        with FileLock(shelf.with_suffix(".lock")):
            if not folder.exists():
                for stale in shelf.iterdir():
                    shutil.rmtree(stale, ignore_errors=True)
                with atomic_path(folder) as partial:
                    _write(path, options, partial)
    return folder, Header(**json.loads((folder / "header.json").read_text()))


def _write(path: Path, options: ReadOptions, folder: Path) -> None:
    folder.mkdir()
    with reading(path):
        header, parts = parts_of(path, options)
        for part in parts:
            for index, cells in enumerate(part):
                batch = pa.record_batch([cells], ["cells"])
                with (
                    (folder / f"{index}.arrow").open("ab") as file,
                    pa.ipc.new_stream(file, batch.schema) as stream,
                ):
                    stream.write(batch)
    if not (folder / "0.arrow").exists():
        raise DataError(f"{path} has no rows under its header.")
    (folder / "header.json").write_text(json.dumps(asdict(header)))


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]
