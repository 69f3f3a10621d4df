"""One variable, in pieces over several files, read by the positions of its samples."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emubench.arrays import Array, Arrays
from emubench.data.labels import Axis, shown
from emubench.data.source import Source, block
from emubench.errors import DataError

Places = Mapping[str, Array]
"""Some samples, by their position along each sample dimension."""

_SMALL_BOX = 2**22
_VALUES_AT_ONCE = 2**21

# Weights are read on one thread while batches are read ahead on another, and files get closed.
_READING = threading.Lock()


@dataclass(frozen=True)
class Placement:
    """Where a file's entries along a dimension lie on the joined axis."""

    first: int
    size: int
    scattered: Array | None = None
    """Each entry's position, unless they run on from `first`."""

    @staticmethod
    def at(positions: Array) -> Placement:
        """The placement of entries at these distinct positions."""
        in_a_row = (np.diff(positions) == 1).all()
        return Placement(int(positions.min()), positions.size, None if in_a_row else positions)

    @cached_property
    def last(self) -> int:
        """The highest position."""
        return self.first + self.size - 1 if self.scattered is None else int(self.scattered.max())

    @property
    def positions(self) -> Array:
        """Each entry's position."""
        return np.arange(self.first, self.last + 1) if self.scattered is None else self.scattered

    def entries(self, positions: Array) -> Array:
        """The file's entry at each position, or -1."""
        if self.scattered is None:
            inside = (positions >= self.first) & (positions <= self.last)
            return np.where(inside, positions - self.first, -1)
        nearest = np.searchsorted(self.scattered, positions, sorter=self._order)
        entries = self._order[nearest.clip(max=self.size - 1)]
        return np.where(self.scattered[entries] == positions, entries, -1)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.positions)


@dataclass(frozen=True)
class Piece:
    """What one file holds of a variable."""

    source: Source
    placements: Mapping[str, Placement]
    """For each of the variable's sample dimensions. One may be a label of the whole file."""
    orders: Mapping[str, Array]
    """For the other dimensions whose order differs from the task's, the entries in that order."""


@dataclass(frozen=True)
class Field:
    """A variable over all its files. `cells` are its dimensions that number no samples."""

    name: str
    cells: Mapping[str, int]
    pieces: Sequence[Piece]
    missing_values: Sequence[float] = ()

    @property
    def dims(self) -> tuple[str, ...]:
        """Its sample dimensions. Along the others, it is repeated."""
        return tuple(self.pieces[0].placements)

    def coverage(self, sizes: Mapping[str, int]) -> Array:
        """Where it has values, over these sample dimensions. One that it lacks has length 1."""
        covered = np.zeros([size if dim in self.dims else 1 for dim, size in sizes.items()], bool)
        for piece in self.pieces:
            covered[_box(piece, list(sizes))] = True
        return covered

    def holds(self, places: Places) -> Array:
        """Whether it has each of these samples."""
        return np.any([_inside(piece, places)[0] for piece in self.pieces], axis=0)

    def read(self, places: Places, dtype: type | None = None) -> Array:
        """The values of samples that it holds. By default, as exact as they are stored."""
        is_double = any(piece.source.is_double(self.name) for piece in self.pieces)
        size = len(next(iter(places.values())))
        values = np.full(
            (size, *self.cells.values()), np.nan, np.float64 if is_double else np.float32
        )
        for piece in self.pieces_near(places):
            inside, entries = _inside(piece, places)
            if inside.all():
                values[:] = self._read_piece(piece, entries)
            elif inside.any():
                values[inside] = self._read_piece(piece, {d: e[inside] for d, e in entries.items()})
        for code in self.missing_values:
            values[np.isclose(values, code, rtol=1e-6, atol=0)] = np.nan
        with np.errstate(over="ignore"):  # What overflows is infinite, and is refused as that.
            return values.astype(dtype or values.dtype, copy=False)

    def pieces_near(self, places: Places) -> list[Piece]:
        """The pieces that may hold some of these samples."""
        ends = {dim: (places[dim].min(), places[dim].max()) for dim in self.dims}
        return [
            piece
            for piece in self.pieces
            if all(
                p.first <= ends[d][1] and ends[d][0] <= p.last for d, p in piece.placements.items()
            )
        ]

    def _read_piece(self, piece: Piece, entries: Places) -> Array:
        """Read a box around the samples, and pick them out of it."""
        stored = piece.source.variables[self.name]
        along = [dim for dim in self.dims if dim in stored]
        size = math.prod(int(np.ptp(entries[dim])) + 1 for dim in along)
        is_small = size * math.prod(self.cells.values()) <= _SMALL_BOX
        blocks = {dim: block(entries[dim], whole=is_small) for dim in along}
        values = piece.source.read(self.name, {dim: pick for dim, (pick, _) in blocks.items()})
        within = [places for _, places in blocks.values()]
        values = values.transpose([stored.index(dim) for dim in (*along, *self.cells)])
        counts = values.shape[: len(along)]
        flat = np.ravel_multi_index(within, counts) if within else np.zeros(1, int)
        values = values.reshape(-1, *self.cells.values())
        in_a_row = (np.diff(flat) == 1).all()
        values = values[flat[0] : flat[-1] + 1] if in_a_row else values[flat]
        for axis, dim in enumerate(self.cells, 1):
            if dim in piece.orders:
                values = values.take(piece.orders[dim], axis)
        return values


