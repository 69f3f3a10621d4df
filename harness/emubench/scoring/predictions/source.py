"""What predictions in files and in memory have in common: parts, each for some split."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emubench.data.labels import ReadOptions
from emubench.data.opening import reading
from emubench.errors import DataError, SubmissionError, UsageError
from emubench.result import SubmissionInfo

if TYPE_CHECKING:
    import xarray as xr

    from emubench.data.source import Source
    from emubench.data.tables import Header

FORMAT_VERSION = 1
VERSION_KEY, TASK_KEY, SPLIT_KEY = "emubench_format_version", "emubench_task", "emubench_split"


@dataclass(frozen=True, eq=False)
class Part:
    """One file's or one group's variables."""

    label: str
    """What messages call it: for a file, its path."""
    dataset: xr.Dataset | None = None
    table: Callable[[ReadOptions], tuple[Header, Sequence[Any]]] | None = None
    """Gives the columns of a table."""
    store: Path | None = None
    """Its folder, if it is in a Zarr store."""
    split: str | None = None
    """The split that its group, its file or its folder is named after."""

    def noted(self, key: str) -> str | None:
        """What `emubench predict` noted in it under a key."""
        value = None if self.dataset is None else self.dataset.attrs.get(key)
        return None if value is None else str(value)

    def open(self, options: ReadOptions) -> Source:
        """Read it as the task's own files are read."""
        matches = (re.search(pattern, Path(self.label).as_posix()) for pattern in options.paths)
        tags: Mapping[str, str] = next((each.groupdict() for each in matches if each), {})
        if self.dataset is not None:
            from emubench.data.array_file import ArrayFile

            with reading(self.label):
                return ArrayFile(self.dataset, self.label, options, tags)
        from emubench.data.tables import Table

        assert self.table is not None
        return Table(*self.table(options), self.label, options, tags)


class Predictions(ABC):
    """Predictions for one or several splits. Nothing is parsed until parts are asked for."""

    label: str
    about: SubmissionInfo
    archive: Path | None = None
    """A zip of the files, for the record."""

    @abstractmethod
    def all_parts(self, splits: Collection[str]) -> list[Part]:
        """What is at the top of each file, and in the groups that are named after `splits`."""

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Blame the predictions for what is wrong with their files."""
        try:
            yield
        except DataError as cause:
            raise SubmissionError(str(cause), code="predictions") from cause.__cause__

    def task_id(self) -> str:
        """The task that `emubench predict` noted in the predictions."""
        with self.reading():
            parts = self.all_parts(())
        if not (task := next(filter(None, (part.noted(TASK_KEY) for part in parts)), None)):
            raise UsageError(f"{self.label} does not say which task it is for. Pass --task.")
        if not re.fullmatch(r"\w[\w.-]*", task) or task.endswith(".toml"):
            raise UsageError(f"{self.label} names no task id, but '{task}'. Pass --task.")
        return task

    def parts(self, split: str, splits: Collection[str]) -> tuple[list[Part], bool]:
        """The parts for one of a task's `splits`, and whether they are marked as its own."""
        parts = self.all_parts(splits)
        if any(part.noted(VERSION_KEY) not in (None, str(FORMAT_VERSION)) for part in parts):
            raise UsageError(f"{self.label} was written by a newer emubench. Upgrade emubench.")
        marks = {part: part.split or part.noted(SPLIT_KEY) for part in parts}
        for mark in (split, None):
            named = [part for part in parts if mark and part.split == mark]
            if own := named or [part for part in parts if marks[part] == mark]:
                return own, mark is not None
        if not parts:
            raise SubmissionError(f"{self.label} holds no predictions.", code="predictions")
        raise SubmissionError(
            f"{self.label} holds the split '{marks[parts[0]]}', and no group named '{split}'. Add "
            f"that group, or score this part alone with --split {marks[parts[0]]}.",
            code="predictions",
        )
