"""One file, as named variables over named dimensions, whether it holds arrays or a table."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from emubench.arrays import Array
from emubench.data import axes, cell_parsing, matching, times
from emubench.data.labels import Axis, Column, Kind, ReadOptions, Sort, shown
from emubench.errors import DataError

Picks = Mapping[str, slice | Array]

_SPARSE = 3
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d|$)")


class Source(ABC):
    """A file of inputs, of truth or of predictions, or its like in memory.

    `label` is its path, or what else messages call it. `tags` are the labels that the card's
    `files` found in that path.
    """

    variables: dict[str, tuple[str, ...]]
    """The dimensions of each variable, coordinates included."""
    sizes: dict[str, int]

    def __init__(self, label: str, options: ReadOptions, tags: Mapping[str, str]) -> None:
        self.label, self.path, self.options, self.tags = label, Path(label), options, tags
        self.warnings: list[str] = []
        self.time_doubts: list[str] = []
        """Why its steps may stand for other periods than their stamps."""

    @abstractmethod
    def read(self, name: str, picks: Picks) -> Array:
        """Part of a variable as numbers, with NaN where it is missing. Dates are decimal years."""

    @abstractmethod
    def labels(self, name: str, sort: Sort | None = None) -> Column:
        """A variable as labels. `sort` is that of the labels which they are to be compared with."""

    @abstractmethod
    def coordinates(self, variable: str) -> list[str]:
        """The variables that may say when, where or which a value of `variable` is."""

    @abstractmethod
    def of_kind(self, kind: Kind, among: Sequence[str]) -> list[str]:
        """Those of some coordinates that are of a kind, the most trusted first."""

    @property
    @abstractmethod
    def data_variables(self) -> list[str]:
        """The variables that hold numbers, and are not known to be labels."""

    def attribute(self, name: str, key: str) -> str:
        """What the file says of a variable, such as its `units`, or an empty text."""
        return ""

    def unit(self, name: str) -> str:
        """The unit that the file states, or an empty one."""
        return self.attribute(name, "units") or self.attribute(name, "unit")

    def is_double(self, name: str) -> bool:
        """Whether float32 would round a variable."""
        return True

    def axis(self, dim: str) -> Axis:
        """The labels along a dimension."""
        return Axis.positions(self.sizes[dim])

    def auxiliary(self, dim: str) -> dict[str, Column]:
        """The places, times and names along a dimension, beside its own coordinate."""
        return {}

    def file_label(self, name: str, sort: Sort | None = None) -> Column | None:
        """The one label that the whole file has, such as its scenario. Its path comes first."""
        stated = self._stated(name, sort)
        if (tag := self.tags.get(name)) is None:
            return stated
        is_number = tag.isdigit() and sort != "text" and not self._has_date_format([tag], name)
        tagged = self._single(name, int(tag) if is_number else tag, sort)
        if stated and matching.match(stated.distinct, tagged.distinct, "", lambda _: None)[0] < 0:
            said = shown(stated.distinct.values[0])
            self.warnings.append(f"{self.label} is named for {name} {tag}, but says {said}.")
        return tagged

    def dates(self, name: str, texts: Sequence[str]) -> Axis:
        """Texts as dates, however they are spelt.

        Raises:
            CellError: For the first text that is no date, or that may be read in two ways.
        """
        dates = cell_parsing.dates(texts, self.options.date_format)
        steps = times.decode(dates, {}, f"{self.label}: cannot read '{name}' as dates")
        return axes.time_axis(steps, self.label, self.time_doubts.append)

    def close(self) -> None:  # noqa: B027
        """Let go of the file. The next read opens it again."""

    def _stated(self, name: str, sort: Sort | None) -> Column | None:
        """A label of the whole file that stands in it."""
        return None

    def _single(self, name: str, value: object, sort: Sort | None) -> Column:
        if sort is None and (_ISO_DATE.match(str(value)) or self._has_date_format([value], name)):
            sort = "dates"
        try:
            return Column((), self._plain(name, np.array([value]), sort), np.array(0))
        except cell_parsing.CellError as cause:
            raise DataError(f"{self.label}, '{name}': {cause}.") from None

    def _has_date_format(self, values: Sequence[object], name: str) -> bool:
        """Digits alone may fit the card's format by chance, unless they are called a time."""
        texts, form = [str(value) for value in values], self.options.date_format
        may_be = not texts[0].isdigit() or re.search(r"(?i)time|date|day|step", name)
        return bool(form and may_be and cell_parsing.follow_format(texts, form))

    def _plain(self, name: str, values: Array, sort: Sort | None) -> Axis:
        """Distinct labels that come without attributes. Raises `CellError` for a bad date."""
        kind = None if name.lower() in ("x", "y") else axes.kind_of_name(name)
        if values.dtype.kind in "iuf":
            return Axis(values, kind)
        texts = axes.as_text(values)
        if sort == "dates":
            return self.dates(name, texts.tolist())
        return Axis(texts, None if kind in ("time", "lat", "lon") else kind)

    def _renaming(self, names: Sequence[str]) -> dict[str, str]:
        """The card's `rename` for these names. A prediction may have the new name already."""
        rename = {old: new for old, new in self.options.rename.items() if old in names}
        if self.options.binding:
            return rename
        return {old: new for old, new in rename.items() if new not in names or new in rename}


def block(entries: Array, *, whole: bool = False) -> tuple[slice | Array, Array]:
    """What to read of a dimension for some entries, and where each is in what was read.

    Storage libraries read a slice much faster than a list, so one is read unless it is sparse.
    """
    first, last = int(entries.min()), int(entries.max())
    if not whole and last - first > 1:
        distinct, within = np.unique(entries, return_inverse=True)
        if last - first >= _SPARSE * distinct.size:
            return distinct, within.reshape(entries.shape)
    return slice(first, last + 1), entries - first


def joined_labels(name: str, sources: Sequence[Source], sort: Sort | None = None) -> list[Column]:
    """Each file's labels of a name, coded alike. Ids are text in all if they are in one.

    Raises:
        DataError: If a file has no such labels, or labels of another sort.
    """

    def read(source: Source, sort: Sort | None) -> Column:
        has_own = bool(source.variables.get(name))
        column = source.labels(name, sort) if has_own else source.file_label(name, sort)
        source.close()
        if column is None:
            raise DataError(f"{source.label} lacks '{name}'. Give it in all the files.")
        return column

    columns = [read(source, sort) for source in sources]
    if {column.sort for column in columns} == {"numbers", "text"}:
        columns = [read(source, "text") for source in sources]
    return matching.share(name, {s.label: c for s, c in zip(sources, columns, strict=True)})
