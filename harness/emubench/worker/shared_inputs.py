"""Hand a batch to the model's process in anonymous shared memory, with one copy."""

import fcntl
import mmap
import os
import sys
import tempfile
from typing import TypeAlias

import numpy as np

from emubench.arrays import Arrays

Layout: TypeAlias = dict[str, tuple[tuple[int, ...], str, int]]
"""The shape, type and offset of each array."""

_ALIGNMENT = 64  # what TensorFlow needs to use an array without copying it


class SharedInputs:
    """A buffer that has no name, so that it cannot outlive the processes that hold it."""

    def __init__(self) -> None:
        self._descriptor: int | None = None
        self._memory: mmap.mmap | None = None
        self._size = 0

    def write(self, inputs: Arrays) -> tuple[Layout, list[int]]:
        """Copy a batch in. Returns where its arrays lie, and the buffer's file if that is new."""
        layout: Layout = {}
        size = 0
        for name, array in inputs.items():
            layout[name] = array.shape, array.dtype.newbyteorder("=").str, size
            size += -(-array.nbytes // _ALIGNMENT) * _ALIGNMENT
        new = []
        if self._descriptor is None or size > self._size:
            self.release()
            self._size = max(size, mmap.PAGESIZE)
            self._descriptor, self._memory = _allocate(self._size)
            new = [self._descriptor]
        for name, (shape, dtype, offset) in layout.items():
            if self._memory is not None:
                np.copyto(np.ndarray(shape, dtype, self._memory, offset), inputs[name])
                continue
            data = np.ascontiguousarray(inputs[name], dtype).reshape(-1).view(np.uint8)
            done = 0
            while done < data.size:
                done += os.pwrite(self._descriptor, data[done:].data, offset + done)
        return layout, new

    def release(self) -> None:
        """Let go of the buffer. The next batch gets another, and this one stays as it is."""
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = self._memory = None


def _allocate(size: int) -> tuple[int, mmap.mmap | None]:
    # Touching a mapped file that the model has shrunk would kill the evaluator with SIGBUS,
    # so only a file whose size is sealed is mapped here.
    if sys.platform == "linux" and hasattr(os, "memfd_create") and hasattr(fcntl, "F_ADD_SEALS"):
        descriptor = os.memfd_create("emubench-inputs", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
        os.ftruncate(descriptor, size)
        seals = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | fcntl.F_SEAL_SEAL
        fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, seals)
        return descriptor, mmap.mmap(descriptor, size)
    with tempfile.TemporaryFile() as file:
        file.truncate(size)
        return os.dup(file.fileno()), None
