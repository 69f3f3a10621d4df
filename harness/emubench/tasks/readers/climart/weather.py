"""Invented atmospheric columns in ClimART's input arrays, for the stand-in and for examples.

Each column draws its own season, hour, surface and weather, so that even one snapshot is varied.
Changing what this module computes needs a new `STAND_IN_VERSION`.
"""

from dataclasses import dataclass

import numpy as np

from emubench.arrays import Array
from emubench.physics.rrtmg_features import LAYER_COUNT, MASS_PER_MOLE_FRACTION
from emubench.tasks.readers.climart.layout import FEATURES, INPUT_SHAPES, LATITUDES, LONGITUDES

# Rounded global means, and a high-emission 2100. CFC-11 stands for the minor halocarbons too.
_YEARS = (1850, 1979, 1990, 2004, 2014, 2100)
_MOLE_FRACTIONS = {
    "co2rox": 1e-6 * np.array([284, 336, 354, 377, 398, 1135]),
    "ch4rox": 1e-9 * np.array([808, 1560, 1720, 1775, 1830, 2400]),
    "n2orox": 1e-9 * np.array([273, 300.5, 308, 318, 327, 392]),
    "f11rox": 1e-12 * np.array([32, 350, 620, 715, 810, 1500]),
    "f12rox": 1e-12 * np.array([0, 280, 480, 540, 520, 210]),
}
_WARMING = (-0.7, -0.2, 0.0, 0.25, 0.45, 5.0)
_POLLUTION = (0.2, 1.0, 1.0, 1.0, 1.0, 0.6)
_VOLCANIC_DEPTH = {1982: 0.03, 1983: 0.02, 1991: 0.14}

_TOP, _SEA_LEVEL = 50.0, 101_320.0
_METRES_PER_KELVIN = 287.04 / 9.80616

# The six tiles, by their albedo in the four solar bands; the two of water depend on the sun too.
_LAND, _SNOW, _LAKE, _LAKE_ICE, _SEA, _SEA_ICE = range(6)
_TILE_ALBEDO = np.array(
    [
        (0.13, 0.30, 0.30, 0.22),
        (0.92, 0.76, 0.30, 0.08),
        (0.065, 0.055, 0.05, 0.05),
        (0.60, 0.45, 0.20, 0.07),
        (0.065, 0.055, 0.05, 0.05),
        (0.80, 0.62, 0.25, 0.07),
    ]
)
_TILE_EMISSIVITY = np.array([0.99, 0.998, 0.965, 0.98, 0.965, 0.99])


@dataclass(frozen=True)
class _Setting:
    """Where and when the columns are. Each array is (column, 1)."""

    rng: np.random.Generator
    year: int
    latitude: Array
    summer: Array
    """From -1 in the winter of a pole to 1 in its summer, and 0 at the equator."""
    sun: Array
    land: Array
    elevation: Array

    @property
    def polar(self) -> Array:
        return np.sin(self.latitude) ** 2

    def trend(self, values: tuple[float, ...] | Array) -> float:
        return float(np.interp(self.year, _YEARS, values))

    def noise(self, width: int = 1) -> Array:
        return self.rng.standard_normal((len(self.sun), width)).clip(-2.5, 2.5)

    def waves(self, count: int) -> Array:
        """Noise of unit variance that is smooth along `count` levels or layers."""
        modes = np.arange(1, 9)[:, None]
        shapes = np.cos(np.pi * modes * np.linspace(0, 1, count) + modes) / np.sqrt(modes)
        return self.noise(len(modes)) @ shapes / np.sqrt((shapes**2).sum(0))


