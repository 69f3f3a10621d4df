"""Scoring a prediction file through the same pipeline as a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from emubench.arrays import Array, Arrays, Batch
from emubench.core import grids, units
from emubench.core.containers import reading
from emubench.core.unit_hints import missing_conversion
from emubench.core.variables import Variable
from emubench.errors import SubmissionError
from emubench.metrics.metric import Metric, Sums
from emubench.scoring.contract import checked, require_real
from emubench.scoring.pipeline import Report, accumulate
from emubench.scoring.predictions.alignment import Read, align
from emubench.scoring.predictions.competition import read_csv
from emubench.scoring.predictions.file import TASK_KEY, PredictionFile
from emubench.tasks.reader import Split
from emubench.tasks.task import Task

# Generous for any spelling of a row, and a bound on what a small gzip file may unpack to.
_BYTES_PER_ROW = 1000


@dataclass(frozen=True)
class _Source:
    read: Read
    conversion: tuple[float, float] | None
    """Scale and offset to the task's unit; None if the file states no unit."""


class FileRunner:
    """Reads predictions where `LocalRunner` would run a model."""

    def __init__(self, file: PredictionFile, task: Task, splits: list[Split]) -> None:
        self._file, self._task, self._splits = file, task, splits
        self._sources: dict[str, dict[str, _Source]] = {}
        self._warnings: list[str] = []

    def __enter__(self) -> Self:
        for split in self._splits:
            open_split = self._from_table if self._file.is_table else self._from_arrays
            with reading(self._file.path, error=SubmissionError):
                self._sources[split.name] = open_split(split)
        return self

    def __exit__(self, *exception: object) -> None:
        self._sources.clear()

    def time(self, split: Split) -> None:
        return None

    def sums(self, split: Split, metric: Metric, advance: Callable[[float], None]) -> Sums:
        def read(start: int, stop: int) -> Batch:
            return Batch(start, stop, split.inputs(start, stop), split.targets(start, stop))

        def predict(batch: Batch) -> Arrays:
            targets = self._task.targets
            values = {target.name: self._values(split, target, batch) for target in targets}
            size = batch.stop - batch.start
            return checked(values, targets, split.shapes, size, first=batch.start, split=split.name)

        # The HDF5 libraries are not safe to call from two threads, so nothing is read ahead.
        batches = (read(*span) for span in split.spans(self._task.card.batch_size))
        return accumulate(batches, predict, metric, advance)

    def report(self) -> Report:
        return Report(isolation="not needed", warnings=list(dict.fromkeys(self._warnings)))

    def _values(self, split: Split, target: Variable, batch: Batch) -> Array:
        source = self._sources[split.name][target.name]
        with reading(self._file.path, error=SubmissionError):
            values = np.asarray(source.read(batch.start, batch.stop), np.float64)
        # Before converting, which would disguise a fill value.
        require_real(values, target, batch.start, split.name)
        if source.conversion:
            values = values * source.conversion[0] + source.conversion[1]
        if batch.start == 0 and (
            hint := missing_conversion(target, values, batch.targets[target.name])
        ):
            if hint.clear and source.conversion is None:
                raise SubmissionError(
                    f"{self._file.path} states no unit. {hint.message} Nothing is converted on a "
                    "guess: convert the values, or state their unit."
                )
            self._warnings.append(hint.message)
        return values

    def _from_table(self, split: Split) -> dict[str, _Source]:
        path, targets, grid = self._file.path, self._task.targets, split.coordinates
        if grid is None or len(self._splits) > 1:
            raise SubmissionError(
                f"{path}: the competition's CSV holds one split of maps, which does not cover "
                f"{self._task.id}. Use NetCDF, Zarr, HDF5 or .npz."
            )
        rows = split.size * len(grid.lat) * len(grid.lon) * len(targets)
        try:
            arrays = read_csv(path, targets, grid, rows * _BYTES_PER_ROW)
        except SubmissionError as error:
            raise SubmissionError(f"{path}: {error}") from None
        return {name: _Source(_slicer(values), None) for name, values in arrays.items()}

    def _from_arrays(self, split: Split) -> dict[str, _Source]:
        dataset = self._file.dataset(split.name, first=split is self._splits[0])
        if (made_for := dataset.attrs.get(TASK_KEY, self._task.id)) != self._task.id:
            self._warnings.append(f"The file was made for {made_for}, not {self._task.id}.")
        label, sources = str(self._file.path), {}
        for target in self._task.targets:
            read = align(dataset, target, split, label, self._warnings.append)
            attributes = grids.find_variable(dataset, target, label=label).attrs
            stated = [
                str(v).strip() for k, v in attributes.items() if k.lower() in ("units", "unit")
            ]
            conversion = None
            if stated and stated[0]:
                conversion = units.conversion(
                    stated[0],
                    target.unit,
                    anomaly=target.anomaly,
                    label=f"{label}: '{target.name}'",
                    error=SubmissionError,
                )
            sources[target.name] = _Source(read, conversion)
        return sources


def _slicer(values: Array) -> Read:
    return lambda start, stop: values[start:stop]
