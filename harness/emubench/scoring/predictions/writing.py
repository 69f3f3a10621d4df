"""Running a submission to write its predictions, with no need for targets."""

import os
import tempfile
from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from emubench.arrays import Array, Batch
from emubench.core.progress import notice, progress
from emubench.core.storage import atomic_path
from emubench.errors import UsageError
from emubench.scoring.local import LocalRunner
from emubench.scoring.pipeline import Source, read_ahead, task_for
from emubench.scoring.predictions import competition
from emubench.scoring.predictions.file import FORMAT_VERSION, SPLIT_KEY, TASK_KEY, VERSION_KEY
from emubench.submission.package import open_submission
from emubench.tasks.fingerprint import require_usable
from emubench.tasks.reader import Split
from emubench.tasks.task import Task, load_task
from emubench.worker.options import RunOptions

_ENDINGS = (".nc", ".zarr", ".h5", ".npz", ".csv", ".csv.gz")


def predict(
    submission: Source,
    *,
    out: str | os.PathLike[str],
    task: Source | Task | None = None,
    data: Source | None = None,
    split: str | None = None,
    options: RunOptions | None = None,
) -> Path:
    """Write predictions for one split, or by default for those of an official result.

    The ending of `out` chooses the format. Raises `SubmissionError` if the model fails.
    """
    out, options = Path(out), options or RunOptions()
    ending = next((ending for ending in _ENDINGS if out.name.lower().endswith(ending)), None)
    if ending is None:
        raise UsageError(f"{out}: the name must end in one of {', '.join(_ENDINGS)}.")
    if out.is_dir():
        raise UsageError(f"{out} is an existing folder. Choose another name, or delete it first.")
    known = None if task is None else load_task(task, data=data)
    with (
        open_submission(submission, options.limits, known.id if known else None) as package,
        tempfile.TemporaryDirectory() as scratch,
    ):
        known = task_for(package, known, data)
        splits = known.official_splits()[0] if split is None else [known.split(split)]
        if any(out.resolve() == file.resolve() for each in splits for file in each.files):
            raise UsageError(f"{out} is part of the task's data. Choose another name.")
        grid = splits[0].coordinates
        if ending.startswith(".csv") and (grid is None or len(splits) > 1):
            raise UsageError("The competition's CSV holds one split of maps. Write a .nc instead.")
        with LocalRunner(package, known, splits[0].shapes, options) as runner:
            arrays = [_run(runner, each, Path(scratch)) for each in splits]
            runner.look_for_variation(splits[0])
        for warning in runner.report().warnings:
            notice(f"Warning: {warning}")
        with atomic_path(out) as partial:
            if grid is not None and ending.startswith(".csv"):
                competition.write_csv(partial, arrays[0], grid, compress=ending.endswith(".gz"))
            else:
                datasets = [_dataset(known, *pair) for pair in zip(splits, arrays, strict=True)]
                _write(partial, ending, datasets)
    return out


def _run(runner: LocalRunner, split: Split, scratch: Path) -> dict[str, Array]:
    """Collect predictions in files, since a split may not fit in memory."""
    task = runner.task
    arrays: dict[str, Array] = {
        target.name: np.memmap(
            scratch / f"{split.name}.{target.name}",
            np.float32,
            "w+",
            shape=(split.size, *split.shapes[target.name]),
        )
        for target in task.targets
    }

    def read(start: int, stop: int) -> Batch:
        inputs = split.inputs(start, stop, runner.history)
        require_usable(task, split, task.inputs, inputs, stop - len(inputs[task.inputs[0].name]))
        return Batch(start, stop, inputs, {})

    with progress(f"Predicting {task.id}: {split.name}", split.size) as advance:
        for batch in read_ahead(read, split.spans(task.card.batch_size)):
            span = batch.start, batch.stop
            for name, values in runner.predict(batch.inputs, span, split.name, gaps=split.gaps)[
                0
            ].items():
                arrays[name][batch.start : batch.stop] = values
            advance(batch.stop - batch.start)
    return arrays


def _dataset(task: Task, split: Split, arrays: dict[str, Array]) -> xr.Dataset:
    grid = split.coordinates
    dataset = xr.Dataset(
        attrs={VERSION_KEY: FORMAT_VERSION, TASK_KEY: task.id, SPLIT_KEY: split.name}
    )
    for target in task.targets:
        dims = ("sample", *target.dims) if grid is None else ("time", "lat", "lon")
        dataset[target.name] = (
            dims,
            np.asarray(arrays[target.name]),
            {"units": target.unit or "1"},
        )
    if grid is None:
        return dataset
    time = np.asarray(grid.year, np.int32)
    if grid.month is not None:
        months = zip(grid.year, grid.month, strict=True)
        time = np.array([cftime.DatetimeNoLeap(int(y), int(m), 15) for y, m in months])
    return dataset.assign_coords(
        time=time,
        lat=("lat", grid.lat, {"units": "degrees_north"}),
        lon=("lon", grid.lon, {"units": "degrees_east"}),
        experiment=("time", np.asarray(grid.experiment).astype(object)),
    )


def _write(path: Path, ending: str, datasets: list[xr.Dataset]) -> None:
    """The first split goes at the top of the file, and each further one into a group."""
    groups = [None, *(dataset.attrs[SPLIT_KEY] for dataset in datasets[1:])]
    flat: dict[str, Array] = {}
    for group, dataset in zip(groups, datasets, strict=True):
        if ending == ".zarr":
            dataset.to_zarr(path, group=group, mode="a", consolidated=False, zarr_format=2)
        elif ending == ".npz":
            flat |= {f"{group}/{k}" if group else k: v for k, v in _bare(dataset).items()}
        else:
            dataset.to_netcdf(path, group=group, mode="a" if group else "w", engine="netcdf4")
    if flat:
        with path.open("wb") as file:
            np.savez(file, allow_pickle=False, **flat)


def _bare(dataset: xr.Dataset) -> dict[str, Array]:
    """A dataset as plain arrays, since .npz has no attributes and no dates without pickling."""
    arrays = {str(name): variable.values for name, variable in dataset.variables.items()}
    arrays |= {f"{name}_units": np.array(v.attrs["units"]) for name, v in dataset.items()}
    arrays |= {key: np.array(value) for key, value in dataset.attrs.items()}
    if "time" in arrays:
        arrays["experiment"] = arrays["experiment"].astype(str)
        if arrays["time"].dtype == object:
            months = [f"{date.year:04d}-{date.month:02d}" for date in arrays["time"]]
            arrays["time"] = np.array(months, "datetime64[M]")
    return arrays
