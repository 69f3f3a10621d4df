"""Finding a target in the files of a submission: which variable it is, or which columns."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence

import numpy as np

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data.labels import Axis, Column, Kind, Sort
from emubench.data.source import Picks, Source, joined_labels
from emubench.data.tables import ROW, Table
from emubench.errors import DataError
from emubench.scoring.predictions.bare import NAMELESS
from emubench.scoring.predictions.layout import ROW_NUMBERS, Goal
from emubench.scoring.predictions.source import SPLIT_KEY

_NAMELESS = re.compile(rf"(?i){NAMELESS}|arr_0|(y_?)?(pred(iction)?s?|hat)|0")
_PREDICTED = re.compile(r"(?i)pred(?!ictor)|hat\b|sim|model|forecast|estimat|emul|fitted|guess")


def find_pieces(
    sources: Sequence[Source], goal: Goal, split: str, label: str, *, alone: bool
) -> list[tuple[Source, str]]:
    """Each file that holds some of a target, with its name there. Tables count as one.

    `alone` says that the task has no other target.
    """
    target = goal.target
    named = {s: names for s in sources if (names := _names(s, target, False))}
    if not named and alone:
        named = {s: names for s in sources if (names := _names(s, target, True))}
    if not named:
        every = dict.fromkeys(name for source in sources for name in source.variables)
        held = ", ".join(list(every)[:40]).replace(NAMELESS, "one without a name")
        raise DataError(
            f"{label} lacks the variable '{target.name}'. Its variables are: {held or 'none'}."
        )
    tables = {source: names for source, names in named.items() if isinstance(source, Table)}
    arrays = [(source, names[0]) for source, names in named.items() if source not in tables]
    return arrays + ([(Rows(tables, goal, split, label), target.name)] if tables else [])


def rival(source: Source, name: str, known: Collection[str]) -> tuple[str, bool]:
    """Another variable of a target's shape that the task does not know, if there is one.

    The second value says whether it is named like a prediction.
    """
    known = {each.lower() for each in (*known, *ROW_NUMBERS, name)}
    others = [
        other
        for other in source.data_variables
        if sorted(source.variables[other]) == sorted(source.variables[name])
        and known.isdisjoint([other.lower(), re.sub(r"_\d+$", "", other.lower())])
    ]
    named = [other for other in others if _PREDICTED.search(other)]
    return next(iter(named or others), ""), bool(named)


class Rows(Source):
    """A split's rows of some tables, end to end.

    A target's further dimensions are either columns of labels, with a row for each value, or
    numbered columns such as `heating_0` to `heating_59`.
    """

    def __init__(self, columns: dict[Table, list[str]], goal: Goal, split: str, label: str) -> None:
        self._tables = tables = list(columns)
        self._first = first = tables[0]
        super().__init__(first.label if len(tables) == 1 else label, first.options, {})
        target, own = goal.target, columns[first]
        shared = [n for n in (*first.variables, *first.tags) if n not in own]
        shared = [n for n in shared if all(n in (*t.variables, *t.tags) for t in tables)]
        self.variables = dict.fromkeys([*shared, target.name], (ROW,))
        self.warnings, self.time_doubts = first.warnings, first.time_doubts
        self._kept: slice | Array = slice(None)
        self._cells: dict[str, Axis] = {}
        if SPLIT_KEY in shared:
            splits = self.labels(SPLIT_KEY, "text")
            self._kept, self.label = (
                np.flatnonzero(splits.values == split),
                f"{self.label} ({split})",
            )
            if not self._kept.size:
                raise DataError(f"{label} has no row whose '{SPLIT_KEY}' is '{split}'.")

        if len({table.unit(names[0]) for table, names in columns.items()}) > 1:
            raise DataError(f"{label} holds '{target.name}' in different units. Use one.")
        self._unit = first.unit(own[0])
        numbered = not target.answers_to(own[0]) and not _NAMELESS.fullmatch(own[0])
        if numbered and any(names != own for names in columns.values()):
            raise DataError(f"{label} has other columns of '{target.name}' in some of its files.")
        parts = [np.stack([t.read(n, {}) for n in names], axis=1) for t, names in columns.items()]
        self._values = np.concatenate(parts)[self._kept]
        if numbered:
            self._cells = self._numbered(goal, own)
        self.variables |= {dim: (dim,) for dim in self._cells}
        self.variables[target.name] = (ROW, *self._cells)
        self.sizes = {ROW: len(self._values)} | {d: a.values.size for d, a in self._cells.items()}
        self._values = self._values.reshape(tuple(self.sizes.values()))

    @property
    def data_variables(self) -> list[str]:
        return [name for name in self._first.data_variables if name in self.variables]

    def read(self, name: str, picks: Picks) -> Array:
        values = self._values
        for axis, dim in enumerate(self.sizes):
            values = values[(*[slice(None)] * axis, picks.get(dim, slice(None)))]
        return values

    def labels(self, name: str, sort: Sort | None = None) -> Column:
        if name in self._cells:
            return Column.of(self._cells[name], (name,))
        columns = joined_labels(name, self._tables, sort)
        pairs = zip(columns, self._tables, strict=True)
        codes = np.concatenate([np.broadcast_to(c.codes, t.sizes[ROW]) for c, t in pairs])
        column = Column((ROW,), columns[0].distinct, codes)
        return column if isinstance(self._kept, slice) else column.take(self._kept)

    def coordinates(self, variable: str) -> list[str]:
        return [name for name in self.variables if name != variable]

    def of_kind(self, kind: Kind, among: Sequence[str]) -> list[str]:
        return self._first.of_kind(kind, [name for name in among if name in self._first.variables])

    def attribute(self, name: str, key: str) -> str:
        return self._unit if key == "units" else ""

    def _numbered(self, goal: Goal, columns: Sequence[str]) -> dict[str, Axis]:
        """Numbered columns are the cells in the task's order, or the labels of one dimension."""
        cells = {dim: goal.axes[dim] for dim in goal.target.dims}
        numbers = np.array([_number(column) for column in columns])
        count = math.prod(axis.values.size for axis in cells.values())
        in_order = np.array_equal(numbers, np.arange(count))
        if len(cells) == 1 and (not in_order or own_numbers(goal) is not None):
            return dict.fromkeys(cells, Axis(numbers))
        if not in_order:
            raise DataError(
                f"{self.label} has {numbers.size} numbered columns of '{goal.target.name}', but "
                f"those from 0 to {count - 1} are due."
            )
        return cells


