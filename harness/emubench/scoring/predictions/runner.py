"""Scoring predictions through the same pipeline as a model."""

import gzip
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr

from emubench.arrays import Array, Arrays, Batch
from emubench.core.typed_files import detect_encoding
from emubench.core.variables import Variable
from emubench.data import axes, units
from emubench.data.opening import absent_pieces
from emubench.data.unit_hints import missing_conversion
from emubench.errors import SubmissionError
from emubench.metrics.metric import Metric, Sums
from emubench.scoring.contract import checked, require_real
from emubench.scoring.pipeline import Report, accumulate
from emubench.scoring.predictions.aligned import Aligned, Given, Read
from emubench.scoring.predictions.alignment import align
from emubench.scoring.predictions.competition import read_csv
from emubench.scoring.predictions.gathering import gather
from emubench.scoring.predictions.source import TASK_KEY, Part, Predictions
from emubench.scoring.predictions.suspects import Suspects
from emubench.scoring.timing import scoring_spans
from emubench.tasks.reader import Split
from emubench.tasks.task import Task

# Generous for any spelling of a row, and a bound on what a small gzip file may unpack to.
_BYTES_PER_ROW = 1000


@dataclass(frozen=True)
class TargetSource:
    """Where one target's predictions for one split are read from."""

    read: Read
    conversion: tuple[float, float] | None = None
    """Scale and offset to the task's unit; None if the file states no unit."""
    lost: str | None = None
    """A sentence, if its store lacks chunks that read as zeros."""
    masked: bool = False
    """Whether it states a valid range, so that NaN may not show in the file."""


