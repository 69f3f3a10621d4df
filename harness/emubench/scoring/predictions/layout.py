"""Where an array of predictions lies in a split. Labels decide, and position is the last resort.

For each of the task's dimensions, a `Layout` finds an array of whole numbers that broadcasts
against the predictions, and says where along that dimension each value belongs. So maps, lists of
cells, long tables and files for single steps are all the same case.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import permutations, product, takewhile

import numpy as np
import pandas as pd

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data import axes, matching
from emubench.data.array_file import ArrayFile
from emubench.data.cell_parsing import CellError
from emubench.data.labels import Axis, Column, Labels, Sort, Surface, shown
from emubench.data.matching import UNMATCHED
from emubench.data.source import Source
from emubench.data.tables import INDEX
from emubench.data.times import Warn
from emubench.errors import DataError

MEMBER = "ensemble member"
"""The dimension of a prediction's members, under a name that no task's dimension has."""
_LISTED = "the samples"
"""All the samples along one dimension, in the split's order."""
_SAMPLE_NUMBERS = ("sample", "sample_id")
ROW_NUMBERS = (*_SAMPLE_NUMBERS, "row", "index", "id", INDEX.lower())


class Goal:
    """What is due of one target in one split: its dimensions, with their labels."""

    def __init__(self, target: Variable, shape: Sequence[int], labels: Labels, size: int) -> None:
        self.target, self.labels, self.size = target, labels, size
        pairs = zip(target.dims, shape, strict=True)
        cells = {dim: labels.cells.get(dim, Axis.positions(length)) for dim, length in pairs}
        self.axes = {**labels.samples, **cells, **labels.scalars.get(target.name, {})}

    @cached_property
    def along(self) -> dict[str, dict[str, Column]]:
        """For each dimension, its own labels and the others that it has."""
        found = {}
        for dim, axis in self.axes.items():
            named = ({} if axis.length else {dim: axis}) | {**self.labels.auxiliary.get(dim, {})}
            found[dim] = {name: Column.of(each) for name, each in named.items()}
        return found

    def describe(self, places: Mapping[str, int]) -> str:
        """A value by its labels, such as `time 2015-01-16, station 7`."""
        labels: dict[str, object] = {}
        for dim, place in places.items():
            axis, along = self.axes.get(dim), self.along.get(dim)
            if axis and axis.length and along:
                labels |= {name: c.distinct.values[c.codes[place]] for name, c in along.items()}
            else:
                labels[dim] = axis.values[place] if axis else place
        return ", ".join(f"{name} {shown(label)}" for name, label in labels.items())

    def describe_value(self, sample: int, index: Sequence[int]) -> str:
        """The same, for a sample and an index into its values, which a member may lead."""
        dims = [*self.labels.samples, *[MEMBER] * (len(index) - len(self.target.dims))]
        places = [*(each[0] for each in self.labels.locate(sample, sample + 1)), *index]
        return self.describe(dict(zip([*dims, *self.target.dims], places, strict=True)))


