"""The statistical ensembles."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .climate import Climate, read_arrays, steps

KNOTS = np.linspace(-3, 3, 13)
"""The values of a standard normal at which `Generator` knows each cell's distribution."""


class Sampler(Climate):
    """The forced response plus some kind of weather."""

    @property
    def parameters(self) -> int:
        """Every fitted or stored value."""
        return sum(array.size for array in self.arrays.values() if array.ndim > 1)

    def predict(self, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each target as (sample, member, lat, lon)."""
        return self.with_weather(inputs, self.weather(inputs))

    def weather(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """Anomalies of (sample, member, target, lat, lon)."""
        raise NotImplementedError


class WhiteNoise(Sampler):
    """Normal noise, independent for every cell and month. `deviation` is by calendar month."""

    def weather(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        months = steps(inputs)
        return self.arrays["deviation"][months % 12, None] * self.normals(months, 0, self.maps)


class Resampled(Sampler):
    """Each member follows one stretch of the training runs' residuals, and then another.

    `stretches` is (stretch, month, ...), in whole calendar years and in units of `scale`.
    """

    def weather(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        stretches = self.arrays["stretches"]
        count, length = stretches.shape[:2]
        residuals = []
        for month in steps(inputs):
            period, place = divmod(int(month), length)
            order = np.random.default_rng([self.seed, period % 2**32]).permutation(count)
            residuals.append(stretches[np.resize(order, self.members), place])
        return self.scale(inputs)[:, None] * np.stack(residuals)


class Generator(Sampler):
    """A normal field with covariance in space and time, bent to each cell's distribution.

    The field is `patterns` (mode, ...) with amplitudes that have a `memory`, plus a fine-grained
    `remainder` that has none. `quantiles` (month, knot, ...) holds the anomaly, in units of
    `scale`, at each of `KNOTS`.
    """

    def weather(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        months, arrays = steps(inputs), self.arrays
        field = np.tensordot(self.persistent(months, 0, arrays["memory"]), arrays["patterns"], 1)
        field += arrays["remainder"] * self._fine_noise(months)
        bent = [_bend(z, arrays["quantiles"][m % 12]) for z, m in zip(field, months, strict=True)]
        return self.scale(inputs)[:, None] * np.stack(bent)

    def _fine_noise(self, months: np.ndarray) -> np.ndarray:
        """Noise with a `spectrum` along each row, and the correlation `tie` between rows."""
        noise = self.normals(months, 1, self.maps)
        for row in range(1, noise.shape[-2]):
            tie = self.arrays["tie"][:, row - 1, None]
            noise[..., row, :] *= np.sqrt(1 - tie**2)
            noise[..., row, :] += tie * noise[..., row - 1, :]
        return np.fft.irfft(np.fft.rfft(noise) * self.arrays["spectrum"], noise.shape[-1])


def _bend(normal: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Interpolate each cell's quantiles, and continue straight beyond the outer knots."""
    place = (normal - np.float32(KNOTS[0])) / np.float32(KNOTS[1] - KNOTS[0])
    knot = np.floor(place).clip(0, len(KNOTS) - 2)
    low, high = (np.take_along_axis(quantiles, knot.astype(int) + up, axis=0) for up in (0, 1))
    return low + (place - knot) * (high - low)


def load_white_noise(package_dir: Path) -> WhiteNoise:
    """A manifest's entry."""
    return WhiteNoise(read_arrays(package_dir))


def load_resampled(package_dir: Path) -> Resampled:
    """A manifest's entry."""
    return Resampled(read_arrays(package_dir))


def load_generator(package_dir: Path) -> Generator:
    """A manifest's entry."""
    return Generator(read_arrays(package_dir))
