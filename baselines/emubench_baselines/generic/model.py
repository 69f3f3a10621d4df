"""Dense layers between coded inputs and coded targets. This file is copied into the package."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass
class Code:
    """A variable as a few numbers near 1: code = ((values - mean) / scale) @ basis.

    `mean` has the shape of one sample. `basis` is (cell, component), or empty to keep every cell.
    """

    mean: np.ndarray
    scale: np.ndarray
    basis: np.ndarray

    @property
    def width(self) -> int:
        """The length of the code."""
        return self.basis.shape[1] if self.basis.size else self.mean.size

    def encode(self, values: np.ndarray) -> np.ndarray:
        """(sample, ...) to (sample, width). A missing value counts as its cell's mean."""
        rows = ((values - self.mean) / self.scale).reshape(len(values), -1).astype(np.float32)
        rows[np.isnan(rows)] = 0
        return rows @ self.basis if self.basis.size else rows

    def decode(self, code: np.ndarray) -> np.ndarray:
        """(sample, width) to (sample, ...)."""
        rows = code @ self.basis.T if self.basis.size else code
        return self.mean + self.scale * rows.reshape(len(rows), *self.mean.shape)


@dataclass
class Model:
    """Without layers, it predicts the targets' means. Between layers comes a ReLU."""

    inputs: dict[str, Code]
    targets: dict[str, Code]
    layers: list[tuple[np.ndarray, np.ndarray]]

    @property
    def parameters(self) -> int:
        """Every fitted number."""
        codes = [*self.inputs.values(), *self.targets.values()]
        coding = sum(code.mean.size + code.scale.size + code.basis.size for code in codes)
        return coding + sum(weight.size + bias.size for weight, bias in self.layers)

    def predict(self, inputs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The targets, in their own units."""
        if not self.layers:
            size = len(next(iter(inputs.values())))
            return {name: np.repeat(c.mean[None], size, axis=0) for name, c in self.targets.items()}
        hidden = encode_all(self.inputs, inputs)
        for weight, bias in self.layers[:-1]:
            hidden = np.maximum(hidden @ weight + bias, 0)
        weight, bias = self.layers[-1]
        ends = np.cumsum([code.width for code in self.targets.values()])
        parts = iter(np.split(hidden @ weight + bias, ends[:-1], axis=1))
        return {name: code.decode(next(parts)) for name, code in self.targets.items()}

    def save(self, folder: Path) -> None:
        """Write what `load` reads. Arrays are numbered, since a variable may have any name."""
        layout = {"inputs": [*self.inputs], "targets": [*self.targets], "layers": len(self.layers)}
        (folder / "layout.json").write_text(json.dumps(layout))
        codes = [*self.inputs.values(), *self.targets.values()]
        arrays = [array for code in codes for array in (code.mean, code.scale, code.basis)]
        arrays += [array for layer in self.layers for array in layer]
        np.savez(folder / "weights.npz", *arrays)


def encode_all(codes: dict[str, Code], arrays: dict[str, np.ndarray]) -> np.ndarray:
    """The variables' codes side by side."""
    return np.hstack([code.encode(arrays[name]) for name, code in codes.items()])


def load(folder: Path) -> Model:
    """The manifest's entry."""
    layout = json.loads((Path(folder) / "layout.json").read_text())
    with np.load(Path(folder) / "weights.npz") as stored:
        arrays = iter([stored[f"arr_{index}"] for index in range(len(stored.files))])

    def codes(names: list[str]) -> dict[str, Code]:
        return {name: Code(next(arrays), next(arrays), next(arrays)) for name in names}

    inputs, targets = codes(layout["inputs"]), codes(layout["targets"])
    return Model(inputs, targets, [(next(arrays), next(arrays)) for _ in range(layout["layers"])])