def read_fields(
    fields: Sequence[Field], places: Places, dtype: type | None = None, *, go_on: bool = False
) -> Arrays:
    """Read several variables, and close their files, whose caches would otherwise pile up.

    With `go_on`, the next read continues this one, and the last sample's files stay open for it.
    """
    last = {dim: positions[-1:] for dim, positions in places.items()}
    with _READING:
        try:
            return {field.name: field.read(places, dtype) for field in fields}
        finally:
            for source in _sources(fields, places) - (_sources(fields, last) if go_on else set()):
                source.close()


def _sources(fields: Sequence[Field], places: Places) -> set[Source]:
    return {piece.source for field in fields for piece in field.pieces_near(places)}


def _box(piece: Piece, dims: Sequence[str]) -> tuple[slice | Array, ...]:
    """The index of a piece in an array over `dims`, where one that it lacks has length 1."""
    placements = [piece.placements.get(dim, Placement(0, 1)) for dim in dims]
    if all(placement.scattered is None for placement in placements):
        return tuple(slice(placement.first, placement.last + 1) for placement in placements)
    return np.ix_(*(placement.positions for placement in placements))


def _inside(piece: Piece, places: Places) -> tuple[Array, Places]:
    """Which samples a piece holds, and its entries for them."""
    entries = {dim: placement.entries(places[dim]) for dim, placement in piece.placements.items()}
    inside = np.ones(len(next(iter(places.values()))), bool)
    for found in entries.values():
        inside &= found >= 0
    return inside, entries


def without_copies(field: Field, axes: Mapping[str, Axis], *, is_target: bool) -> Field:
    """The field with one piece for each part. Many files repeat an area, a mask or a forcing.

    Raises:
        DataError: If two files overlap in part, differ where they overlap, or repeat a target.
    """
    if len(field.pieces) == 1:
        return field
    # Along a dimension that every file spans, one position tells as much as all.
    cut = [
        dim
        for dim in field.dims
        if any(piece.placements[dim].size < axes[dim].values.size for piece in field.pieces)
    ]
    holder = np.full([axes[dim].values.size for dim in cut], -1, np.int32)
    kept: list[Piece] = []
    for piece in field.pieces:
        earlier = holder[_box(piece, cut)]
        if (index := int(earlier.max())) < 0:
            holder[_box(piece, cut)] = len(kept)
            kept.append(piece)
        elif is_target or (earlier != index).any() or not _agree(field, kept[index], piece):
            raise DataError(_overlap(field, kept[index], piece, axes))
    return replace(field, pieces=kept)


def _agree(field: Field, first: Piece, second: Piece) -> bool:
    """Whether the first piece has all the values of the second."""
    shape = [placement.size for placement in second.placements.values()]
    size, step = math.prod(shape), max(_VALUES_AT_ONCE // math.prod(field.cells.values()), 1)
    for start in range(0, size, step):
        samples = np.arange(start, min(start + step, size))
        entries = np.unravel_index(samples, shape) if shape else ()
        pairs = zip(second.placements.items(), entries, strict=True)
        places = {dim: placement.positions[own] for (dim, placement), own in pairs} or {"": samples}
        one, other = (
            read_fields([replace(field, pieces=[piece])], places)[field.name]
            for piece in (first, second)
        )
        if not np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True):
            return False
    return True


def _overlap(field: Field, first: Piece, second: Piece, axes: Mapping[str, Axis]) -> str:
    labels = []
    for dim in field.dims:
        shared = np.intersect1d(first.placements[dim].positions, second.placements[dim].positions)
        labels.append(f"{dim} = {shown(axes[dim].values[shared[0]])}")
    return (
        f"The files do not join: {first.source.path} and {second.source.path} both hold "
        f"'{field.name}'{' at ' if labels else ''}{', '.join(labels)}. Leave one out of 'files'. "
        "If they are different scenarios or members, add the coordinate or attribute that says so "
        "to 'samples', or take it from their names, as in files = \"tas_{scenario}.nc\"."
    )
