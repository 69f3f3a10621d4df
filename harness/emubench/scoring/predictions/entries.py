"""Finding, along one dimension of an array, the entry for each of a task's labels."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from emubench.arrays import Array
from emubench.data import axes
from emubench.data.labels import Axis, Labels
from emubench.errors import DataError, SubmissionError
from emubench.scoring.predictions import matching
from emubench.scoring.predictions.aligned import MEMBER, Given
from emubench.scoring.predictions.matching import ROW_NUMBERS, UNMATCHED
from emubench.scoring.predictions.pairing import labels_of, pair_coordinates


class Entries:
    """An array's coordinates, paired with the task's dimensions. `own` names one of the task's."""

    def __init__(self, given: Given, labels: Labels, wanted: Mapping[str, Axis]) -> None:
        self.array, self._given, self._labels, self._wanted = given.array, given, labels, wanted
        self._coordinates = pair_coordinates(given, wanted)

    def named_dims(self) -> dict[str, Hashable]:
        """The array's dimension for each of the task's that a coordinate or a name tells."""
        found: dict[str, Hashable] = {o: c.dims[0] for o, c in self._coordinates.items() if c.ndim}
        dims = [dim for dim in self.array.dims if dim != MEMBER]
        for same in (lambda name: str(name).lower(), axes.kind_of_name):
            for own in self._wanted:
                alike = [dim for dim in dims if same(dim) == same(own) and same(own)]
                alike = [dim for dim in alike if dim not in found.values()]
                if own not in found and alike:
                    found[own] = alike[0]
        # A dimension of an unknown name may be told by its labels, or by other coordinates.
        for own in (own for own in self._wanted if own not in found):
            free = [dim for dim in dims if dim not in found.values()]
            listing = [found[each] for each in self._labels.samples if each in found]
            told = [dim for dim in free if self._holds_labels_of(own, dim)]
            shared = listing if own in self._labels.samples else []
            told += [dim for dim in (*free, *shared) if self._companions(own, dim)[0]]
            if told:
                found[own] = told[0]
        return found

    def _holds_labels_of(self, own: str, dim: Hashable) -> bool:
        """Whether a dimension's coordinate has all the labels of one of the task's."""
        want = self._wanted[own]
        if want.length is not None or dim not in self.array.coords:
            return False
        if want.calendar or matching.is_count(want.values, want.values.size):
            return False
        have = Axis(labels_of(self._given, self.array[dim]).values)
        found = matching.match(have, want, self._given.label, self._given.warn)
        return bool(np.isin(np.arange(want.values.size), found).all())

    def can_select(self, own: str, dim: Hashable) -> bool:
        """Whether the entries that are due can be picked from a dimension of another length."""
        return own in self._wanted and self._coordinate(own, dim) is not None

    def along(self, own: str, dim: Hashable) -> Array:
        """The position along `dim` of each label of one of the task's dimensions."""
        want = self._wanted[own]
        if want.length is not None:
            return self._unlabelled(own, dim)
        coordinate = self._coordinate(own, dim)
        if coordinate is None or self._only_counts(own, coordinate):
            self._given.warn(
                f"The file has no labels for '{own}'. Its entries were taken in the task's order."
            )
            return self.listed(dim, want.values.size, warn=False)
        codes = self._codes(own, coordinate)
        return self._one_each(
            codes, np.arange(want.values.size), lambda i: matching.describe({own: want}, [i])
        )

    def stacked(self, owns: Sequence[str], dim: Hashable, size: int) -> Array:
        """The position of each sample along a dimension that lists several of the task's."""
        index = dict(zip(self._labels.samples, self._labels.locate(0, size), strict=True))
        codes = {own: self._listed_codes(own, dim) for own in owns}
        known = {own: each for own, each in codes.items() if each is not None}
        wanted = {own: self._wanted[own] for own in known}
        if not known:
            return self.listed(dim, size)
        shape = [axis.values.size for axis in wanted.values()]
        matched = np.all([each != UNMATCHED for each in known.values()], axis=0)
        have = np.ravel_multi_index([each.clip(0) for each in known.values()], shape)
        have = np.where(matched, have, UNMATCHED)
        want = np.ravel_multi_index([index[own] for own in known], shape)
        if len(known) < len(owns):
            lacking = [own for own in owns if own not in known]
            return self._in_checked_order(dim, have, want, list(known), f"'{lacking[0]}'")
        return self._one_each(
            have, want, lambda i: matching.describe(wanted, [index[own][i] for own in known])
        )

    def listed(self, dim: Hashable, size: int, *, warn: bool = True, own: str = "") -> Array:
        """The positions of entries that have at most a count for a label."""
        if self.array.sizes[dim] != size:
            raise SubmissionError(
                f"{self._given.label} has {self.array.sizes[dim]:,} entries along '{dim}' and no "
                f"labels to choose by, but the number that is due is {size:,}."
            )
        count = self._count(dim, own)
        if count is not None and matching.is_count(count.values, size):
            if count.name == "sample" or (np.diff(count.values) != 1).any():
                return np.argsort(count.values)
        elif count is not None and count.name == "sample":
            raise SubmissionError(
                f"{self._given.label}: 'sample' must hold 0 to {size - 1}, once each."
            )
        elif count is not None and (np.diff(axes.natural_order(count.values)) != 1).any():
            self._given.warn(
                f"The file's '{count.name}' does not ascend, and the task has no such labels. Its "
                "entries were taken in the file's order."
            )
        has_labels = any(axis.length is None for axis in self._labels.samples.values())
        if warn and has_labels:
            self._given.warn("The file's samples have no labels. They were taken in order.")
        return np.arange(size)

    def check_single_labels(self, owns: Sequence[str]) -> None:
        """Refuse a scalar coordinate that contradicts the one label of a task's dimension."""
        for own in owns:
            want, coordinate = self._wanted[own], self._coordinates.get(own)
            if coordinate is None or want.length is not None:
                continue
            if want.values.size > 1 or self._codes(own, coordinate)[0] == UNMATCHED:
                said = labels_of(self._given, coordinate).values[0]
                raise SubmissionError(
                    f"{self._given.label} is for {own} {said}, but "
                    f"the task has {matching.describe({own: want}, [-1])}."
                )

    def _unlabelled(self, own: str, dim: Hashable) -> Array:
        """Where the data has only positions: by other coordinates, by numbers, or in order."""
        want, (have, known) = self._wanted[own], self._companions(own, dim)
        theirs, ours, used = np.empty(0), np.empty(0), list[str]()
        if have:
            theirs, ours, used = matching.join(have, known, self._given.label, self._given.warn)
        if used and np.unique(ours).size == ours.size:
            chosen = {name: known[name] for name in used}
            return self._one_each(
                theirs, ours, lambda i: matching.describe(chosen, [i] * len(used))
            )

        size, count = want.values.size, self._count(dim, own)
        numbers = self._numbers(own, count)
        if numbers is not None:
            order = self._one_each(numbers, want.values, lambda i: f"{own} {want.values[i]}")
        elif self.array.sizes[dim] == want.length != size:
            order = want.values
        else:
            order = self.listed(dim, size, warn=False, own=own)
            numbered = count is not None and (count.name == "sample" or (np.diff(order) != 1).any())
            if self._labels.columns and not numbered:
                self._given.warn("No column tells the rows apart. They were taken in order.")
        if used and (theirs[order] != ours).any():
            raise self._disordered(used, "a column that tells them apart")
        return order

    def _numbers(self, own: str, count: xr.DataArray | None) -> Array | None:
        """A coordinate's values as positions in the data, if that is what they are."""
        want = self._wanted[own]
        if count is None or count.dtype.kind not in "iuf":
            return None
        values = count.values
        if matching.is_count(values, want.values.size):
            return None
        if matching.is_count(values, want.length or 0):
            return np.asarray(values - values.min())
        whole = np.array_equal(values, np.round(values))
        within = whole and 0 <= values.min(initial=0) <= values.max(initial=0) < (want.length or 0)
        return values if within and count.name != "sample" else None

    def _listed_codes(self, own: str, dim: Hashable) -> Array | None:
        """For each entry of a list of samples, its place along one of the task's dimensions."""
        want, coordinate = self._wanted[own], self._coordinates.get(own)
        if want.length is None:
            return None if coordinate is None else self._codes(own, coordinate)
        have, known = self._companions(own, dim)
        if have:
            theirs, ours, _ = matching.join(have, known, self._given.label, self._given.warn)
            if np.unique(ours).size == ours.size:
                return np.where(theirs == UNMATCHED, UNMATCHED, np.argsort(ours)[theirs])
        if coordinate is None:
            return None
        distinct, places = np.unique(labels_of(self._given, coordinate).values, return_inverse=True)
        if distinct.size == want.values.size and not np.isin(distinct, want.values).any():
            return places
        counts_from_one = matching.is_count(distinct, want.length) and distinct[0] == 1
        numbers = Axis(coordinate.values - 1 if counts_from_one else coordinate.values)
        return matching.match(numbers, want, self._given.label, self._given.warn)

    def _in_checked_order(
        self, dim: Hashable, have: Array, want: Array, used: list[str], lacking: str
    ) -> Array:
        order = self.listed(dim, want.size, warn=False)
        if (have[order] != want).any():
            raise self._disordered(used, lacking)
        return order

    def _disordered(self, used: list[str], lacking: str) -> SubmissionError:
        return SubmissionError(
            f"{self._given.label}: by {', '.join(used)}, its entries are not the task's, or not in "
            f"its order. Keep the order, or add {lacking}."
        )

    def _codes(self, own: str, coordinate: xr.DataArray) -> Array:
        want, doubts = self._wanted[own], list[str]()
        have = labels_of(self._given, coordinate, doubts.append, dated=bool(want.calendar))
        label = f"{self._given.file}: '{coordinate.name}'"
        codes = matching.match(have, want, label, self._given.warn)
        stamps = want.values if want.stamps is None else want.stamps
        if doubts and not np.isin(stamps, have.values).all():  # Else they are the data's own.
            self._given.warn(doubts[0])
        return codes

    def _coordinate(self, own: str, dim: Hashable) -> xr.DataArray | None:
        if own in self._coordinates and self._coordinates[own].dims == (dim,):
            return self._coordinates[own]
        return self.array[dim] if dim in self.array.coords else None

    def _only_counts(self, own: str, coordinate: xr.DataArray) -> bool:
        """Whether a coordinate of another name numbers its entries, and so holds no labels."""
        size = self._wanted[own].values.size
        return own not in self._coordinates and matching.is_count(coordinate.values, size)

    def _count(self, dim: Hashable, own: str) -> xr.DataArray | None:
        """The coordinate that may number the entries of a dimension."""
        along = {str(n).lower(): c for n, c in self.array.coords.items() if c.dims == (dim,)}
        names = (own.lower(), str(dim).lower(), *ROW_NUMBERS)
        named = [along[name] for name in names if name in along]
        kind = axes.kind_of_name(own) if own in self._wanted else None
        # Even dates that the task lacks show that samples have been shuffled.
        kind = "time" if own == "sample" and not self._labels.columns else kind
        of_kind = [each for each in along.values() if kind and axes.kind_of(each) == kind]
        return next(iter(named or of_kind), None)

    def _companions(self, own: str, dim: Hashable) -> tuple[dict[str, Axis], dict[str, Axis]]:
        """The other coordinates or columns that both the array and the task have, from each."""
        along = {str(n).lower(): c for n, c in self.array.coords.items() if c.dims == (dim,)}
        known = dict(self._labels.auxiliary.get(own, {}))
        if along and self._labels.columns and own in self._labels.samples:
            known |= self._labels.columns()
        for name, axis in known.items():
            of_kind = axes.find_axis(self.array, axis.kind) if axis.kind in ("lat", "lon") else None
            if of_kind is not None and of_kind.dims == (dim,):
                along.setdefault(name.lower(), of_kind)
        known = {n: a for n, a in known.items() if n.lower() in along and n != "Unnamed: 0"}
        have = {}
        for name, axis in known.items():
            # Dates in a spelling of their own are no help, and other columns may do.
            with suppress(DataError):
                have[name] = labels_of(self._given, along[name.lower()], dated=bool(axis.calendar))
        return have, {name: known[name] for name in have}

    def _one_each(self, have: Array, want: Array, describe: Callable[[int], str]) -> Array:
        found, counts = matching.positions(have, want)
        if (absent := counts == 0).any():
            raise SubmissionError(
                f"{self._given.label} lacks {absent.sum():,} of the {want.size:,} scored entries; "
                f"the first is {describe(int(absent.argmax()))}."
            )
        if (twice := counts > 1).any():
            first = int(twice.argmax())
            raise SubmissionError(
                f"{self._given.label} has {counts[first]} entries for {describe(first)}, where one "
                "is due. Drop duplicates, or average to the task's steps."
            )
        return found
