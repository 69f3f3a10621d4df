"""From forcings to a model's features, and from its outputs to maps.

This file is copied into each package, beside a `coding.npz` with the fitted constants.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np

GASES = ("CO2", "CH4")
AEROSOLS = ("SO2", "BC")


def frames(inputs: Mapping[str, np.ndarray], constants: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each year's features: CO2 alone, gases with EOF scores, or an image of four channels."""
    kind = str(constants["features"])
    scaled = {
        name: (inputs[name] - constants[f"{name}.mean"]) / constants[f"{name}.scale"]
        for name in (("CO2",) if kind == "co2" else GASES + AEROSOLS)
    }
    if kind == "images":
        maps = [_coarsen(scaled[name], int(constants["coarsen"])) for name in AEROSOLS]
        gases = [np.broadcast_to(scaled[name][:, None, None], maps[0].shape) for name in GASES]
        return np.stack(gases + maps, axis=-1).astype(np.float32, copy=False)
    columns = [
        values.reshape(len(values), -1) @ constants[f"{name}.eofs"] if name in AEROSOLS else values
        for name, values in scaled.items()
    ]
    return np.column_stack(columns).astype(np.float32)


def encode(inputs: Mapping[str, np.ndarray], constants: Mapping[str, np.ndarray]) -> np.ndarray:
    """A model's input. With a window, each sample holds the years that end with its own."""
    features, window = frames(inputs, constants), int(constants["window"])
    if not window:
        return features
    return features[np.arange(len(features) - window + 1)[:, None] + np.arange(window)]


def decode(outputs: np.ndarray, constants: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The named maps, from the targets' scaled cells or EOF scores, side by side."""
    names = constants["targets"].tolist()
    parts = np.split(outputs.reshape(len(outputs), -1), len(names), axis=1)
    maps = {}
    for index, name in enumerate(names):
        mean, basis = constants[f"{name}.mean"], constants.get(f"{name}.basis")
        cells = parts[index] if basis is None else parts[index] @ basis
        values = mean + constants[f"{name}.scale"] * cells.reshape(-1, *mean.shape)
        maps[name] = values.astype(np.float32, copy=False)
    return maps


def preprocess(inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """The manifest's hook before the model."""
    constants = _packaged()
    found, trained = inputs["SO2"].shape[1:], tuple(constants["grid"].tolist())
    if found != trained:
        raise ValueError(f"This model was trained on a grid of {trained} cells, not {found}.")
    return encode(inputs, constants)


def postprocess(outputs: np.ndarray, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The manifest's hook after the model."""
    return decode(outputs, _packaged())


def _coarsen(maps: np.ndarray, factor: int) -> np.ndarray:
    """Means over blocks of cells. The last block of an axis may be smaller."""
    for axis in (1, 2) if factor > 1 else ():
        starts = np.arange(0, maps.shape[axis], factor)
        sizes = np.diff(starts, append=maps.shape[axis])
        maps = np.add.reduceat(maps, starts, axis) / (sizes[:, None] if axis == 1 else sizes)
    return maps


@cache
def _packaged() -> dict[str, np.ndarray]:
    with np.load(Path(__file__).with_name("coding.npz")) as file:
        return dict(file)
