"""Serving consecutive reads from one larger one, so that a chunk is seldom unpacked twice."""

import math
from collections.abc import Sequence

from emubench.arrays import Arrays
from emubench.tasks.readers.dataset.field import Field, read_fields
from emubench.tasks.readers.dataset.selection import Selection

_VALUES_AHEAD = 2**22
_SAMPLES_AHEAD = 2**17


class ReadAhead:
    """Reads some variables of a split. A read that does not follow the last one is read alone."""

    def __init__(
        self, fields: Sequence[Field], selection: Selection, dtype: type | None = None
    ) -> None:
        self._fields, self._selection, self._dtype = fields, selection, dtype
        cells = sum(math.prod(field.cells.values()) for field in fields)
        self._ahead = min(_VALUES_AHEAD // max(cells, 1), _SAMPLES_AHEAD)
        self._held: tuple[int, int, Arrays] = 0, 0, {}
        self._next = -1

    def __call__(self, start: int, stop: int) -> Arrays:
        """The values of the samples from `start` up to `stop`, which the caller may change."""
        follows, self._next = start == self._next, stop
        first, last, arrays = self._held
        if not first <= start < stop <= last:
            if not follows:
                return read_fields(self._fields, self._selection.places(start, stop), self._dtype)
            self._held, arrays = (0, 0, {}), {}  # Let go of the old values before reading anew.
            self._held = first, last, arrays = self._read_on(start, stop - start)
        part = slice(start - first, stop - first)
        return {name: values[part].copy() for name, values in arrays.items()}

    def _read_on(self, start: int, batch: int) -> tuple[int, int, Arrays]:
        selection = self._selection
        stop = min(start + max(self._ahead // batch, 1) * batch, selection.size)
        # A file stays open only if the next read starts in it, and so will close it.
        go_on = stop < selection.size and all(
            len(field.pieces_near(selection.places(stop - 1, stop + 1))) == 1
            for field in self._fields
        )
        places = selection.places(start, stop)
        return start, stop, read_fields(self._fields, places, self._dtype, go_on=go_on)
