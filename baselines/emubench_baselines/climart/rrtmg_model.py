"""RRTMG as a submission. The folder `radiation` beside this file holds the code that calls it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

FILE = "fluxes.json"


class Radiation:
    """The named fluxes of one band."""

    parameters = 0

    def __init__(self, band: str, targets: list[str]) -> None:
        import_module("radiation.rrtmg").require()  # so that loading is not timed as predicting
        self._solve = import_module("radiation.rrtmg_climart").fluxes
        self._band, self._targets = band, targets

    def predict(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        fluxes = self._solve(inputs, self._band)
        return {name: fluxes[name] for name in self._targets}


def load(package_dir: Path) -> Radiation:
    return Radiation(**json.loads((package_dir / FILE).read_text()))
