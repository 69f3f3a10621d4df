"""Reading a split whole, fitting the constants of `coding` to it, and packaging them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from scipy.linalg import svd

import emubench
from emubench.arrays import Array, Arrays
from emubench_baselines.climatebench import coding
from emubench_baselines.export import export
from emubench_baselines.job import Job

Features: TypeAlias = Literal["co2", "eofs", "images"]

AEROSOL_EOFS = 5


def read_inputs(split: emubench.Split) -> Arrays:
    """Every sample's inputs."""
    return _joined([split.inputs(*span) for span in split.spans(split.size)])


def read_targets(split: emubench.Split) -> Arrays:
    """Every sample's targets. Masked cells, which are never scored, are a constant zero."""
    targets = _joined([split.targets(*span) for span in split.spans(split.size)])
    return {
        name: np.where(np.isnan(values), 0, values) if name in split.gaps else values
        for name, values in targets.items()
    }


def fit_constants(
    inputs: Arrays, targets: Arrays, features: Features, *, window: int = 0, coarsen: int = 1
) -> dict[str, Array]:
    """The constants of `coding`, from training samples."""
    constants = {
        "features": np.array(features),
        "window": np.array(window),
        "coarsen": np.array(coarsen),
        "grid": np.array(inputs["SO2"].shape[1:]),
        "targets": np.array(list(targets)),
    }
    forcings = {name: inputs[name] for name in coding.GASES + coding.AEROSOLS}
    for name, raw in {**forcings, **targets}.items():
        values = raw.astype(np.float64)
        # An image keeps its pattern in space. Other maps are departures from each cell's mean.
        mean = values.mean(axis=None if features == "images" and name in forcings else 0)
        # A forcing that never changes in training is left near 1 in size, whatever its unit.
        scale = np.std(values - mean) or np.abs(values).max() or 1.0
        constants[f"{name}.mean"] = np.asarray(mean, np.float32)
        constants[f"{name}.scale"] = np.asarray(scale, np.float32)
        if features == "eofs" and name in coding.AEROSOLS:
            constants[f"{name}.eofs"] = _projection((values - mean) / scale)
    return constants


def scaled_cells(targets: Arrays, name: str, constants: Arrays) -> Array:
    """One target as a model learns it, shaped (samples, cells)."""
    values = (targets[name] - constants[f"{name}.mean"]) / constants[f"{name}.scale"]
    return values.reshape(len(values), -1).astype(np.float32, copy=False)


@dataclass(frozen=True)
class Windows:
    """Overlapping runs of years, put together on demand since they would fill memory."""

    frames: Array
    starts: Array
    length: int

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, numbers: Array, /) -> Array:
        return self.frames[self.starts[numbers, None] + np.arange(self.length)]


def read_features(split: emubench.Split, constants: Arrays) -> Array | Windows:
    """What `coding.encode` gives for each sample of a split.

    The years before a sample may belong to another split, so each run brings its own history.
    """
    window = int(constants["window"])
    runs, starts, offset = [], [], 0
    for start, stop in split.spans(split.size):
        runs.append(coding.frames(split.inputs(start, stop, max(window - 1, 0)), constants))
        starts.append(offset + np.arange(stop - start))
        offset += len(runs[-1])
    frames = np.concatenate(runs)
    return Windows(frames, np.concatenate(starts), window) if window else frames


@contextmanager
def package(job: Job, constants: Arrays, weights: str, run_note: str = "") -> Iterator[Path]:
    """Export a package with `coding` around its model, and yield the path for the weights."""
    model = {
        "weights": weights,
        "preprocess": "coding:preprocess",
        "postprocess": "coding:postprocess",
        "history": max(int(constants["window"]) - 1, 0),
    }
    with export(job, model, sources=[Path(coding.__file__)], run_note=run_note) as folder:
        np.savez(folder / "coding.npz", allow_pickle=False, **constants)
        yield folder / weights


def _joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _projection(anomalies: Array) -> Array:
    """The matrix from cells to the leading EOF scores, each of unit variance."""
    _, singular, patterns = svd(anomalies.reshape(len(anomalies), -1), full_matrices=False)
    # Modes that hold only float32 rounding stay zero: scaling them up would turn noise to signal.
    real = min(AEROSOL_EOFS, int(np.sum(singular > 1e-5 * singular[0])))
    matrix = np.zeros((patterns.shape[1], AEROSOL_EOFS), np.float32)
    matrix[:, :real] = patterns[:real].T / singular[:real] * np.sqrt(len(anomalies))
    return matrix
