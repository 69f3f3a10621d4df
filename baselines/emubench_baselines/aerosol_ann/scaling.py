"""Between physical values and the network's, as in section 3.5 of Geiss et al.

This file is copied into each package, beside a `scaling.json` that names its band and targets.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

FEATURES = 9
OUTPUT_SCALES = {"q_abs": 2.2, "q_ext": 4.6, "g": 1.0}

# Table A2: mean and deviation of ln wavelength, n, ln k, ln (radius / wavelength) and ln radius.
_STANDARDS = {
    "sw": ((-13.6, 1.0), (1.6, 0.2), (-7.0, 4.0), (-0.9, 3.9), (-14.5, 2.3)),
    "lw": ((-11.5, 1.1), (1.7, 0.3), (-7.0, 3.9), (-3.0, 2.5), (-14.5, 2.3)),
}


def encode(inputs: Mapping[str, np.ndarray], band: str) -> np.ndarray:
    """Five standardised values and the one-hot mode, shaped (batch, 9)."""
    wavelength, radius = np.log(inputs["wavelength"]), np.log(inputs["mode_radius"])
    values = (wavelength, inputs["n"], np.log(inputs["k"] + 1e-6), radius - wavelength, radius)
    columns = [(values[i] - mean) / spread for i, (mean, spread) in enumerate(_STANDARDS[band])]
    modes = [inputs["mode"] == mode for mode in (1, 2, 3, 4)]
    return np.stack(columns + modes, axis=1).astype(np.float32, copy=False)


def decode(outputs: np.ndarray, targets: Sequence[str]) -> dict[str, np.ndarray]:
    """The named quantities, from outputs between 0 and 1."""
    return {name: outputs[:, i] * OUTPUT_SCALES[name] for i, name in enumerate(targets)}


def preprocess(inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """The manifest's hook before the network."""
    return encode(inputs, _packaged()["band"])


def postprocess(outputs: np.ndarray, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The manifest's hook after the network."""
    return decode(outputs, _packaged()["targets"])


@cache
def _packaged() -> dict[str, Any]:
    return json.loads(Path(__file__).with_name("scaling.json").read_bytes())
