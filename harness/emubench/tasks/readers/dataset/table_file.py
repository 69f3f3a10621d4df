"""A CSV or Parquet file as a source: its columns are variables along the dimension `row`."""

from __future__ import annotations

import json
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from emubench.arrays import Array
from emubench.data.axes import column_axis
from emubench.data.labels import Axis
from emubench.errors import DataError
from emubench.tasks.readers.dataset import spellings
from emubench.tasks.readers.dataset.options import Options
from emubench.tasks.readers.dataset.source import Picks, Source, decimal_years
from emubench.tasks.readers.dataset.table_cache import parsed

ROW = "row"


class TableFile(Source):
    """A column answers to a `wanted` name in any letter case, if none has it exactly."""

    def __init__(
        self, path: Path, tags: Mapping[str, str], options: Options, wanted: Sequence[str] = ()
    ) -> None:
        self.path, self.tags, self._date_format = path, tags, options.date_format
        self._folder = parsed(path, options)
        table = json.loads((self._folder / "table.json").read_text())
        self._columns = table["columns"]
        stored = [column["name"] for column in self._columns]
        known = {name: name for name in wanted} | options.rename
        loose = {_loosely(old): new for old, new in known.items() if old not in stored}
        names = [known.get(name) or loose.get(_loosely(name), name) for name in stored]
        self._places = {name: index for index, name in enumerate(names)}
        self._repeated = {name for name in names if names.count(name) > 1}
        self.variables = dict.fromkeys(names, (ROW,))
        self.sizes = {ROW: table["rows"]}
        self._texts: dict[str, Axis] = {}

    def is_text(self, name: str) -> bool:
        """Whether a column holds labels or dates, and not numbers."""
        return bool(self._columns[self._places[name]]["is_text"])

    def read(self, name: str, picks: Picks) -> Array:
        values = self._stored(name, picks.get(ROW, slice(None)))
        if not self.is_text(name):
            return values
        labels = self._distinct(name)
        if not labels.calendar:
            raise DataError(
                f"{self.path}: the column '{name}' holds text such as '{labels.values[0]}', not "
                "numbers. Code it as numbers, or leave it out of the card."
            )
        used, places = np.unique(values, return_inverse=True)
        return decimal_years(labels.values[used])[places]

    def labels(self, name: str) -> tuple[Axis, Array]:
        values = self._stored(name, slice(None))
        if self.is_text(name):
            return self._distinct(name), values
        distinct, places = np.unique(values, return_inverse=True)
        if np.isfinite(distinct).all() and (distinct % 1 == 0).all():
            distinct = distinct.astype(np.int64)
        return column_axis(name, distinct, label=str(self.path)), places

    def unit(self, name: str) -> str:
        return ""

    def _stored(self, name: str, pick: slice | Array) -> Array:
        index = self._places[name]
        if name in self._repeated:
            raise DataError(f"{self.path} has more than one column named '{name}'. Keep one.")
        if fault := self._columns[index]["fault"]:
            raise DataError(f"{self.path}, {fault}.")
        # Mapped anew for each read, so that the pages read do not pile up in this process.
        dtype = "<i4" if self.is_text(name) else "<f8"
        return np.array(np.memmap(self._folder / f"{index}.bin", dtype, "r")[pick])

    def _distinct(self, name: str) -> Axis:
        if name not in self._texts:
            stored = json.loads((self._folder / f"{self._places[name]}.json").read_text())
            texts = [unicodedata.normalize("NFC", text) for text in stored["texts"]]
            form = self._date_format
            form = form if form and spellings.follow_format(texts, form) else None
            if form or spellings.look_like_dates(texts):
                try:
                    texts = spellings.iso_dates(texts, form)
                except spellings.CellError as cause:
                    place = stored["places"][cause.index]
                    raise DataError(f"{self.path}, {place}, column '{name}': {cause}.") from None
            self._texts[name] = column_axis(name, np.array(texts, str), label=str(self.path))
        return self._texts[name]


def _loosely(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
