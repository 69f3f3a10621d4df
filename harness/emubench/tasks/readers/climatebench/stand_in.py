"""Synthetic data in ClimateBench's layout, quirks included. It is not climate model output.

Emissions set a global forcing, which warms a fast and a slow reservoir, each with a pattern of
its own. Aerosols also act where they are emitted. Each member adds its own weather.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from emubench.arrays import Array
from emubench.tasks.readers.maps.reader import STAND_IN_ATTRIBUTE

if TYPE_CHECKING:
    import xarray as xr

VERSION = 2
_SECONDS_PER_DAY = 86400
_RESERVOIRS = ((4.0, 0.4), (80.0, 0.35))
"""The response time in years, and the final warming in K per W m-2."""
_REGIONS = ((45, 15, -15), (40, 275, -10), (30, 112, 20), (20, 78, 35))
"""Latitude and longitude of each source of aerosol, and the years by which its history lags."""
_WEATHER_GRID = (12, 18)

# Pathways: cumulative CO2 (Gt), CH4 (Gt/year) and aerosol (1 at its peak), at a few years.
_PAST = {
    1850: (0, 0.03, 0.02),
    1950: (250, 0.13, 0.5),
    1985: (720, 0.3, 1),
    2014: (1500, 0.37, 0.9),
}
_FUTURES = {
    "ssp126": {2050: (2550, 0.21, 0.25), 2075: (2750, 0.16, 0.12), 2100: (2600, 0.12, 0.08)},
    "ssp245": {2050: (2950, 0.36, 0.5), 2075: (3900, 0.32, 0.38), 2100: (4500, 0.29, 0.28)},
    "ssp370": {2050: (3400, 0.56, 0.95), 2075: (5100, 0.67, 0.85), 2100: (7000, 0.78, 0.75)},
    "ssp370-lowNTCF": {2050: (3400, 0.25, 0.4), 2100: (7000, 0.25, 0.3)},
    "ssp585": {2050: (3700, 0.59, 0.55), 2075: (6300, 0.58, 0.42), 2100: (9500, 0.48, 0.27)},
}
_UNIFORM = {
    "1pctCO2": {1850: (0, 0, 0), 1920: (3000, 0, 0), 2000: (9500, 0, 0)},
    "abrupt-4xCO2": {1850: (8500, 0, 0)},
    "piControl": {1850: (0, 0, 0)},
}


@dataclass(frozen=True)
class _Run:
    first: int
    last: int
    members: dict[int, int]
    """The label and last year of each member, in the order of the file."""
    start: int = 1850
    """The file's name for the first year of forcing. Idealised runs count from 1."""
    lost: tuple[int, ...] = ()
    """The years, as the file names them, that have inputs but no outputs."""
    input_type: type = np.float64


_FIRST_RECIPE = {
    "historical": _Run(1850, 2014, {2: 2014, 1: 2014, 3: 2014}),
    "hist-GHG": _Run(1850, 2014, {1: 2020, 2: 2020, 3: 2014}),
    "hist-aer": _Run(1850, 2014, {3: 2020, 1: 2020}),
    "ssp126": _Run(2015, 2100, {1: 2100}),
    "ssp245": _Run(2015, 2100, {3: 2100, 1: 2100, 2: 2100}),
    "ssp370": _Run(2015, 2100, {1: 2100, 2: 2054, 3: 2054}),
    "ssp370-lowNTCF": _Run(2015, 2100, {2: 2054, 1: 2054, 3: 2054}),
    "ssp585": _Run(2015, 2100, {1: 2100}),
    "1pctCO2": _Run(1850, 2000, {1: 1999}),
    "abrupt-4xCO2": _Run(1850, 1999, {1: 1999}),
    "piControl": _Run(1850, 1899, {1: 1899}),
}
# The published abrupt-4xCO2 lacks 13 years. Which ones is not known here, so these are made up.
_LOST = (*range(151, 161), 233, 347, 348)
RECIPES = {
    1: _FIRST_RECIPE,
    2: _FIRST_RECIPE
    | {
        "hist-aer": _Run(1850, 2014, {3: 2020, 1: 2020, 2: 2020}),
        "1pctCO2": _Run(1850, 1999, {1: 1999}, start=1, input_type=np.float32),
        "abrupt-4xCO2": _Run(1850, 2349, {1: 2349}, start=1, lost=_LOST, input_type=np.float32),
    },
}
"""The experiments of each version. Fingerprints rest on them, so a change needs a new version."""


def label(rows: int, version: int = VERSION) -> str:
    """The text that marks each file, and tells one recipe from another."""
    return f"Synthetic stand-in, not climate model output. Version {version}, {rows} latitudes."


