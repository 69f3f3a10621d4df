"""The demo's PyTorch network. This file is copied into its package."""

from pathlib import Path

from torch import nn


def build(package_dir: Path | None = None) -> nn.Module:
    """Nine scaled inputs to three quantities between 0 and 1."""
    hidden = [layer for size in (9, 48, 48) for layer in (nn.Linear(size, 48), nn.SiLU())]
    return nn.Sequential(*hidden, nn.Linear(48, 3), nn.Sigmoid())