class FileRunner:
    """Reads predictions where `LocalRunner` would run a model."""

    def __init__(self, file: Predictions, task: Task, splits: list[Split]) -> None:
        self._file, self._task, self._splits = file, task, splits
        self._sources: dict[str, dict[str, TargetSource]] = {}
        self._warnings: list[str] = []
        self._members: int | None = None
        self._unmarked: dict[str, Aligned] = {}
        """For each split that is read from parts without its name, its first target."""

    def __enter__(self) -> Self:
        with self._file.reading():
            table = self._file.text_table()
            for split in self._splits:
                if table and split.coordinates and not split.labels and not _has_map_columns(table):
                    self._sources[split.name] = self._from_competition(table, split)
                else:
                    self._sources[split.name] = self._from_parts(split)
        return self

    def __exit__(self, *exception: object) -> None:
        self._sources.clear()

    def time(self, split: Split) -> None:
        return None

    def sums(self, split: Split, metric: Metric, advance: Callable[[float], None]) -> Sums:
        targets, ensemble_size = self._task.targets, self._task.card.ensemble_size
        suspects = {
            target.name: Suspects(
                target,
                f"{self._file.label}: '{target.name}'",
                self._sources[split.name][target.name].lost,
                maps=split.coordinates is not None and len(target.dims) == 2,
            )
            for target in targets
        }

        def predict(batch: Batch) -> Arrays:
            predictions = checked(
                {t.name: self._values(split, t, batch, suspects[t.name]) for t in targets},
                targets,
                split.shapes,
                batch.stop - batch.start,
                first=batch.start,
                split=split.name,
                ensemble_size=ensemble_size,
                gaps=split.gaps,
                truth=batch.targets,
            )
            if ensemble_size is not None:
                self._note_members(predictions[targets[0].name].shape[1])
            return predictions

        # The HDF5 libraries are not safe to call from two threads, so nothing is read ahead.
        batches = (split.batch(*span) for span in scoring_spans(self._task, split))
        sums = accumulate(batches, predict, metric, advance)
        for each in suspects.values():
            each.conclude(self._warnings.append)
        return sums

    def report(self) -> Report:
        warnings = list(dict.fromkeys(self._warnings))
        return Report(isolation="not needed", warnings=warnings, members=self._members)

    def _note_members(self, count: int) -> None:
        if self._members not in (None, count):
            raise SubmissionError(
                f"{self._file.label} has {self._members} member(s) in one split and {count} in "
                "another. Give every split the same number."
            )
        self._members = count

    def _values(self, split: Split, target: Variable, batch: Batch, suspects: Suspects) -> Array:
        source, truth = self._sources[split.name][target.name], batch.targets[target.name]
        with self._file.reading():
            values = np.asarray(source.read(batch.start, batch.stop), np.float64)
        # Before converting, which would disguise a fill value.
        has_gaps = target.gaps or target.name in split.gaps
        try:
            require_real(values, target, batch.start, split.name, truth if has_gaps else None)
        except SubmissionError as error:
            note = " Values outside its valid range count as NaN." if source.masked else ""
            raise SubmissionError(f"{error}{note}") from None
        suspects.add(values, truth, batch.start)
        if source.conversion:
            values = values * source.conversion[0] + source.conversion[1]
        if batch.start == 0 and (hint := missing_conversion(target, values, truth)):
            if hint.clear and source.conversion is None:
                raise SubmissionError(
                    f"{self._file.label} states no unit. {hint.message} Nothing is converted on a "
                    "guess: convert the values, or state their unit."
                )
            self._warnings.append(hint.message)
        return values

    def _from_competition(self, path: Path, split: Split) -> dict[str, TargetSource]:
        targets, grid = self._task.targets, split.coordinates
        assert grid is not None
        if len(self._splits) > 1:
            raise SubmissionError(
                f"{path}: the competition's CSV holds one split of maps, which does not cover "
                f"{self._task.id}. Use NetCDF, Zarr, HDF5 or .npz."
            )
        limit = split.size * len(grid.lat) * len(grid.lon) * len(targets) * _BYTES_PER_ROW
        try:
            if path.stat().st_size > limit:
                raise SubmissionError(f"it has over {limit:,} bytes, far more than is scored.")
            arrays = read_csv(path, targets, grid, limit)
        except SubmissionError as error:
            raise SubmissionError(f"{path}: {error}") from None
        return {name: TargetSource(_slicer(values)) for name, values in arrays.items()}

    def _from_parts(self, split: Split) -> dict[str, TargetSource]:
        task = self._task
        parts, marked = self._file.parts(split.name, task.card.splits)
        for made_for in {part.noted(TASK_KEY) for part in parts} - {None, task.id}:
            self._warnings.append(f"The file was made for {made_for}, not {task.id}.")
        try:
            found = {target.name: self._target(parts, target, split) for target in task.targets}
            if not marked:
                self._require_own_values(split, found[task.targets[0].name][0])
        except SubmissionError as error:
            if marked or len(self._splits) == 1:
                raise
            raise SubmissionError(
                f"{error} It has no group named '{split.name}', so its top was read for that "
                "split. Add the group, or score one split alone with --split."
            ) from None
        return {name: source for name, (_, source) in found.items()}

    def _target(
        self, parts: list[Part], target: Variable, split: Split
    ) -> tuple[Aligned, TargetSource]:
        part, dataset, name = gather(parts, target, self._task.targets, split, self._file.label)
        # A target called `y` or `t` has been taken for a coordinate too.
        array, label = dataset[name].drop_vars(name, errors="ignore"), f"{part.label}: '{name}'"
        given = Given(dataset, array, part.label, label, self._warnings.append)
        aligned = align(given, target, split, self._task.card.ensemble_size)
        lost = absent_pieces(part.store, name) if part.store else None
        return aligned, TargetSource(
            aligned.read,
            # An organiser's data need not state a unit, and then there is none to convert to.
            _conversion(array, target, label) if target.unit or not split.labels else None,
            lost and lost.replace(str(part.store), part.label),
            masked=any(str(key).startswith("valid_") for key in array.attrs),
        )

    def _require_own_values(self, split: Split, aligned: Aligned) -> None:
        """Two scenarios may have the same years, and one array then says nothing of the second."""
        for other, earlier in self._unmarked.items():
            if np.isin(aligned.places(), earlier.places()).any():
                raise SubmissionError(
                    f"{self._file.label} would give the same values to the splits '{other}' and "
                    f"'{split.name}'."
                )
        self._unmarked[split.name] = aligned


def _conversion(array: xr.DataArray, target: Variable, label: str) -> tuple[float, float] | None:
    stated = [str(v).strip() for k, v in array.attrs.items() if str(k).lower() in ("units", "unit")]
    if not stated or not stated[0]:
        return None
    return units.conversion(stated[0], target.unit, anomaly=target.anomaly, label=label)


def _has_map_columns(path: Path) -> bool:
    """Whether a table has columns of latitude and longitude, unlike the competition's CSV."""
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"\x1f\x8b"):
        with gzip.open(path) as file:
            head = file.read(4096)
    for line in head.decode(detect_encoding(head), errors="replace").splitlines():
        kinds = {axes.kind_of_name(field.strip(' "')) for field in re.split(r"[,;\t|]", line)}
        if {"lat", "lon"} <= kinds and not re.search(r"(?i)\bid\b", line):
            return True
    return False


def _slicer(values: Array) -> Read:
    return lambda start, stop: values[start:stop]
