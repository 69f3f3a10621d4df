"""What all the ensembles share: a forced response, and random numbers that belong to a month.

A model is asked for one batch at a time, but weather must persist from one batch to the next. So
a month's random numbers follow from its date and the model's seed, and never from the call.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

FILE = "arrays.npz"


class Climate:
    """The forced response and the size of the weather. Maps come as (target, lat, lon).

    `arrays` holds `targets`, `members`, `seed`, `paired`, `co2` (its mean and standard deviation)
    and `period` (the first and last month of training). `mean` and `scale` are the coefficients of
    the leading `terms`, as (term, calendar month, ...).
    """

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.arrays = dict(arrays)
        self.members, self.seed = int(arrays["members"]), int(arrays["seed"])
        self.maps: tuple[int, ...] = arrays["mean"].shape[2:]

    def mean(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """The forced response of each sample."""
        return self._regression("mean", inputs)

    def scale(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """The size of each sample's weather. A falling line stops at a quarter of its mean."""
        usual = self.arrays["scale"][0, steps(inputs) % 12]
        return np.maximum(self._regression("scale", inputs), usual / 4)

    def _regression(self, name: str, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        months, coefficients = steps(inputs) % 12, self.arrays[name]
        values = np.zeros((len(months), *self.maps), np.float32)
        for term, maps in zip(terms(self.arrays, inputs), coefficients, strict=False):
            values += term[:, None, None, None] * maps[months]
        return values

    def with_weather(
        self, inputs: Mapping[str, np.ndarray], weather: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The targets, given anomalies of (sample, member, ...). No rain is negative."""
        values = self.mean(inputs)[:, None] + weather
        return {
            str(name): np.maximum(values[:, :, i], 0) if name == "pr" else values[:, :, i]
            for i, name in enumerate(self.arrays["targets"])
        }

    def normals(self, months: np.ndarray, stream: int, shape: tuple[int, ...]) -> np.ndarray:
        """Standard normal numbers as (month, member, *shape). Each stream has its own.

        If `paired`, every second member has the opposite numbers to the one before it.
        """
        # Months before the year 0 wrap around, since a seed cannot be negative.
        seeds = ([self.seed, stream, int(month) % 2**32] for month in months)
        size = (self.members, *shape)
        drawn = np.stack([np.random.default_rng(s).standard_normal(size, "f4") for s in seeds])
        if self.arrays["paired"]:
            drawn[:, 1::2] = -drawn[:, :-1:2]
        return drawn

    def persistent(self, months: np.ndarray, stream: int, memory: np.ndarray) -> np.ndarray:
        """Moving averages of normal numbers, as (month, member, series).

        `memory[lag, series]` is the weight of the number drawn `lag` months before.
        """
        earlier = months[:, None] - np.arange(len(memory))
        needed = np.unique(earlier)
        normals = self.normals(needed, stream, memory.shape[1:])
        rows = np.searchsorted(needed, earlier)
        return np.stack([np.einsum("lms,ls->ms", normals[row], memory) for row in rows])


def terms(arrays: Mapping[str, np.ndarray], inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """1, standardised CO2, time and its square, as (term, sample).

    Time runs from -1 to 1 over the training period, and stands still outside it.
    """
    centre, spread = arrays["co2"]
    time = np.interp(steps(inputs), arrays["period"], [-1, 1])
    return np.array([np.ones_like(time), (inputs["CO2"] - centre) / spread, time, time**2], "f4")


def steps(inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each sample's month, counted from January of the year 0."""
    return 12 * inputs["year"].astype(int) + inputs["month"].astype(int) - 1


def read_arrays(package_dir: Path) -> dict[str, np.ndarray]:
    """The package's arrays. Large ones are stored as float16, which is slow to compute with."""
    with np.load(package_dir / FILE) as stored:
        arrays = dict(stored)
    return {k: v.astype(np.float32) if v.dtype == np.float16 else v for k, v in arrays.items()}