def own_numbers(goal: Goal) -> Array | None:
    """The labels of a target's one dimension, if they are the numbers from 0 in some order."""
    labels = goal.axes[goal.target.dims[0]].values if len(goal.target.dims) == 1 else None
    if labels is None or not np.array_equal(np.sort(labels), np.arange(labels.size)):
        return None
    return labels.astype(np.int64)


def _names(source: Source, target: Variable, alone: bool) -> list[str]:
    """A target's name in a file, or its numbered columns.

    An array without a name is the only target, or the one that its file is named after.
    """
    if target.name in source.variables:
        return [target.name]
    named = [name for name in source.variables if target.answers_to(name)]
    if len(named) > 1:
        raise DataError(f"{source.label} has {' and '.join(named)}. Keep only one.")
    if not named and target.dims and isinstance(source, Table):
        stems = {name: re.fullmatch(r"(.+)_\d+", name) for name in source.variables}
        named = sorted((n for n, s in stems.items() if s and target.answers_to(s[1])), key=_number)
    nameless = [name for name in source.variables if _NAMELESS.fullmatch(name)]
    words = "|".join(map(re.escape, (target.name, *target.aliases)))
    in_file_name = re.search(rf"(?i)(?<![a-z0-9])({words})(?![a-z0-9])", source.path.name)
    return named or (nameless if len(nameless) == 1 and (alone or in_file_name) else [])


def _number(column: str) -> int:
    return int(column.rpartition("_")[2])
