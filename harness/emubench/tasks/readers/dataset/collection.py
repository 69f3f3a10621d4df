"""The files of one `files` pattern, joined into variables over common sample dimensions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from emubench.arrays import Array
from emubench.data.labels import Axis
from emubench.errors import DataError, unknown_choice
from emubench.tasks.readers.dataset import joining
from emubench.tasks.readers.dataset.array_file import ArrayFile
from emubench.tasks.readers.dataset.duplicates import without_copies
from emubench.tasks.readers.dataset.field import Field, Piece, Places
from emubench.tasks.readers.dataset.joining import Placement
from emubench.tasks.readers.dataset.options import Plan
from emubench.tasks.readers.dataset.source import Source
from emubench.tasks.readers.dataset.standard import Standard, require_same_landmarks
from emubench.tasks.readers.dataset.table_file import ROW, TableFile


@dataclass(frozen=True)
class Column:
    """Labels along one sample dimension: its coordinate, another variable, or a table's column."""

    dim: str
    axis: Axis
    """The distinct labels."""
    codes: Array | None = None
    """The label at each position of the dimension, unless these are the dimension's own."""

    def at(self, places: Places) -> Array:
        """The number of each sample's label."""
        return places[self.dim] if self.codes is None else self.codes[places[self.dim]]


