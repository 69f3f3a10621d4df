"""Monthly maps as a regression on global warming, for each cell and calendar month."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

_RAIN_ROUNDS = 5


def forcings(inputs: Mapping[str, np.ndarray], area: np.ndarray) -> np.ndarray:
    """Cumulative CO2, CH4 and global-mean SO2, as (sample, 3)."""
    return np.column_stack([inputs["CO2"], inputs["CH4"], (inputs["SO2"] * area).sum(axis=(1, 2))])


def terms(forcing: np.ndarray, warming_line: np.ndarray) -> np.ndarray:
    """What the maps are regressed on: 1, warming, its square, CH4 and SO2.

    Simpler models take only the first one or two.
    """
    warming = warming_line[0] + forcing @ warming_line[1:]
    return np.column_stack([np.ones_like(warming), warming, warming**2, forcing[:, 1:]])


def inflate(cycle: np.ndarray, weather_variance: np.ndarray, *, rain: bool) -> np.ndarray:
    """Stretch a (12, lat, lon) cycle about its mean until its variance has grown by the weather's.

    This costs less RMSE than random noise of that variance, and leaves the annual mean alone.
    """
    mean = cycle.mean(axis=0)
    spread = np.sqrt(cycle.var(axis=0) + weather_variance)
    for _ in range(_RAIN_ROUNDS if rain else 1):
        cycle = mean + (cycle - mean) * (spread / np.maximum(cycle.std(axis=0), 1e-9))
        if rain:
            # A dry month cannot go below zero. Cutting it off adds rain and loses variance, so
            # the mean is restored and the stretch repeated.
            cycle = np.maximum(cycle, 0)
            cycle *= mean / np.maximum(cycle.mean(axis=0), 1e-12)
    return cycle


class Response:
    """The fitted model.

    `arrays` holds `area`, `warming_line` and, for each target, `maps_NAME` (term, month, lat, lon).
    With `weather_NAME` (the variance's intercept, slope in warming and floor), it inflates.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.arrays = dict(arrays)
        self.targets = [key.removeprefix("maps_") for key in arrays if key.startswith("maps_")]
        self.parameters = sum(array.size for key, array in arrays.items() if key != "area")

    def predict(self, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each sample's maps, from its own inputs alone."""
        rows = terms(forcings(inputs, self.arrays["area"]), self.arrays["warming_line"])
        months = inputs["month"].astype(int) - 1
        return {
            name: np.array([self._map(name, rows[i], m) for i, m in enumerate(months)], np.float32)
            for name in self.targets
        }

    def _map(self, name: str, row: np.ndarray, month: int) -> np.ndarray:
        maps, weather = self.arrays[f"maps_{name}"], self.arrays.get(f"weather_{name}")
        wanted = maps[:, month] if weather is None else maps
        values = np.tensordot(row[: len(maps)], wanted, axes=1)
        if rain := name == "pr":
            values = np.maximum(values, 0)
        if weather is None:
            return values
        intercept, slope, floor = weather
        return inflate(values, np.maximum(intercept + slope * row[1], floor), rain=rain)[month]


def load(package_dir: Path) -> Response:
    """The manifest's entry."""
    with np.load(package_dir / "response.npz") as arrays:
        return Response({key: array.astype(np.float64) for key, array in arrays.items()})