class Layout:
    """Where the values of one array lie among the task's.

    `taken` are the task's variables, which never stand for a label of another name.
    """

    def __init__(
        self, source: Source, name: str, goal: Goal, taken: Collection[str], warn: Warn
    ) -> None:
        self.source, self.name, self.label = source, name, f"{source.label}: '{name}'"
        self._goal, self._warn = goal, warn
        self.dims = source.variables[name]
        self.shape = tuple(source.sizes[dim] for dim in self.dims)
        self.have: dict[str, dict[str, Column]] = {}
        """For each of the task's dimensions, those of its labels that the file has too."""
        self.found: dict[str, Array] = {}
        """For each that has been placed, the position along it of the array's values."""
        self.want = {dim: dict(labels) for dim, labels in goal.along.items()}
        """The task's side of `have`."""
        self.by_position: list[str] = []
        self._axes = {**goal.axes, _LISTED: Axis.positions(goal.size)}
        self._lengths, self._starts = list(self.shape), [0] * len(self.dims)
        """Along each axis, of all the files that follow each other there, and of this one."""
        beside = [n for n, dims in source.variables.items() if set(dims) <= set(self.dims)]
        self._named = {n.lower(): n for n in sorted(beside, key=str.islower) if n != name}
        known = {each.lower() for names in (taken, *goal.along.values()) for each in names}
        self._free = [n for n in source.coordinates(name) if n.lower() not in known]
        """The coordinates that nothing has been found in yet."""

    def members(self) -> Column | None:
        """The labels of its members: the longest coordinate of that kind that is not the task's."""
        own = [dim.lower() for dim, axis in self._goal.axes.items() if axis.values.size > 1]
        names = [n for n in self.source.coordinates(self.name) if n.lower() not in own]
        columns = {n: self._labels(n) for n in self.source.of_kind("member", names)}
        name = max(columns, key=lambda each: columns[each].distinct.values.size, default=None)
        for taken in columns if name and columns[name].codes.size > 1 else ():
            self._named.pop(taken.lower(), None)
            self._free = [each for each in self._free if each != taken]
        return columns[name] if name else None

    def pair(self) -> None:
        """Find the counterpart of each of the task's labels. A dimension's own come first."""
        self.have = {dim: {} for dim in self._goal.axes}
        wanted = [
            (d, n, want) for d, named in self._goal.along.items() for n, want in named.items()
        ]
        for dim, name, want in sorted(wanted, key=lambda each: each[0] != each[1]):
            if column := self._counterpart(name, want):
                self.have[dim][name] = column
        self._tell_equal_axes_apart()

    def place_by_labels(self) -> None:
        """Place each dimension whose entries the labels tell apart."""
        for surface in self._goal.labels.surfaces:
            if self._goal.axes.keys() >= set(surface.dims):
                self._place_on(surface)
        for dim in self._open():
            have, want = self.have[dim], self.want[dim]
            own = "" if self._goal.axes[dim].length else dim
            further = self._further_labels(dim)
            while True:
                if have:
                    found, decided = matching.positions(have, want, self.label, self._warn, own)
                    if decided:
                        self.found[dim] = found
                    if decided and (own or np.bincount(found[found >= 0]).max(initial=0) <= 1):
                        break
                if (more := next(further, None)) is None:
                    break
                have[more[0]], want[more[0]] = more[1:]
            if own in have and dim in self._goal.target.dims:
                self._refuse_a_finer_grid(have[own], want[own])

    def place_the_rest(self, run: Sequence[Layout], ensemble_size: int | None) -> None:
        """Place what is left by its numbers, its name, its length and its order.

        `run` are the files whose labels are the same as this one's, and that follow each other.
        """
        goal, undecided = self._goal, self._open()
        samples = [dim for dim in goal.labels.samples if goal.axes[dim].values.size > 1]
        if ensemble_size and MEMBER not in self.found:
            self._axes[MEMBER] = replace(Axis.positions(ensemble_size), kind="member")
        self._follow(run, [dim for dim in self._open() if dim in samples])
        for dim in self._open():
            if goal.axes[dim].length and dim not in self.have[dim]:
                self._by_numbers(dim, [dim])
        if samples and not self.found.keys() & set(samples):
            self._by_numbers(samples[0] if len(samples) == 1 else _LISTED, _SAMPLE_NUMBERS)
        for dim in self._open() + [MEMBER] * (MEMBER in self._axes):
            if (axis := self._axis_named(dim)) is not None:
                self._along(dim, axis, is_samples=[dim] == samples)

        repeated = goal.labels.repeated.get(goal.target.name, ())
        due = [d for d in self._open() if goal.axes[d].values.size > 1 and d not in repeated]
        leading, cells = [d for d in due if d in samples], [d for d in due if d not in samples]
        listings = [leading, [_LISTED]] if len(samples) > 1 and leading == samples else [leading]
        listings += [[d for d in self._open() if d in samples]] if repeated else []
        optional = [[], [MEMBER]] if MEMBER in self._axes and MEMBER not in self.found else [[]]
        for first, members in product(listings, optional):
            if (placed := self._by_length([*first, *members, *cells])) is not None:
                for dim, axis in placed.items():
                    self._along(dim, axis, is_samples=[dim] in (samples, [_LISTED]))
                break
        else:
            if self._spare() or not self._by_occurrence([*listings[-1], *cells]):
                raise self._wrong_shape()
        for dim in self.found.keys() & set(undecided):
            self._check_undecided(dim)

    def _open(self) -> list[str]:
        return [dim for dim in self._goal.axes if dim not in self.found]

    def _spare(self) -> list[int]:
        """The array's axes along which nothing has been placed."""
        used = {axis for found in self.found.values() for axis in varying(found)}
        return [axis for axis, n in enumerate(self._lengths) if n > 1 and axis not in used]

    def _labels(self, name: str, sort: Sort | None = None) -> Column:
        return self._spread(self.source.labels(name, sort))

    def _spread(self, column: Column) -> Column:
        """The column with an axis for each of the array's."""
        order = [column.dims.index(dim) for dim in self.dims if dim in column.dims]
        shape = [n if d in column.dims else 1 for d, n in zip(self.dims, self.shape, strict=True)]
        return Column(self.dims, column.distinct, column.codes.transpose(order).reshape(shape))

    def _counterpart(self, name: str, want: Column) -> Column | None:
        """By its name, or else by its kind, or else as a label of the whole file."""
        named = self._named.get(name.lower())
        candidates = [*filter(None, [named]), *(each for each in self._free if each != named)]
        alike = self.source.of_kind(want.kind, candidates) if want.kind else []
        chosen = named or next(iter(alike), None)
        if named and alike and want.calendar and alike[0] != named:
            chosen = self._valid_time(named, alike[0], want)
        if chosen is None:
            stated = self.source.file_label(name, want.sort)
            return stated and self._spread(stated)
        if name in self.source.tags:
            self.source.file_label(name, want.sort)  # Warns if its name says otherwise.
        if want.kind == "time" and isinstance(self.source, ArrayFile):
            known = [n for names in self._goal.along.values() for n in names]
            self.source.require_valid_time(self.name, chosen, known)
        self._free = [each for each in self._free if each != chosen]
        column = self._labels(chosen, want.sort)
        return self._with_months(column) if want.calendar and not column.calendar else column

    def _valid_time(self, named: str, valid: str, want: Column) -> str:
        """A valid time outranks a forecast's start, unless the starts are the task's own dates."""
        starts = self.source.labels(named, "dates")
        if not starts.calendar or not np.isin(want.distinct.values, starts.distinct.values).all():
            return valid
        if not np.array_equal(starts.values, self.source.labels(valid, "dates").values):
            self._warn(f"The file's steps were matched by '{named}', and not by '{valid}'.")
        return named

    def _with_months(self, years: Column) -> Column:
        """Dates from the labels `year`, `month`, `day` and `hour`, as far as there are any."""
        further = takewhile(self._named.__contains__, ("month", "day", "hour"))
        parts = [years, *(self._labels(self._named[name]) for name in further)]
        if len(parts) == 1 or any(part.sort != "numbers" for part in parts):
            return years
        fields = np.stack(np.broadcast_arrays(*(part.values for part in parts)), axis=-1)
        distinct, codes = np.unique(fields.reshape(-1, len(parts)), axis=0, return_inverse=True)
        form = "".join(["{:04.0f}", "-{:02.0f}", "-{:02.0f}", "T{:02.0f}:00"][: len(parts)])
        try:
            dates = self.source.dates("month", [form.format(*each) for each in distinct])
        except CellError as cause:
            raise DataError(f"{self.label}, by its years and months: {cause}.") from None
        return Column.of(dates, self.dims, codes.reshape(fields.shape[:-1]))

    def _tell_equal_axes_apart(self) -> None:
        """In a file without dimensions, axes of one length are taken to be in the task's order."""
        nameless = [axis for axis, dim in enumerate(self.dims) if dim.startswith("phony_dim")]
        for dim, have in reversed(self.have.items()):
            own = {axis for column in have.values() for axis in varying(column.codes)}
            length = self.shape[min(own)] if own else self._goal.axes[dim].values.size
            fitting = [axis for axis in nameless if self.shape[axis] == length]
            if len(fitting) > 1 and len(own) <= 1 and own <= set(nameless):
                nameless.remove(fitting[-1])
                for name, column in have.items():
                    codes = column.codes.swapaxes(min(own, default=0), fitting[-1])
                    have[name] = Column(self.dims, column.distinct, codes)
                self.by_position.append(dim)

    def _place_on(self, surface: Surface) -> None:
        """Cells of a curved grid lie where their latitudes and longitudes say."""
        found = {name: self._counterpart(name, want) for name, want in surface.places.items()}
        have = {name: column for name, column in found.items() if column}
        if len(have) < 2:
            return
        flat, decided = matching.positions(have, surface.places, self.label, self._warn)
        # Some cells share a place or have none, so the grid is turned and flipped as a whole.
        cells = np.arange(surface.lat.size).reshape(surface.lat.shape)
        turns = product(permutations(range(2)), product((1, -1), repeat=2)) if not decided else ()
        for order, (down, across) in turns:
            turned = cells[::down, ::across].transpose(order)
            if turned.shape == flat.squeeze().shape:
                turned = turned.reshape(flat.shape)
                pairs = zip(have.values(), surface.places.values(), strict=True)
                if all(matching.agree(*pair, turned, "", self._warn).all() for pair in pairs):
                    flat = turned
                    break
        for dim, place in zip(surface.dims, np.divmod(flat, len(cells[0])), strict=True):
            self.found[dim] = np.where(flat == UNMATCHED, UNMATCHED, place)
            if not self._agrees(dim):
                self._warn(f"{self.label} was matched by its places, but its '{dim}' differs.")
        self.have[surface.dims[0]] |= have
        self.want[surface.dims[0]] |= surface.places

    def _further_labels(self, dim: str) -> Iterator[tuple[str, Column, Column]]:
        """Labels under the file's own names, then a table's other columns, measured ones last."""
        for name, want in self._goal.along[dim].items():
            if name in self.have[dim] or want.distinct.values.size < 2:
                continue
            for other in list(self._free) if not matching.is_count(want.distinct.values) else ():
                if self.source.variables[other] and self._holds(other, want):
                    self._free.remove(other)
                    yield name, self._labels(other, want.sort), want
                    break
        labels = self._goal.labels
        if labels.columns is None or dim not in labels.samples or not self._named:
            return
        shared = []
        for name, axis in labels.columns().items():
            if name.lower() in self._named and name not in (*self.have[dim], INDEX):
                want = Column.of(axis)
                have = self._labels(self._named[name.lower()], want.sort)
                has_fractions = any(each.distinct.values.dtype.kind == "f" for each in (have, want))
                rank = has_fractions and not want.kind, not want.kind, want.sort == "numbers"
                shared.append((rank, name, have, want))
        for (is_measured, *_), name, have, want in sorted(shared, key=lambda each: each[0]):
            # An input that was copied after scaling labels nothing.
            found = matching.match(have.distinct, want.distinct, self.label, self._warn)
            if not is_measured or np.isin(want.codes, found).mean() >= 0.5:
                yield name, have, want

    def _holds(self, name: str, want: Column) -> bool:
        """Whether a coordinate of no known kind has all of some labels."""
        with suppress(DataError):
            if not axes.kind_of_name(name):
                have = self.source.labels(name, want.sort).distinct
                found = matching.match(have, want.distinct, self.label, lambda _: None)
                return bool(np.isin(np.arange(want.distinct.values.size), found).all())
        return False

    def _refuse_a_finer_grid(self, have: Column, want: Column) -> None:
        """Its values at the task's centres would be those of smaller cells."""
        if want.kind in ("lat", "lon") and have.sort == "numbers":
            theirs, ours = (np.diff(np.unique(c.distinct.values.round(3))) for c in (have, want))
            if theirs.size > ours.size > 0 and np.median(theirs) < 0.75 * ours.min():
                raise DataError(f"{self.label} is on another grid, a finer one. Regrid it.")

    def _follow(self, run: Sequence[Layout], samples: Sequence[str]) -> None:
        """Files without labels follow each other along the first dimension of samples."""
        if len(run) > 1 and samples and self.dims and all(each.dims == self.dims for each in run):
            axis = self.dims.index(samples[0]) if samples[0] in self.dims else 0
            self._lengths[axis] = sum(each.shape[axis] for each in run)
            self._starts[axis] = sum(each.shape[axis] for each in run[: run.index(self)])

    def _axis_named(self, dim: str) -> int | None:
        """The spare axis that has some labels of a dimension, or its name, or one of its kind."""
        spare, kind = self._spare(), self._axes[dim].kind or axes.kind_of_name(dim)
        labelled = [a for column in self.have.get(dim, {}).values() for a in varying(column.codes)]
        named = [axis for axis in spare if self.dims[axis].lower() == dim.lower()]
        alike = [axis for axis in spare if kind and axes.kind_of_name(self.dims[axis]) == kind]
        return next((axis for axis in (*labelled, *named, *alike) if axis in spare), None)

    def _by_length(self, dims: Sequence[str]) -> dict[str, int] | None:
        """Pair the spare axes with dimensions by their lengths, and equal ones by their order."""
        spare = sorted(self._spare(), key=lambda axis: self.dims[axis] != "sample")
        placed: dict[str, int] = {}
        for dim in dims:
            want = self._axes[dim]
            for axis in spare:
                kind = axes.kind_of_name(self.dims[axis])
                fits = kind in (None, want.kind) or (want.kind is None and kind != "member")
                if fits and self._lengths[axis] in (want.values.size, want.length):
                    placed[dim] = spare.pop(spare.index(axis))
                    break
        return placed if len(placed) == len(dims) and not spare else None

    def _along(self, dim: str, axis: int, *, is_samples: bool) -> None:
        """Place a dimension along an axis: by its numbers or its coordinate, or else in order."""
        want, own, length = self._axes[dim], self.dims[axis], self._lengths[axis]
        along = [name for name in self._free if self.source.variables[name] == (own,)]
        kind = want.kind or axes.kind_of_name(dim)
        names = [own, *ROW_NUMBERS] if is_samples else [own]
        names += self.source.of_kind(kind, along) if kind else []
        if self._by_numbers(dim, [name for name in names if name.lower() in map(str.lower, along)]):
            return
        labels = self.want.get(dim, {})
        if own in along and dim in labels and dim not in self.have[dim]:
            self.have[dim][dim] = self._labels(own, labels[dim].sort)
            found, decided = matching.positions(self.have[dim], labels, self.label, self._warn)
            if decided:
                self.found[dim] = found
                return
        if dim == MEMBER and length != want.length:
            raise wrong_members(self.label, length, want.values.size)
        if length not in (want.values.size, want.length):
            raise DataError(
                f"{self.label} has {length:,} entries along '{own}' and no labels that tell which "
                f"they are, but the number that is due is {want.values.size:,}."
            )
        order = np.arange(length)
        if length != want.values.size:
            order = matching.match(Axis(order), want, self.label, self._warn)
        shape = [n if each == axis else 1 for each, n in enumerate(self.shape)]
        self._set(dim, order[self._starts[axis] :][: self.shape[axis]].reshape(shape), said=False)

    def _by_numbers(self, dim: str, names: Sequence[str]) -> bool:
        """Place a dimension by a count of its entries, or by their positions in the data."""
        name = next((self._named[n.lower()] for n in names if n.lower() in self._named), None)
        if name is None or (column := self._labels(name)).sort != "numbers":
            return False
        want, numbers = self._axes[dim], column.distinct.values
        of_samples, is_count = name.lower() in _SAMPLE_NUMBERS, matching.is_count(numbers)
        own = np.arange(want.values.size) if of_samples or not want.length else want.values
        if is_count and numbers.size in (own.size, want.length):
            meant = np.array_equal(numbers - numbers[0], own) or numbers.size != own.size
            own = np.arange(own.size) if numbers.size == own.size else want.values
            # An index that ascends is only the order of the rows.
            ascends = (np.diff(column.codes.ravel()) > 0).all()
            said = meant and (of_samples or name.lower() == dim.lower() or not ascends)
            numbers = numbers - numbers[0]
        elif want.length and np.isin(numbers, np.arange(want.length)).all() and own.size > 1:
            said = True
        elif of_samples and own.size > 1:
            raise DataError(f"{self.label}: '{name}' must hold 0 to {own.size - 1}, once each.")
        else:
            return False
        found = matching.match(Axis(numbers), Axis(own), self.label, self._warn)
        dims = self._goal.labels.samples if dim == _LISTED else [dim]
        has_labels = any(self._goal.along.get(each) for each in dims)
        self._set(dim, found[column.codes], said=said and not (has_labels and of_samples))
        return True

    def _by_occurrence(self, dims: Sequence[str]) -> bool:
        """Rows that have the same labels are, in turn, the entries of the dimensions without."""
        listing = [found for found in self.found.values() if len(varying(found)) == 1]
        shape = max((found.shape for found in listing), key=math.prod, default=())
        listing = [found.ravel() for found in listing if found.shape == shape]
        if not listing:
            return False
        known = np.all([found >= 0 for found in listing], axis=0)
        rows = pd.DataFrame(dict(enumerate(listing)))[known]
        turn = rows.groupby(list(rows)).cumcount().to_numpy()
        sizes = [self._axes[dim].values.size for dim in dims]
        run = max(int(np.argmax(turn == 1)), 1) if turn.size else 1
        if not np.array_equal(turn, np.arange(turn.size) // run % math.prod(sizes)):
            return False
        if turn.max(initial=0) + 1 != math.prod(sizes):
            return False
        for dim, places in zip(dims, np.unravel_index(turn, sizes), strict=True):
            found = np.full(known.size, UNMATCHED)
            found[known] = places
            self._set(dim, found.reshape(shape), said=False)
        return True

    def _set(self, dim: str, found: Array, *, said: bool) -> None:
        """`said` is whether the file says so, and it is not taken from its order."""
        labels = self._goal.labels
        if dim == _LISTED:
            for own, places in zip(labels.samples, labels.locate(0, self._goal.size), strict=True):
                if own not in self.found:
                    self.found[own] = np.append(places, UNMATCHED)[found]
        else:
            self.found[dim] = found
        if not said and dim != MEMBER:
            self.by_position += list(labels.samples) if dim == _LISTED else [dim]

    def _agrees(self, dim: str) -> bool:
        """Whether the file's labels of a dimension are those of where its values were placed."""
        found, want = self.found[dim], self.want[dim]
        return all(
            (matching.agree(have, want[name], found, self.label, self._warn) | (found < 0)).all()
            for name, have in self.have[dim].items()
        )

    def _check_undecided(self, dim: str) -> None:
        """Labels that did not tell the entries apart must agree, and none may be left out."""
        have, want = self.have[dim], self.want[dim]
        telling = [name for name, each in want.items() if each.distinct.values.size > 1]
        lacking = [name for name in telling if name not in have]
        in_part = lacking and dim in self.by_position and have.keys() & set(telling)
        if in_part or not self._agrees(dim):
            needed = " and ".join(map(repr, lacking)) or "a label that tells them apart"
            raise DataError(
                f"{self.label}: by {', '.join(have)}, its entries are not the task's, or not known "
                f"to be in its order. Add {needed}."
            )

    def _wrong_shape(self) -> DataError:
        goal, spare = self._goal, self._spare()
        dims = [*goal.labels.samples, *goal.target.dims]
        lacking = [dim for dim in dims if dim not in self.found and goal.axes[dim].values.size > 1]
        if spare and not lacking:
            return DataError(
                f"{self.label} has the extra dimension '{self.dims[spare[0]]}' of length "
                f"{self._lengths[spare[0]]}. Select one entry of it, or average over it."
            )
        due = tuple(goal.axes[dim].values.size for dim in dims)
        return DataError(
            f"{self.label} has the shape {self.shape} and no labels for {', '.join(lacking)}, but "
            f"{due} is due: ({', '.join(dims)})."
        )


def varying(array: Array) -> list[int]:
    """The axes along which an array that broadcasts is not repeated."""
    return [axis for axis, length in enumerate(array.shape) if length != 1]


def wrong_members(label: str, count: int, due: int) -> DataError:
    """The error for another number of members."""
    return DataError(f"{label} has {count} members, but the task takes {due}, or one.")
