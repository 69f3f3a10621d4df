"""Code that lets a model in ClimSim's stored, stacked form take and return physical units."""

import os
from pathlib import Path
from string import Template

from emubench.errors import UsageError
from emubench.tasks.readers.climsim.published import INPUTS, TARGETS, Constants, places
from emubench.tasks.task import load_task

_SOURCE = Template('''\
"""Between physical units and ClimSim's stacked arrays. Written by `emubench data stacking`.

The constants are those of ClimSim's normalisation files (leap-stc/ClimSim, Apache 2.0).
"""

import numpy as np

INPUTS = $inputs
TARGETS = $targets
MEAN = np.array($mean)
RANGE = np.array($range)
UNSCALE = np.array($unscale)


def preprocess(inputs):
    """(batch, 124), as in train_input.npy. An input that has no range is 0."""
    stacked = np.column_stack([inputs[name] for name in INPUTS])
    return ((stacked - MEAN) / np.where(RANGE == 0, np.inf, RANGE)).astype(np.float32)


def postprocess(outputs, inputs):
    """The targets, from (batch, 128) as in train_target.npy."""
    if np.shape(outputs)[1:] != UNSCALE.shape:
        raise ValueError(f"The network returned {np.shape(outputs)}, not (batch, 128).")
    physical = outputs * UNSCALE
    return {
        name: physical[:, start] if stop == start + 1 else physical[:, start:stop]
        for name, (start, stop) in TARGETS.items()
    }
''')


def write_climsim_stacking(
    folder: str | os.PathLike[str], *, data: str | os.PathLike[str] | None = None
) -> Path:
    """Write `climsim_stacking.py`, whose `preprocess` and `postprocess` a manifest can name.

    Args:
        folder: The submission's folder.
        data: Where ClimSim's normalisation files lie. By default, with the prepared data.

    Raises:
        UsageError: If the folder already has another file of that name.
        DataError: If the normalisation files are missing or damaged.
    """
    constants = Constants(load_task("climsim", data=data).data)
    source = _SOURCE.substitute(
        inputs=[variable.name for variable in INPUTS],
        targets={name: (place.start, place.stop) for name, place in places(TARGETS).items()},
        mean=constants.offset["input"].tolist(),
        range=constants.scale["input"].tolist(),
        unscale=constants.scale["target"].tolist(),
    ).encode()
    path = Path(folder).expanduser() / "climsim_stacking.py"
    if path.exists() and path.read_bytes() != source:
        raise UsageError(f"{path} exists, and would be lost. Move it away first.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(source)
    return path
