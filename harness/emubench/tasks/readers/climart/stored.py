"""Reading runs of columns from one array of one HDF5 file."""

import io
import math
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from emubench.arrays import Array
from emubench.errors import DataError
from emubench.tasks.readers.climart.layout import open_file

_COLUMNS_IN_CACHE = 128  # 1.1 MB of `layers`
_FILL_ATTRIBUTES = ("_FillValue", "missing_value")


@dataclass(frozen=True)
class StoredArray:
    """An array on disk. It holds no open file, so threads and processes can share it."""

    path: Path
    name: str
    shape: tuple[int, ...]
    """Of one column."""
    offset: int | None
    """Where the values start, if they are plain float32 in one piece, as the published ones are."""
    stamp: tuple[int, int]
    unwritten: tuple[range, ...]
    """The columns for which HDF5 holds no values, and would make some up."""
    is_empty: bool
    """Whether no column was written at all."""
    fill_values: tuple[float, ...]
    """What the file itself declares to mean "missing"."""

    def read(self, start: int, stop: int, features: int) -> Array:
        """Float32 columns, with the first `features` entries of the last axis."""
        values = self._read(start, stop, features)
        for fill in self.fill_values:
            if (missing := values == np.float32(fill)).any():
                column = start + np.nonzero(missing)[0][0]
                raise DataError(
                    f"{self.path}: '{self.name}' has its fill value ({fill:g}) in column "
                    f"{column}, so data is missing. Repair the file or fetch it again."
                )
        return values

    def first_unwritten(self, start: int, stop: int) -> int | None:
        """The first of these columns that was never written, in whole or in part."""
        overlapping = (gap for gap in self.unwritten if gap.start < stop and start < gap.stop)
        return next((max(gap.start, start) for gap in overlapping), None)

    def _read(self, start: int, stop: int, features: int) -> Array:
        try:
            if _stamp(self.path) != self.stamp:
                raise OSError("it changed while it was in use")
            if self.offset is None:
                with open_file(self.path) as file:
                    values = file[self.name][start:stop, ..., :features]
                return values.astype(np.float32, copy=False)
            # Twice as fast as HDF5's own selection, and other threads run meanwhile.
            with self.path.open("rb") as file:
                file.seek(self.offset + 4 * start * math.prod(self.shape))
                return self._read_plain(file, stop - start, features)
        except OSError as error:
            raise DataError(
                f"Cannot read '{self.name}' in {self.path}: {error.strerror or error}. Try again, "
                "or delete the file and run `emubench data prepare`."
            ) from None

    def _read_plain(self, file: io.BufferedReader, count: int, features: int) -> Array:
        values = np.empty((count, *self.shape[:-1], features), np.float32)
        if features == self.shape[-1]:
            return _fill(file, values)
        buffer = np.empty((min(count, _COLUMNS_IN_CACHE), *self.shape), np.float32)
        run = np.dtype((np.void, 4 * features))  # so that NumPy copies a layer's features as one
        for first in range(0, count, _COLUMNS_IN_CACHE):
            whole = _fill(file, buffer[: count - first])
            values[first : first + len(whole)].view(run)[:] = whole[..., :features].view(run)
        return values


def locate(path: Path, names: list[str]) -> dict[str, StoredArray]:
    """Find arrays in a file whose header has been checked."""
    stamp, found = _stamp(path), {}
    with open_file(path) as file:
        for name in names:
            array = file[name]
            # An external link leads to another file, and an array never written has no storage.
            plain = array.dtype == np.float32 and array.file == file
            plain = plain and array.id.get_storage_size() == array.nbytes
            offset = array.id.get_offset() if plain else None
            found[name] = StoredArray(
                path=path,
                name=name,
                shape=array.shape[1:],
                offset=offset,
                stamp=stamp,
                unwritten=_unwritten(array),
                is_empty=array.id.get_storage_size() == 0,
                fill_values=_fill_values(array),
            )
    return found


def _unwritten(array: h5py.Dataset) -> tuple[range, ...]:
    """HDF5 gives a chunk, or an array in one piece, its storage at the first write."""
    if array.chunks is None:
        stored = array.is_virtual or array.id.get_storage_size() > 0
        return () if stored else (range(len(array)),)
    counts = [math.ceil(n / chunk) for n, chunk in zip(array.shape, array.chunks, strict=True)]
    if array.id.get_num_chunks() == math.prod(counts):
        return ()
    written: Counter[int] = Counter()
    array.id.chunk_iter(lambda chunk: written.update([chunk.chunk_offset[0]]))
    height, across = array.chunks[0], math.prod(counts[1:])
    starts = range(0, len(array), height)
    return tuple(range(first, first + height) for first in starts if written[first] < across)


def _fill_values(array: h5py.Dataset) -> tuple[float, ...]:
    """Zero is HDF5's default and a true flux at night, so it is left to the split's checks."""
    declared = [array.fillvalue, *(array.attrs.get(key, 0) for key in _FILL_ATTRIBUTES)]
    numbers = [np.ravel(entry) for entry in declared if np.asarray(entry).dtype.kind in "iuf"]
    return tuple({float(fill) for fill in np.concatenate(numbers) if fill and np.isfinite(fill)})


def _stamp(path: Path) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def _fill(file: io.BufferedReader, values: Array) -> Array:
    if file.readinto(values.data) != values.nbytes:
        raise OSError("it is truncated")
    return values