def columns(year: int, cells: Array, rng: np.random.Generator) -> dict[str, Array]:
    """Float32 `globals`, `levels` and `layers` (45 features) for these cells of a snapshot."""
    row, meridian = np.divmod(cells[:, None], LONGITUDES)
    setting = _setting(year, np.pi * ((row + 0.5) / LATITUDES - 0.5), rng)
    values = _surface(setting)
    values |= _pressure(setting)
    values |= _temperature(setting, values)
    values |= _gases(setting, values)
    values |= _aerosols(setting, values)
    # As in the published files, these take indices for angles.
    values["x_cord"] = np.cos(row) * np.cos(meridian)
    values["y_cord"] = np.cos(row) * np.sin(meridian)
    values["z_cord"] = np.sin(row)

    arrays = {key: np.empty((len(cells), *shape), "f4") for key, shape in INPUT_SHAPES.items()}
    for key, places in FEATURES.items():
        for name, place in places.items():
            single = key == "globals" and isinstance(place, int)
            arrays[key][..., place] = values[name][:, 0] if single else values[name]
    return arrays


def _setting(year: int, latitude: Array, rng: np.random.Generator) -> _Setting:
    season, hour, draw, relief = rng.random((4, *latitude.shape))
    declination = np.radians(23.44) * np.sin(2 * np.pi * season)
    sun = np.sin(latitude) * np.sin(declination)
    sun += np.cos(latitude) * np.cos(declination) * np.cos(2 * np.pi * hour)
    degrees = np.degrees(latitude)
    chance = np.interp(degrees, (-78, -64, -40, -20, 10, 65, 84), (1, 0, 0.03, 0.24, 0.25, 0.65, 0))
    land = np.clip((chance - draw) / 0.08 + chance, 0, 1)
    elevation = np.where(degrees < -68, 600 + 3200 * relief, 900 * relief + 3900 * relief**12)
    summer = np.sin(latitude) * np.sin(2 * np.pi * season - 0.4)
    return _Setting(rng, year, latitude, summer, sun.clip(0, 1), land, land * elevation)


def _surface(at: _Setting) -> dict[str, Array]:
    climate = 301.5 - 22 * at.polar - 23 * at.polar**2 + at.trend(_WARMING) * (0.7 + at.polar)
    water = climate + (3 + 11 * at.polar**2) * at.summer + (1 + 2 * at.polar) * at.noise()
    ground = climate + 17 * at.summer - 0.0068 * at.elevation + 14 * (at.sun - 0.2) + 3 * at.noise()
    snow, ice = np.clip((274 - ground) / 6, 0, 1), np.clip((270 - water) / 8, 0, 1)
    lake = np.clip(0.06 * at.noise() - 0.02, 0, 1) * at.land
    dry, sea = at.land - lake, 1 - at.land
    thawed, frozen = 1 - snow, snow
    share = np.hstack(
        [dry * thawed, dry * frozen, lake * thawed, lake * frozen, sea * (1 - ice), sea * ice]
    )
    cold_ground, cold_water = np.minimum(ground, 273.15), np.minimum(water, 271.2)
    temperature = np.hstack(
        [ground, cold_ground, ground.clip(273.15), cold_ground, water.clip(271.2), cold_water]
    )
    spread = np.array([0.35, 0.05, 0.1, 0.1, 0.1, 0.08])
    diffuse = (_TILE_ALBEDO * np.exp(spread * at.noise(6))[..., None]).clip(0.01, 0.985)
    direct = diffuse.copy()
    glint = (0.037 / (1.1 * at.sun**1.4 + 0.15) / 0.06)[..., None]
    direct[:, [_LAKE, _SEA]] *= glint
    cloud = at.rng.random((len(share), 1, 1))
    present = share > 0
    albedos = {"csal": direct, "salb": cloud * direct + (1 - cloud) * diffuse}
    emissivity = np.minimum(_TILE_EMISSIVITY + 0.004 * at.noise(6), 1)
    return {
        "cszrow": at.sun,
        "farerot": share,
        "gtrot": temperature * present,
        "gtrow": (share * temperature).sum(1, keepdims=True),
        "emisrot": emissivity * present,
        "emisrow": (share * emissivity).sum(1, keepdims=True),
        **{f"{k}rot": (a * present[..., None]).reshape(-1, 24) for k, a in albedos.items()},
        **{f"{k}rol": (a * share[..., None]).sum(1) for k, a in albedos.items()},
    }


