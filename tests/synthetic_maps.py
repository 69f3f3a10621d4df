"""Small synthetic map datasets with task cards, for tests that need no real data.

    card = write_monthly(tmp_path)      # or write_annual
    task = emubench.load_task(card, data=card.parent)

The targets follow CO2, and each of the three members has noise of its own.
"""

from pathlib import Path

import numpy as np
import xarray as xr

RATES = {"ssp126": 10.0, "ssp245": 25.0, "ssp370": 40.0, "ssp585": 55.0}

MONTHLY_CARD = """\
id = "tiny-monthly"
title = "Synthetic monthly maps"
extends = "climate-monthly-open"

[options]
grid = [{rows}, {columns}]

[splits.train]
experiments = ["ssp126", "ssp585"]

[splits.validation]
from = "train"
experiments = ["ssp585"]
years = [2018, 2019]

[splits.test]
experiments = ["ssp370"]
years = [2019, 2024]
"""

ANNUAL_CARD = """\
id = "tiny-annual"
title = "Synthetic annual maps"
extends = "climatebench"
targets = {targets}
drop_splits = ["late-century"]

[options]
grid = [{rows}, {columns}]

[splits.train]
experiments = ["historical", "ssp126", "ssp585"]

[splits.test]
experiments = ["ssp370"]
years = [2030, 2049]
"""


def grid_of(rows, columns):
    return (np.arange(rows) + 0.5) * 180 / rows - 90, (np.arange(columns) + 0.5) * 360 / columns


def _forcings(rng, years, rate, lat, lon):
    maps = (years.size, lat.size, lon.size)
    on_map = ("time", "latitude", "longitude")
    return xr.Dataset(
        {
            "CO2": ("time", 1500 + rate * (years - 2015)),
            "CH4": ("time", 0.35 + 1e-4 * rate * (years - 2015) + 0.01 * np.sin(years)),
            "SO2": (on_map, 1e-11 * rng.random(maps)),
            "BC": (on_map, 1e-12 * rng.random(maps)),
        },
        {"latitude": lat - 0.4, "longitude": lon - 0.6},
    )


def monthly_dataset(grid=(8, 12), seed=0):
    """Four scenarios of 2015-2024 in the competition's layout. ssp245's targets are withheld."""
    rng = np.random.default_rng(seed)
    lat, lon = grid_of(*grid)
    years = 2015 + np.arange(120) / 12
    phi = np.radians(lat)[:, None] + 0 * lon
    season = -np.cos(2 * np.pi * years)[:, None, None] * np.sin(phi)
    scenarios = []
    for name, rate in RATES.items():
        data = _forcings(rng, years, rate, lat, lon)
        warming = (data.CO2.values[:, None, None] - 1500) / 200 * (1 + np.sin(phi) ** 2)
        noise = rng.standard_normal((2, years.size, 3, *grid))
        tas = (255 + 45 * np.cos(phi) + 10 * season + warming)[:, None] + 0.5 * noise[0]
        pr = (1 + 4 * np.cos(phi) + season + 0.1 * warming)[:, None] * np.exp(0.2 * noise[1])
        for key, values, unit in (("tas", tas, "K"), ("pr", pr, "mm/day")):
            values = (values * (name != "ssp245")).astype(np.float32)
            data[key] = (("time", "member_id", "y", "x"), values, {"units": unit})
        rsdt = (200 + 200 * np.cos(phi) + 190 * season).astype(np.float32)
        data["rsdt"] = (("time", "y", "x"), rsdt, {"units": "W/m²"})
        scenarios.append(data)
    months = xr.date_range("2015-01-01", periods=120, freq="MS", calendar="noleap")
    return xr.concat(scenarios, "ssp").assign_coords(
        ssp=list(RATES), time=months.shift(14, "D"), member_id=[0, 1, 2], y=lat, x=lon
    )


def annual_datasets(grid=(8, 12), seed=0):
    """File name to content: `historical` for 1985-2014, and four scenarios for 2015-2049."""
    rng = np.random.default_rng(seed)
    lat, lon = grid_of(*grid)
    pattern = 1 + np.sin(np.radians(lat))[:, None] ** 2 + 0.2 * np.cos(np.radians(lon))
    sizes = {"tas": 1.0, "diurnal_temperature_range": -0.1, "pr": 1e-6, "pr90": 3e-6}
    files = {}
    for name, rate in {"historical": 20.0, **RATES}.items():
        years = np.arange(1985, 2015) if name == "historical" else np.arange(2015, 2050)
        inputs = _forcings(rng, years, rate, lat, lon).assign_coords(time=years)
        forced = inputs.CO2.values[:, None, None] / 1500 * pattern
        files[f"inputs_{name}.nc"] = inputs
        files[f"outputs_{name}.nc"] = xr.Dataset(
            {
                key: (
                    ("member", "time", "lat", "lon"),
                    np.float32(size * (forced + 0.2 * rng.standard_normal((3, *forced.shape)))),
                )
                for key, size in sizes.items()
            },
            {"member": [1, 2, 3], "time": years, "lat": lat, "lon": lon, "quantile": 0.9},
        )
    return files


def write_monthly(folder, grid=(8, 12), seed=0) -> Path:
    """Write `store.zarr` and `task.toml` (id `tiny-monthly`), and return the card's path."""
    folder.mkdir(parents=True, exist_ok=True)
    monthly_dataset(grid, seed).to_zarr(folder / "store.zarr", zarr_format=2)
    (folder / "task.toml").write_text(MONTHLY_CARD.format(rows=grid[0], columns=grid[1]))
    return folder / "task.toml"


def write_annual(folder, grid=(8, 12), seed=0, targets=("tas", "pr")) -> Path:
    """Write ClimateBench's files and `task.toml` (id `tiny-annual`), and return the card's path."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, dataset in annual_datasets(grid, seed).items():
        dataset.to_netcdf(folder / name)
    card = ANNUAL_CARD.format(rows=grid[0], columns=grid[1], targets=list(targets))
    (folder / "task.toml").write_text(card)
    return folder / "task.toml"
