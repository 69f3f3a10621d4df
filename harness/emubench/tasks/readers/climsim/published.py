"""The published files: their names, their columns, and the constants in the five small ones."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data.opening import open_container, reading
from emubench.errors import DataError, MissingDataError

COLUMNS, LEVELS = 384, 60
ROWS = {"train": 10_091_520, "val": 1_441_920, "scoring": 1_681_920}
GRID = "ClimSim_low-res_grid-info.nc"

ARRAYS_URL = "https://huggingface.co/datasets/LEAP/subsampled_low_res/resolve/main"
_REPOSITORY = "https://raw.githubusercontent.com/leap-stc/ClimSim/main"
_NORMS = f"{_REPOSITORY}/preprocessing/normalizations"
SMALL_FILES = {
    f"{_REPOSITORY}/grid_info": [GRID],
    f"{_NORMS}/inputs": ["input_mean.nc", "input_max.nc", "input_min.nc"],
    f"{_NORMS}/outputs": ["output_scale.nc"],
}

_PROFILE = ("lev",), (LEVELS,)
INPUTS = (
    Variable("state_t", "K", "Air temperature; level 0 is the top", *_PROFILE),
    Variable("state_q0001", "kg/kg", "Specific humidity", *_PROFILE),
    Variable("state_ps", "Pa", "Surface pressure"),
    Variable("pbuf_SOLIN", "W m-2", "Incoming sunlight"),
    Variable("pbuf_LHFLX", "W m-2", "Latent heat flux at the surface"),
    Variable("pbuf_SHFLX", "W m-2", "Sensible heat flux at the surface"),
)
TARGETS = (
    Variable("ptend_t", "K/s", "Heating tendency", *_PROFILE),
    Variable("ptend_q0001", "kg/kg/s", "Moistening tendency; zero in the top 12 levels", *_PROFILE),
    Variable("cam_out_NETSW", "W m-2", "Net shortwave flux at the surface"),
    Variable("cam_out_FLWDS", "W m-2", "Downward longwave flux at the surface"),
    Variable("cam_out_PRECSC", "m/s", "Snowfall, as liquid water"),
    Variable("cam_out_PRECC", "m/s", "Rainfall"),
    Variable("cam_out_SOLS", "W m-2", "Direct visible sunlight at the surface"),
    Variable("cam_out_SOLL", "W m-2", "Direct near-infrared sunlight at the surface"),
    Variable("cam_out_SOLSD", "W m-2", "Diffuse visible sunlight at the surface"),
    Variable("cam_out_SOLLD", "W m-2", "Diffuse near-infrared sunlight at the surface"),
)
SIDES = {"input": INPUTS, "target": TARGETS}


def places(variables: Sequence[Variable]) -> dict[str, slice]:
    """Each variable's columns in the stacked array."""
    found, first = {}, 0
    for variable in variables:
        found[variable.name] = slice(first, first + math.prod(variable.shape))
        first = found[variable.name].stop
    return found


def open_array(path: Path) -> Array:
    """A stacked array, mapped and not read. Its name may be that of an unfinished download."""
    _require(path)
    with reading(path):
        array: Array = np.load(path, mmap_mode="r")
        width = 124 if "_input" in path.name else 128
        if array.ndim != 2 or array.shape[1] != width or array.dtype.kind != "f":
            raise DataError(
                f"{path} holds {array.dtype} of the shape {array.shape}, not floats of "
                f"(rows, {width}). Download it again."
            )
    return array


class Constants:
    """The grid, and the scaling by which physical = offset + scale * stored for each column."""

    def __init__(self, folder: Path) -> None:
        sizes = dict.fromkeys(("area", "lat", "lon"), COLUMNS)
        sizes |= {"P0": 1, "hyai": LEVELS + 1, "hybi": LEVELS + 1, "lev": LEVELS}
        self.grid = _read(folder / GRID, sizes)
        mean, high, low = (
            _stacked(folder / f"input_{n}.nc", INPUTS) for n in ("mean", "max", "min")
        )
        factor = _stacked(folder / "output_scale.nc", TARGETS)
        self.offset = {"input": mean, "target": np.zeros(factor.size)}
        self.scale = {"input": high - low, "target": 1 / factor}


def _stacked(path: Path, variables: Sequence[Variable]) -> Array:
    sizes = {variable.name: math.prod(variable.shape) for variable in variables}
    return np.concatenate(list(_read(path, sizes).values()))


def _read(path: Path, sizes: dict[str, int]) -> dict[str, Array]:
    _require(path)
    with open_container(path) as dataset, reading(path):
        values = {n: dataset[n].values.astype(np.float64).ravel() for n in sizes if n in dataset}
    for name, size in sizes.items():
        if name not in values or values[name].size != size or not np.isfinite(values[name]).all():
            raise DataError(f"{path} lacks {size} real value(s) of '{name}'. Download it again.")
    return values


def _require(path: Path) -> None:
    if not path.exists():
        raise MissingDataError(f"{path} does not exist. Run `emubench data prepare climsim`.")