def _pressure(at: _Setting) -> dict[str, Array]:
    """A hybrid grid like CanESM5's: it follows the ground below, and pressure aloft."""
    anchors = (0, 1, 7, 14, 20, 26, 31, 32, 36, 40, 42, 46, 48)
    pascals = (76, 42, 180, 760, 1980, 4050, 6000, 5980, 3600, 1880, 1430, 1430, 980)
    thickness = np.exp(np.interp(np.arange(LAYER_COUNT), anchors, np.log(pascals)))
    depth = np.concatenate([[0], thickness.cumsum()]) / thickness.sum()
    surface = (101_100 + (300 + 1100 * at.polar) * at.noise()) * np.exp(-at.elevation / 7700)
    level = _TOP + depth * (_SEA_LEVEL - _TOP) + depth**1.5 * (surface - _SEA_LEVEL)
    layer = (level[:, :-1] + level[:, 1:]) / 2
    layer[:, 0] = 0.87 * level[:, 1]
    return {
        "pressg": surface,
        "level_pressure": level,
        "layer_pressure": layer,
        "layer_thickness": np.diff(level),
        "shtj": level / surface,
        "shj": layer / surface,
        "dshj": np.diff(level) / surface,
    }


def _profile(pressure: Array, hectopascals: tuple[float, ...], values: tuple[float, ...]) -> Array:
    return np.interp(np.log(pressure / 100), np.log(hectopascals), values)


def _temperature(at: _Setting, known: dict[str, Array]) -> dict[str, Array]:
    pressure, sigma, skin = known["level_pressure"], known["shtj"], known["gtrow"]
    near_surface = skin - 1.2 + 0.8 * at.noise()
    inversion = np.clip(0.3 * (272 - skin), 0, 18)
    lapse_rate = 6.4e-3 - 0.7e-3 * at.polar + 0.3e-3 * at.noise()
    troposphere = (near_surface + inversion) * sigma ** (_METRES_PER_KELVIN * lapse_rate)
    nodes = (0.5, 1.4, 5, 10, 40, 90, 250)
    tropical = _profile(pressure, nodes, (259, 264, 241, 231, 212, 198, 200))
    polar = _profile(pressure, nodes, (257, 258, 238, 226, 215, 218, 213))
    stratosphere = tropical + (polar - tropical) * np.minimum(1.4 * at.polar, 1)
    stratosphere += _profile(pressure, nodes, (20, 22, 21, 19, 17, 14, 7)) * at.summer * at.polar
    # More CO2 cools the stratosphere.
    stratosphere -= at.trend(_WARMING) * _profile(pressure, (1, 100), (2.5, 0))
    level = np.logaddexp(troposphere / 2, stratosphere / 2) * 2
    level += at.waves(level.shape[1]) * _profile(pressure, (1, 100, 1000), (6, 2.5, 1.5))
    level += (near_surface - level[:, -1:]) * np.exp((sigma - 1) / 0.04)
    layer = (level[:, :-1] + level[:, 1:]) / 2
    dz = _METRES_PER_KELVIN * layer * np.diff(np.log(pressure))
    height = np.pad(dz[:, ::-1].cumsum(1)[:, ::-1], ((0, 0), (0, 1)))
    return {
        "tfrow": level,
        "tlayer": layer,
        "temp_diff": np.diff(level),
        "dz": dz,
        "height": height,
    }


