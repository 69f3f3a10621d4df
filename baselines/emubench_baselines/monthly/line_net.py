"""A line in CO2 for each cell and calendar month, and two small networks that bend it.

This file is copied into each package, so it imports nothing from emubench.
"""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

FILE = "network.json"

_SEA_ICE = 271.0
"""The temperature in K at which sea water freezes."""
_TRAITS = 10


def _mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    hidden = nn.Linear(inputs, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


class Field(nn.Module):
    """One target: line + spread * (local + patterns).

    `local` is shared by all cells, and learns how a kind of place departs from its line, as where
    sea ice runs out. `patterns` are a few maps whose strengths follow CO2 and the season.
    """

    def __init__(self, grid: Sequence[int], width: int, patterns: int) -> None:
        super().__init__()
        # Intercept and slope, fitted by least squares before training.
        self.line = nn.Parameter(torch.zeros(2, 12, *grid), requires_grad=False)
        self.spread: Tensor
        self.register_buffer("spread", torch.ones(*grid))
        self.local = _mlp(1 + _TRAITS, width, 1)
        self.strengths = _mlp(3, width, patterns)
        self.patterns = nn.Linear(patterns, math.prod(grid))
        # Training starts from the line itself.
        for parameter in (*self.local[-1].parameters(), *self.patterns.parameters()):
            nn.init.zeros_(parameter)

    def traits(self, lat: Tensor) -> Tensor:
        """What kind of place each cell is in each month, as (month, lat, lon, trait)."""
        usual, slope = self.line
        tendency = usual.roll(-1, 0) - usual.roll(1, 0)
        fields = [usual, usual.mean(0), tendency, self.spread, lat.deg2rad().sin()[:, None]]
        fields += [slope, slope.mean(0), slope.roll(1, 0), slope.roll(-1, 0)]
        standard = [(field - field.mean()) / (field.std(correction=0) + 1e-9) for field in fields]
        thawed = torch.tanh((usual - _SEA_ICE) / 5)  # For a target other than tas, a constant.
        return torch.stack(torch.broadcast_tensors(*standard, thawed), dim=-1)

    def forward(self, co2: Tensor, month: Tensor, lat: Tensor) -> Tensor:
        usual, slope = self.line[:, month]
        everywhere = co2[:, None, None].expand_as(usual)
        local = self.local(torch.cat([everywhere[..., None], self.traits(lat)[month]], dim=-1))
        angle = month * (2 * math.pi / 12)
        drivers = torch.stack([co2, math.sqrt(2) * angle.sin(), math.sqrt(2) * angle.cos()], dim=1)
        patterns = self.patterns(self.strengths(drivers)).view_as(usual)
        return usual + slope * everywhere + self.spread * (local[..., 0] + patterns)


class LineNet(nn.Module):
    """From the task's `CO2` and `month` to its named maps."""

    def __init__(
        self,
        targets: Sequence[str],
        lat: Sequence[float],
        columns: int,
        co2: tuple[float, float],
        width: int,
        patterns: int,
    ) -> None:
        """`co2` is the mean and the spread of CO2 in training."""
        super().__init__()
        self.co2_mean, self.co2_spread = co2
        self.lat: Tensor
        self.register_buffer("lat", torch.tensor(lat), persistent=False)
        grid = len(lat), columns
        self.fields = nn.ModuleDict({name: Field(grid, width, patterns) for name in targets})

    def forward(self, CO2: Tensor, month: Tensor) -> dict[str, Tensor]:
        co2, index = (CO2 - self.co2_mean) / self.co2_spread, month.long() - 1
        maps = {name: field(co2, index, self.lat) for name, field in self.fields.items()}
        if "pr" in maps and not self.training:
            maps["pr"] = maps["pr"].clamp(min=0)
        return maps


def load(package_dir: Path) -> LineNet:
    """The manifest's entry: the network that the saved weights fit."""
    return LineNet(**json.loads((package_dir / FILE).read_text()))
