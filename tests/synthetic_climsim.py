"""Made-up values in the layout of ClimSim's published files."""

import numpy as np
import xarray as xr

INPUTS = ["state_t", "state_q0001", "state_ps", "pbuf_SOLIN", "pbuf_LHFLX", "pbuf_SHFLX"]
SURFACE = ["NETSW", "FLWDS", "PRECSC", "PRECC", "SOLS", "SOLL", "SOLSD", "SOLLD"]
TARGETS = ["ptend_t", "ptend_q0001", *(f"cam_out_{name}" for name in SURFACE)]
MEAN, RANGE = [250, 0.005, 1e5, 300, 80, 20], [100, 0.02, 4e4, 1400, 500, 400]
SCALE = [1004.64, 2.8e6, 2e-3, 5e-3, 1e7, 1e6, 5e-3, 5e-3, 6e-3, 9e-3]


def write_climsim(folder, steps=4):
    """The first 124 stored targets are half of the stored inputs."""
    folder.mkdir(parents=True, exist_ok=True)
    random, edges = np.random.default_rng(0), np.linspace(0, 1, 61)
    grid = {
        "area": ("ncol", random.uniform(1, 2, 384)),
        "lat": ("ncol", random.uniform(-85, 85, 384)),
        "lon": ("ncol", random.uniform(0, 360, 384)),
        "P0": 1e5,
        "hyai": ("ilev", 0.1 * edges * (1 - edges)),
        "hybi": ("ilev", edges**2),
        "lev": ("lev", np.linspace(1, 990, 60)),
    }
    xr.Dataset(grid).to_netcdf(folder / "ClimSim_low-res_grid-info.nc")
    for file, names, values in (
        ("input_mean", INPUTS, MEAN),
        ("input_min", INPUTS, np.subtract(MEAN, np.divide(RANGE, 2))),
        ("input_max", INPUTS, np.add(MEAN, np.divide(RANGE, 2))),
        ("output_scale", TARGETS, SCALE),
    ):
        constants = {name: float(value) for name, value in zip(names, values, strict=True)}
        profiles = {name: ("lev", np.full(60, constants[name])) for name in names[:2]}
        xr.Dataset(constants | profiles).to_netcdf(folder / f"{file}.nc")
    for arrays in ("train", "val", "scoring"):
        inputs = random.random((384 * steps, 124), np.float32) - np.float32(0.5)
        np.save(folder / f"{arrays}_input.npy", inputs)
        np.save(folder / f"{arrays}_target.npy", np.c_[inputs / 2, inputs[:, :4] + 1])
    return folder
