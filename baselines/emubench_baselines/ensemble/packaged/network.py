"""A network that shapes random fields into weather.

The fields have several sizes in space, and come and go either within a month or over a year. For
each cell and month, the network chooses how much of each field enters, and a shift and a skew.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from .climate import Climate, read_arrays, steps

_WIDTHS = np.radians([4.5, 10.0, 24.0])
"""The standard deviations of the bumps that each smooth field is a sum of."""
_CORRELATIONS = (0.0, 0.9)
"""From one month to the next."""
_MEMORY = 30

FIELDS = 1 + len(_WIDTHS) * len(_CORRELATIONS)
"""White noise, and a smooth field for each width and correlation."""


class Inputs(Climate):
    """What the network gets. `arrays` also holds `lat`, `lon`, and `skew` by calendar month."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
        cells = _on_sphere(*np.meshgrid(arrays["lat"], arrays["lon"], indexing="ij"))
        self._bumps = [_bumps(cells, width) for width in _WIDTHS]
        season = 2 * np.pi * np.arange(12)[:, None, None] / 12
        by_target = (arrays["mean"][0], np.log(arrays["scale"][0]), arrays["skew"])
        fixed = [np.sin(season), np.cos(season), *np.moveaxis(cells, -1, 0)]
        fixed += [maps for values in by_target for maps in values.swapaxes(0, 1)]
        standard = [(maps - maps.mean()) / (maps.std() or 1.0) for maps in fixed]
        self._context = np.stack(np.broadcast_arrays(*standard), axis=-1).astype(np.float32)
        self.features = self._context.shape[-1]

    def context(self, months: np.ndarray) -> np.ndarray:
        """The season, the place and the local climate, as (sample, lat, lon, feature)."""
        return self._context[months % 12]

    def fields(self, months: np.ndarray) -> np.ndarray:
        """Random fields of variance 1, as (month, member, field, target, lat, lon)."""
        fields = [self.normals(months, 0, self.maps)]
        for bumps in self._bumps:
            for correlation in _CORRELATIONS:
                weights = correlation ** np.arange(_MEMORY if correlation else 1, dtype=np.float32)
                series = self.maps[0] * len(bumps)
                memory = np.repeat(weights[:, None] / np.linalg.norm(weights), series, axis=1)
                heights = self.persistent(months, len(fields), memory).reshape(-1, len(bumps))
                fields.append(np.tensordot(heights, bumps, 1).reshape(fields[0].shape))
        return np.stack(fields, axis=2)


def _on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.sin(lat), np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)], axis=-1)


def _bumps(cells: np.ndarray, width: float) -> np.ndarray:
    """Gaussian bumps, evenly spread on a Fibonacci lattice. In each cell their squares sum to 1."""
    count = round(4 * np.pi / (1.5 * width) ** 2)
    number = np.arange(count)
    lat = np.degrees(np.arcsin((2 * number + 1) / count - 1))
    centres = _on_sphere(lat, number * 180 * (3 - np.sqrt(5)))
    bumps = np.exp((np.tensordot(centres, cells, (1, 2)) - 1) / width**2)
    bumps[bumps < 1e-4] = 0  # Numbers too small for float32 would slow every product down.
    return (bumps / np.linalg.norm(bumps, axis=0)).astype(np.float32)


class Shaper(nn.Module):
    """From random fields and context to anomalies in units of `Climate.scale`."""

    def __init__(self, features: int, maps: tuple[int, ...], width: int, traits: int) -> None:
        super().__init__()
        targets, *grid = maps
        self.traits = nn.Parameter(torch.zeros(*grid, traits))
        self.last = nn.Linear(width, (FIELDS + 2) * targets)
        self.hidden = nn.Sequential(
            nn.Linear(features + traits, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        """Returns (sample, member, target, lat, lon). Untrained, all fields have equal shares."""
        traits = self.traits.expand(len(context), *self.traits.shape)
        outputs = self.last(self.hidden(torch.cat([context, traits], dim=-1)))
        outputs = outputs.permute(0, 3, 1, 2).unflatten(1, (FIELDS + 2, -1)).contiguous()[:, None]
        shift, skew, gains = outputs[:, :, 0], outputs[:, :, 1], outputs[:, :, 2:]
        mixed = (fields * (gains + FIELDS**-0.5)).sum(dim=2)
        return shift + mixed + torch.tanh(skew) * (torch.sqrt(1 + mixed**2) - 1)


@cache
def _saved() -> Inputs:
    return Inputs(read_arrays(Path(__file__).parent.parent))


def load(package_dir: Path) -> Shaper:
    """The manifest's entry."""
    saved = _saved()
    width, traits = saved.arrays["sizes"].tolist()
    return Shaper(saved.features, saved.maps, width, traits)


def preprocess(inputs: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The manifest's step before the network."""
    return _saved().fields(steps(inputs)), _saved().context(steps(inputs))


def postprocess(outputs: np.ndarray, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The manifest's step after the network."""
    return _saved().with_weather(inputs, _saved().scale(inputs)[:, None] * outputs)