def generate(experiment: str, rows: int, version: int = VERSION) -> dict[str, xr.Dataset]:
    """An experiment's `inputs` and `outputs` on a grid of `rows` latitudes, both poles included."""
    import xarray as xr

    run, columns = RECIPES[version][experiment], rows * 3 // 2
    lat, lon = np.linspace(-90, 90, rows), np.arange(columns) * 360 / columns
    attrs = {STAND_IN_ATTRIBUTE: label(rows, version)}
    ends = np.array(list(run.members.values()))
    years = np.arange(1850, max(run.last, ends.max()) + 1)
    time = years - 1850 + run.start
    co2, ch4, aerosol = _emissions(experiment, years)

    kept = (run.first <= years) & (years <= ends.max()) & ~np.isin(time, run.lost)
    forced = _response(co2, ch4, aerosol, lat, lon)
    rng = np.random.default_rng(list(_FIRST_RECIPE).index(experiment))
    fields = {}
    for name, (signal, noise) in forced.items():
        values = signal[kept] + noise * _weather(rng, (ends.size, kept.sum()), lat, lon)
        values[years[kept] > ends[:, None]] = np.nan
        stored = values.astype(np.float64 if name == "pr90" else np.float32)
        fields[name] = (("member", "time", "lat", "lon"), stored)
    coords = {"member": list(run.members), "time": time[kept], "lat": lat, "lon": lon}
    files = {"outputs": xr.Dataset(fields, coords | {"quantile": 0.9}, attrs)}
    if experiment == "piControl":
        return files

    kept = (run.first <= years) & (years <= run.last)
    inputs = xr.Dataset(
        {"CO2": ("time", co2[kept]), "CH4": ("time", ch4[kept])}, {"time": time[kept]}, attrs
    )
    for name, peak, width in (("SO2", 2e-10, 10), ("BC", 1e-11, 13)):
        if experiment in _UNIFORM:
            inputs[name] = ("time", np.zeros(kept.sum()))
        else:
            maps = peak * np.tensordot(aerosol[kept], _plumes(lat, lon, width), 1)
            inputs[name] = xr.DataArray(
                maps, {"time": time[kept], "latitude": lat, "longitude": lon}
            )
    return files | {"inputs": inputs.astype(run.input_type)}


def _emissions(experiment: str, years: Array) -> tuple[Array, Array, Array]:
    """CO2 and CH4 by year, and aerosol by year and region."""
    pathway = _UNIFORM.get(experiment) or _PAST | _FUTURES.get(experiment, {})
    knots, (co2, ch4, aerosol) = list(pathway), np.array(list(pathway.values())).T
    gases = experiment != "hist-aer"
    regional = [np.interp(years - lag, knots, aerosol) for _, _, lag in _REGIONS]
    if experiment in _FUTURES:
        # Every scenario shares its past with `historical`.
        past = _emissions("historical", years[years <= 2014])[2]
        regional = [np.r_[old, new[len(old) :]] for old, new in zip(past.T, regional, strict=True)]
    return (
        np.interp(years, knots, co2) * gases,
        np.interp(years, knots, ch4) * gases,
        np.stack(regional, axis=1) * (experiment != "hist-GHG"),
    )


def _response(
    co2: Array, ch4: Array, aerosol: Array, lat: Array, lon: Array
) -> dict[str, tuple[Array, Array]]:
    """Each target's forced response by year, and a map of the size of its weather."""
    from scipy.signal import lfilter

    def lagged(series: Array, years: float) -> Array:
        memory = np.exp(-1 / years)
        return np.asarray(lfilter([1 - memory], [1, -memory], series))

    forcing = 5.35 * np.log1p(co2 / 3300) + 1.5 * lagged(ch4, 12) - 1.1 * aerosol.mean(axis=1)
    fast, slow = (gain * lagged(forcing, years)[:, None, None] for years, gain in _RESERVOIRS)
    north, east = np.radians(lat)[:, None], np.radians(lon)
    land = np.cos(north) * np.cos(2 * east - 1) + 0 * north
    tropics = np.exp(-((north / 0.25) ** 2)) * (1 + 0.5 * np.cos(east - 3))
    poles = np.sin(north) ** 4 + 0 * east
    haze = np.tensordot(aerosol, _plumes(lat, lon, 25), 1)

    tas = fast * (0.9 + 0.3 * land + poles * (north > 0)) + slow * (0.8 + poles) - 0.5 * haze
    dtr = tas * (0.05 * land - 0.04 * poles) - 0.15 * haze
    pr = (fast + slow) * (0.25 * tropics + 0.03 * np.cos(6 * north)) - 0.1 * haze
    rain = (0.1 + 0.4 * tropics) / _SECONDS_PER_DAY
    return {
        "tas": (tas, 0.25 + 0.6 * poles),
        "diurnal_temperature_range": (dtr, 0.06 + 0.1 * poles),
        "pr": (pr / _SECONDS_PER_DAY, rain),
        "pr90": ((2.5 * pr + 0.04 * tas) / _SECONDS_PER_DAY, 3 * rain),
    }


def _plumes(lat: Array, lon: Array, width: float) -> Array:
    return np.array(
        [
            np.exp(-((lat[:, None] - y) ** 2 + ((lon - x + 180) % 360 - 180) ** 2) / width**2)
            for y, x, _ in _REGIONS
        ]
    )


def _weather(rng: np.random.Generator, shape: tuple[int, int], lat: Array, lon: Array) -> Array:
    """Smooth noise of unit variance. It is drawn on a coarse grid, so every size has the same."""
    rows, columns = _WEATHER_GRID
    north = (lat[:, None] - np.linspace(-90, 90, rows)) * rows / 180
    east = ((lon[:, None] - np.arange(columns) * 360 / columns + 180) % 360 - 180) * columns / 360
    spread = [np.exp(-(distance**2)) for distance in (north, east)]
    by_lat, by_lon = (s / np.linalg.norm(s, axis=1, keepdims=True) for s in spread)
    return np.asarray(by_lat @ rng.standard_normal((*shape, rows, columns)) @ by_lon.T)
