"""A line in CO2 for each cell and calendar month, bent by a memory of CO2 and two small networks.

This file is copied into each package, so it imports nothing from emubench.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

FILE = "network.json"

HISTORY = 720
"""The earlier months that lead each batch: three times the memory."""

_MEMORY_MONTHS = 240
_DRIVERS = 3
_SEA_ICE = 271.0
"""The temperature in K at which sea water freezes."""
_TRAITS = 10


def preprocess(inputs: Mapping[str, NDArray[np.float32]]) -> dict[str, NDArray[np.float32]]:
    """The drivers of each month of a batch: CO2, its logarithm, and a memory of that.

    memory(t) = sum over k of w(k) log CO2(t - k), with w(k) proportional to exp(-k / 20 years).
    It stands for what follows emissions late: the deep ocean, its circulation and the sea ice.
    """
    co2 = inputs["CO2"].astype(np.float64)
    logarithm, fading = np.log(co2), np.exp(-np.arange(HISTORY + 1) / _MEMORY_MONTHS)
    memory = np.convolve(logarithm, fading / fading.sum(), mode="valid")
    drivers = np.column_stack([co2[HISTORY:], logarithm[HISTORY:], memory])
    return {"drivers": drivers.astype(np.float32), "month": inputs["month"][HISTORY:]}


def _mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    hidden = nn.Linear(inputs, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


class Field(nn.Module):
    """One target: regression on the drivers + spread * (local + patterns).

    `local` is shared by all cells, and learns how a kind of place departs from the regression, as
    where sea ice runs out. `patterns` are a few maps whose strengths follow CO2 and the season.
    """

    def __init__(self, grid: Sequence[int], width: int, patterns: int) -> None:
        super().__init__()
        # The intercept and each driver's slope, fitted before training.
        self.regression = nn.Parameter(torch.zeros(1 + _DRIVERS, 12, *grid), requires_grad=False)
        self.spread: Tensor
        self.register_buffer("spread", torch.ones(*grid))
        self.local = _mlp(1 + _TRAITS, width, 1)
        self.strengths = _mlp(3, width, patterns)
        self.patterns = nn.Linear(patterns, math.prod(grid))
        # Training starts from the regression itself.
        for parameter in (*self.local[-1].parameters(), *self.patterns.parameters()):
            nn.init.zeros_(parameter)

    def traits(self, lat: Tensor) -> Tensor:
        """What kind of place each cell is in each month, as (month, lat, lon, trait)."""
        usual, slope = self.regression[0], self.regression[1:].sum(0)
        tendency = usual.roll(-1, 0) - usual.roll(1, 0)
        fields = [usual, usual.mean(0), tendency, self.spread, lat.deg2rad().sin()[:, None]]
        fields += [slope, slope.mean(0), slope.roll(1, 0), slope.roll(-1, 0)]
        standard = [(field - field.mean()) / (field.std(correction=0) + 1e-9) for field in fields]
        thawed = torch.tanh((usual - _SEA_ICE) / 5)  # For a target other than tas, a constant.
        return torch.stack(torch.broadcast_tensors(*standard, thawed), dim=-1)

    def forward(self, drivers: Tensor, month: Tensor, lat: Tensor) -> Tensor:
        usual, slopes = self.regression[0, month], self.regression[1:, month]
        fitted = usual + torch.einsum("bd,dbyx->byx", drivers, slopes)
        co2 = drivers[:, 0]
        everywhere = co2[:, None, None].expand_as(usual)
        local = self.local(torch.cat([everywhere[..., None], self.traits(lat)[month]], dim=-1))
        angle = month * (2 * math.pi / 12)
        when = torch.stack([co2, math.sqrt(2) * angle.sin(), math.sqrt(2) * angle.cos()], dim=1)
        patterns = self.patterns(self.strengths(when)).view_as(usual)
        return fitted + self.spread * (local[..., 0] + patterns)


class LineNet(nn.Module):
    """From what `preprocess` gives to the task's named maps."""

    def __init__(
        self,
        targets: Sequence[str],
        lat: Sequence[float],
        columns: int,
        scales: Sequence[Sequence[float]],
        width: int,
        patterns: int,
    ) -> None:
        """`scales` holds the drivers' means in training, and their standard deviations."""
        super().__init__()
        self.scales: Tensor
        self.register_buffer("scales", torch.tensor(scales), persistent=False)
        self.lat: Tensor
        self.register_buffer("lat", torch.tensor(lat), persistent=False)
        grid = len(lat), columns
        self.fields = nn.ModuleDict({name: Field(grid, width, patterns) for name in targets})

    def forward(self, drivers: Tensor, month: Tensor) -> dict[str, Tensor]:
        standard, index = (drivers - self.scales[0]) / self.scales[1], month.long() - 1
        maps = {name: field(standard, index, self.lat) for name, field in self.fields.items()}
        if "pr" in maps and not self.training:
            maps["pr"] = maps["pr"].clamp(min=0)
        return maps


def load(package_dir: Path) -> LineNet:
    """The manifest's entry: the network that the saved weights fit."""
    return LineNet(**json.loads((package_dir / FILE).read_text()))