class Collection:
    """Opening reads the files' labels, and the values only of variables that several repeat.

    Raises:
        DataError: If a name of the card is not in the files, or the files do not join.
    """

    def __init__(
        self, folder: Path, sources: Sequence[Source], plan: Plan, standard: Standard
    ) -> None:
        self.folder, self._plan, self._standard = folder, plan, standard
        self.names = {name for source in sources for name in (*source.variables, *source.tags)}
        """Every variable, coordinate or column, whether the card uses it or not."""
        self._dimensions = {dim for source in sources for dim in (*source.sizes, *source.tags)}
        self.is_table = isinstance(sources[0], TableFile)
        self.dims = (ROW,) if self.is_table else self._sample_dims(sources)
        """The dimensions that number the samples, the slowest first."""
        area = {plan.options.area} - {"latitude"}
        held = {*plan.variables, *area, *(() if self.is_table else plan.labels)} - {*self.dims}
        self.sources = [source for source in sources if held & source.variables.keys()]
        for name in plan.options.inputs:
            if not self._holders(name):
                raise self.unknown("variable", name)
        if self.is_table:
            self._require_whole_tables()
        self.axes: dict[str, Axis] = {}
        self._placements: dict[str, dict[Path, Placement]] = {}
        for dim in self.dims:
            self._join(dim)
        names = [*plan.card.targets, *plan.options.inputs]
        self.fields = {name: self.field(name) for name in names if self._holders(name)}
        """The inputs, and the targets that are not withheld."""
        self._columns: dict[str, Column] = {}

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each sample dimension."""
        return {dim: axis.values.size for dim, axis in self.axes.items()}

    def unknown(self, what: str, name: str) -> DataError:
        """The error for a name that no file has, with the nearest one."""
        known = {"dimension": self._dimensions, "coordinate": self._dimensions | self.names}
        return DataError(
            f"{self.folder}: {unknown_choice(what, name, known.get(what, self.names))}"
        )

    def field(self, name: str) -> Field:
        """A variable over all the files that hold it."""
        holders = self._holders(name)
        if not holders:
            raise self.unknown("variable", name)
        pieces = [
            Piece(
                source,
                self._placements_of(source, name),
                self._standard.fit(source, name, self.dims),
            )
            for source in holders
        ]
        for piece in pieces:
            if piece.placements.keys() != pieces[0].placements.keys():
                raise DataError(
                    f"The files do not join: '{name}' varies along "
                    f"({', '.join(pieces[0].placements)}) in {holders[0].path}, but along "
                    f"({', '.join(piece.placements)}) in {piece.source.path}. Label both alike."
                )
        variable = self._standard.variables[name]
        cells = dict(zip(variable.dims, variable.shape, strict=True))
        field = Field(name, cells, pieces, self._plan.options.missing_values)
        return without_copies(field, self.axes, is_target=name in self._plan.card.targets)

    def column(self, name: str) -> Column:
        """The labels that a `where`, `samples` or `blocks` of the card names."""
        if name not in self._columns:
            is_own = name in self.dims and not (self.is_table and self._holders(name))
            self._columns[name] = (
                Column(name, self.axes[name]) if is_own else self.read_column(name)
            )
        return self._columns[name]

    def read_column(self, name: str) -> Column:
        """A variable of one sample dimension, as labels."""
        parts = {}
        for source in self._label_holders(name):
            parts[source.path] = source.labels(name)
            source.close()
        dim = self._holders(name)[0].variables[name][0] if parts else ROW
        for source in self.sources if self.is_table else ():
            if source.path not in parts and (label := source.file_label(name)) is not None:
                parts[source.path] = label, np.zeros(source.sizes[ROW], np.int64)
        if not parts:
            raise self.unknown("column" if self.is_table else "coordinate", name)
        axes = joining.alike(name, {path: axis for path, (axis, _) in parts.items()})
        every = Axis.joined(list(axes.values()))
        _, firsts, merged = np.unique(every.values, return_index=True, return_inverse=True)
        codes, done = np.full(self.sizes[dim], -1, np.int32), 0
        for path, (axis, own) in parts.items():
            positions, new = self._placements[dim][path].positions, merged[done + own]
            if ((codes[positions] >= 0) & (codes[positions] != new)).any():
                raise DataError(
                    f"The files do not join: '{name}' in {path} differs from that of another file "
                    f"along '{dim}'. Put them in one order, or merge them."
                )
            codes[positions], done = new, done + axis.values.size
        if (codes < 0).any():
            raise DataError(f"{self.folder}: some files lack '{name}'. Give it in all of them.")
        return Column(dim, every.take(firsts), codes)

    def _holders(self, name: str) -> list[Source]:
        return [source for source in self.sources if name in source.variables]

    def _label_holders(self, name: str) -> list[Source]:
        holders = self._holders(name)
        for source in holders:
            dims = source.variables[name]
            if len(dims) != 1 or dims[0] not in self.dims:
                raise DataError(
                    f"{source.path}: '{name}' lies along ({', '.join(dims)}), so it cannot choose "
                    f"or group samples. It must lie along one of 'samples': {', '.join(self.dims)}."
                )
        return holders

    def _sample_dims(self, sources: Sequence[Source]) -> tuple[str, ...]:
        """The card's `samples`, led by the dimensions of which every split takes one label."""
        plan = self._plan

        def is_dimension(name: str) -> bool:
            return any(name in s.sizes or s.file_label(name) is not None for s in sources)

        if not plan.options.samples:
            held = ", ".join(dict.fromkeys(dim for source in sources for dim in source.sizes))
            raise DataError(
                f"{self.folder} holds arrays, so the card needs 'samples' under [options]: the "
                f'dimensions that number the samples, as in samples = ["time"]. There are: {held}.'
            )
        for name in plan.options.samples:
            if not is_dimension(name) and not any(
                len(s.variables.get(name, ())) == 1 for s in sources
            ):
                raise self.unknown("dimension", name)
        tested = {name for rule in plan.rules.values() for name in rule.where}
        for name in tested - {*plan.options.samples, *plan.pinned}:
            if is_dimension(name):
                raise DataError(
                    f"'where' tests '{name}', which is not among the card's 'samples'. Add it "
                    "there, or give it a single label in every split."
                )
        pinned = [n for n in plan.pinned if n in plan.options.samples or is_dimension(n)]
        dims = tuple(dict.fromkeys([*pinned, *plan.options.samples]))
        for source in sources:
            assert isinstance(source, ArrayFile)
            source.adopt(dims)
        return dims

    def _require_whole_tables(self) -> None:
        """Row numbers alone are no safe way to pair one table's columns with another's."""
        for source in self.sources if not self._plan.options.samples else ():
            for name in self._plan.options.inputs:
                if name not in source.variables:
                    raise DataError(
                        f"The files do not join: {source.path} lacks the column '{name}'. Merge "
                        "the tables, or name the columns that they share as 'samples' under "
                        "[options]."
                    )

    def _join(self, dim: str) -> None:
        targets = self._plan.card.targets
        # The targets' files come first, so that the labels are spelt as they spell them.
        ordered = sorted(self.sources, key=lambda s: not any(t in s.variables for t in targets))
        found = {s: s.axis(dim) if dim in s.sizes else s.file_label(dim) for s in ordered}
        parts = {source: axis for source, axis in found.items() if axis is not None}
        if not parts:
            raise DataError(f"{self.folder}: no variable of the card has the dimension '{dim}'.")
        for source, axis in parts.items():
            if not axis.values.size:
                raise DataError(f"{source.path} is empty along '{dim}'. Remove the file.")
        labelled = {source.path: axis for source, axis in parts.items() if axis.length is None}
        bare = [
            source for source in self.sources if source in parts and source.path not in labelled
        ]
        if labelled:
            self.axes[dim], placements = joining.join(dim, labelled)
            first = next(iter(placements.values()))
            placements |= {source.path: first for source in bare}
        else:
            placements = self._by_position(dim, bare)
            length = max(placement.last for placement in placements.values()) + 1
            self.axes[dim] = replace(Axis.positions(length), kind=parts[bare[0]].kind)
        self._placements[dim] = placements
        self._check_unlabelled(dim, bare, parts)

    def _by_position(self, dim: str, sources: Sequence[Source]) -> dict[Path, Placement]:
        """Along the first dimension, files that hold the same variables follow each other."""
        inner = [d for d in self.dims if any(d in source.sizes for source in sources)]
        lengths: Counter[object] = Counter()
        placements = {}
        for source in sources:
            others = [d for d in self.dims if d != dim]
            axes = [source.axis(d) if d in source.sizes else source.file_label(d) for d in others]
            where = tuple(axis.values.tobytes() for axis in axes if axis is not None)
            keys = [
                (name, where)
                for name in self._plan.variables
                if dim == inner[0] and {*inner} <= {*source.variables.get(name, ())}
            ]
            first = max((lengths[key] for key in keys), default=0)
            placements[source.path] = Placement(first, source.sizes[dim])
            for key in keys:
                lengths[key] = first + source.sizes[dim]
        return placements

    def _check_unlabelled(
        self, dim: str, bare: Sequence[Source], parts: Mapping[Source, Axis]
    ) -> None:
        """Files that start at one position must be alike along a dimension without labels."""
        placements = self._placements[dim]
        leaders = {placements[s.path].first: s for s in reversed(list(parts))}
        for source in bare:
            leader = leaders[placements[source.path].first]
            has_labels = self.axes[dim].length is None
            due = self.sizes[dim] if has_labels else parts[leader].values.size
            if source.sizes[dim] != due or placements[source.path].size != due:
                raise DataError(
                    f"The files do not join: '{dim}' has {joining.describe(parts[source])} in "
                    f"{source.path}, but {joining.describe(parts[leader])} in {leader.path}. Give "
                    "it a coordinate in every file."
                )
            require_same_landmarks(dim, source, leader)

    def _placements_of(self, source: Source, name: str) -> dict[str, Placement]:
        """A file's own label holds for its variables, but not for a fixed field of one file."""
        stored = source.variables[name]
        is_fixed = not {*stored} & {*self.dims} and len(self._holders(name)) == 1
        return {
            dim: self._placements[dim][source.path]
            for dim in self.dims
            if dim in stored
            or (dim not in source.sizes and source.path in self._placements[dim] and not is_fixed)
        }
