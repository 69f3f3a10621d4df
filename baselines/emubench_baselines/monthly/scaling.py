"""Between the task's named arrays and a network's (sample, channel, lat, lon) tensors."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

FORCINGS = ("CO2", "CH4", "SO2", "BC", "rsdt")
FILE = "scaling.npz"


class Scaling(NamedTuple):
    """Statistics of the training split."""

    knee: np.ndarray
    """Per forcing, the value above which it is compressed by arcsinh; 0 leaves it linear."""
    mean: np.ndarray
    std: np.ndarray
    context: np.ndarray
    """Fixed channels that follow the forcings: (month, channel, lat, lon)."""
    targets: np.ndarray
    """The name of each output channel."""
    offset: np.ndarray
    """What an output of 0 stands for: (month, target, lat, lon)."""
    unit: np.ndarray
    """What an output of 1 adds to that: (target, lat, lon)."""

    @property
    def channels(self) -> int:
        """How many channels the network gets."""
        return len(FORCINGS) + self.context.shape[1]

    def encode(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """The network's input."""
        month = _month(inputs)
        stacked = np.empty((len(month), self.channels, *self.unit.shape[1:]), np.float32)
        for i, name in enumerate(FORCINGS):
            values = (compress(inputs[name], self.knee[i]) - self.mean[i]) / self.std[i]
            stacked[:, i] = values[:, None, None] if values.ndim == 1 else values
        stacked[:, len(FORCINGS) :] = self.context[month]
        return stacked

    def encode_targets(
        self, targets: Mapping[str, np.ndarray], inputs: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """What the network should give."""
        stacked = np.stack([targets[name] for name in self.targets], axis=1)
        return ((stacked - self.offset[_month(inputs)]) / self.unit).astype(np.float32)

    def decode(
        self, outputs: np.ndarray, inputs: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The targets in physical units, with no negative rain."""
        values = outputs * self.unit + self.offset[_month(inputs)]
        return {
            str(name): np.maximum(values[:, i], 0) if name == "pr" else values[:, i]
            for i, name in enumerate(self.targets)
        }


def compress(values: np.ndarray, knee: float) -> np.ndarray:
    """Tame a long tail: a few cells emit most of the aerosol."""
    return np.arcsinh(values / knee) if knee else values


def preprocess(inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """The manifest's step before the network."""
    return _saved().encode(inputs)


def postprocess(outputs: np.ndarray, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The manifest's step after the network."""
    return _saved().decode(outputs, inputs)


@cache
def _saved() -> Scaling:
    with np.load(Path(__file__).with_name(FILE)) as arrays:
        return Scaling(**arrays)


def _month(inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    return inputs["month"].astype(int) - 1