def _gases(at: _Setting, known: dict[str, Array]) -> dict[str, Array]:
    pressure, kelvin = known["layer_pressure"], known["tlayer"]
    vapour = 611.2 * np.exp(17.67 * (kelvin - 273.15) / (kelvin - 29.65))
    saturated = 0.622 * vapour / np.maximum(pressure - 0.378 * vapour, 0.622 * vapour)
    odds = np.interp(known["shj"], (0.1, 0.25, 0.5, 0.8, 0.95), (-1.5, 0, -0.2, 0.7, 1.6))
    odds += at.waves(LAYER_COUNT) + at.polar - 0.5 - 3 * at.land * at.sun
    moist = np.minimum(saturated / (1 + np.exp(-odds)), 0.024 * 1.06 ** at.trend(_WARMING))
    aloft = np.minimum(2.4e-6 * np.exp(0.15 * at.noise()), saturated)
    tropopause = 100 * (100 + 170 * at.polar)
    below = 1 / (1 + (tropopause / pressure) ** 10)
    humidity = np.minimum(aloft ** (1 - below) * moist**below, saturated)

    nodes = (1, 3, 8, 20, 50, 100, 200, 400, 1000)
    tropical = _profile(pressure, nodes, (5.5, 12, 15, 11, 3.2, 0.5, 0.09, 0.06, 0.04))
    polar = _profile(pressure, nodes, (6, 10, 8, 7, 5.5, 2.6, 0.6, 0.1, 0.045))
    ozone = 1e-6 * (tropical + (polar - tropical) * at.polar)
    ozone *= np.exp(np.tanh(at.waves(LAYER_COUNT) / 2) * _profile(pressure, (10, 200), (0.14, 0.6)))
    mixed = {
        gas: np.array(at.trend(values) * MASS_PER_MOLE_FRACTION[gas])
        for gas, values in _MOLE_FRACTIONS.items()
    }
    top = 0.8 * ozone[:, :1] * np.exp(0.08 * at.noise())
    return {"qc": humidity, "rhc": humidity / saturated, "ozphs": ozone, "oztop": top, **mixed}


def _aerosols(at: _Setting, known: dict[str, Array]) -> dict[str, Array]:
    kilometres = (known["height"][:, :-1] + known["height"][:, 1:]) / 2000
    smoke = at.trend(_POLLUTION) * (0.25 + at.land) * (1.05 - at.polar)
    salt, dust = 1.02 - at.land, (0.15 + at.land) * (1.01 - at.polar) ** 2
    sources = np.hstack([smoke, salt, salt, dust, dust, smoke, smoke, smoke, smoke])
    typical = 1e-9 * np.array([2, 0.8, 7, 4, 14, 0.06, 0.2, 0.3, 1.5])
    scale_height = np.array([2.5, 1, 0.7, 2.5, 1.8, 1.5, 2.5, 1.5, 2.5])
    amount = typical * sources * np.exp(np.array([1, 0.6, 0.7, 1.6, 1.6, 1, 1, 1, 1]) * at.noise(9))

    altitude = kilometres + at.elevation / 1000
    inside = (altitude > 16 - 7 * at.polar) & (altitude < 36)
    depth = (0.005 + _VOLCANIC_DEPTH.get(at.year, 0) * (1 - 0.6 * at.polar)) * np.exp(
        0.25 * at.noise()
    )
    centre, width = 22 - 5 * at.polar + at.noise(), 3.5
    plume = np.exp(-(((altitude - centre) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    extinction, present = (depth * plume * inside)[..., None], inside[..., None]
    return {
        "aerin": amount[:, None] * np.exp(-kilometres[..., None] / scale_height).round(12),
        "sw_ext_sa": extinction * (1.1, 0.7, 0.3, 0.15),
        "sw_ssa_sa": present * (0.998, 0.998, 0.97, 0.3),
        "sw_g_sa": present * (0.73, 0.68, 0.52, 0.28),
        "lw_abs_sa": extinction * (0.05, 0.05, 0.08, 0.14, 0.11, 0.06, 0.03, 0.015, 0.008),
    }
