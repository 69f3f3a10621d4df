"""RRTMG on ClimART's input arrays: the stand-in's targets, and the `rrtmg` submission.

Like its two siblings, this file needs only NumPy and climt. The aerosol optics are round,
typical values and not CanESM5's own, so on published clear-sky data they add an error.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import rrtmg
from .rrtmg_features import (
    BANDS,
    GLOBALS,
    LAYERS,
    LEVELS,
    MASS_PER_MOLE_FRACTION,
    PRISTINE_FEATURES,
)

IRRADIANCE = 1349.0
"""W m-2 at the top level, all year round."""

_GRAVITY = 9.80616
_COLUMNS_AT_ONCE = 1024  # bounds the (column, layer, band) aerosol arrays

# Which of CanESM5's four solar and nine thermal bands holds each of RRTMG's.
_SOLAR_BAND = np.searchsorted([0.69, 1.19, 2.38], rrtmg.SHORTWAVE_MICRONS)
_THERMAL_BAND = np.searchsorted([4.5, 5.3, 7.1, 9.1, 10.2, 12.5, 18.5, 29], rrtmg.LONGWAVE_MICRONS)
_INFRARED_SHARES = np.array([0.62, 0.34, 0.04])

# Per species of `aerin`: dry extinction at 550 nm in m2/kg, Angstrom exponent, single-scattering
# albedo, asymmetry, exponent of growth with humidity, thermal absorption over solar extinction.
_EXTINCTION, _ANGSTROM, _ALBEDO, _ASYMMETRY, _GROWTH, _THERMAL = np.array(
    [
        (4000, 1.6, 0.99, 0.65, 0.6, 0.02),  # sulphate
        (2500, 0.8, 0.99, 0.70, 0.7, 0.04),  # fine sea salt
        (400, 0.0, 0.99, 0.78, 0.7, 0.25),  # coarse sea salt
        (1500, 0.5, 0.95, 0.68, 0.0, 0.08),  # fine dust
        (400, 0.0, 0.88, 0.78, 0.0, 0.30),  # coarse dust
        (9000, 1.2, 0.22, 0.35, 0.0, 0.03),  # hydrophobic black carbon
        (10000, 1.2, 0.30, 0.40, 0.1, 0.03),  # hydrophilic black carbon
        (3500, 1.5, 0.95, 0.60, 0.0, 0.02),  # hydrophobic organic carbon
        (4000, 1.5, 0.96, 0.62, 0.3, 0.02),  # hydrophilic organic carbon
    ]
).T


def fluxes(inputs: Mapping[str, NDArray[Any]], band: str) -> dict[str, NDArray[Any]]:
    """The two float32 fluxes of the band `sw` or `lw`, under ClimART's names.

    The sky is pristine if `layers` has 14 features, and clear if it has all 45.
    """
    solve = {"sw": _shortwave, "lw": _longwave}[band]
    down, up = np.empty((2, *inputs["levels"].shape[:2]), np.float32)
    for start in range(0, len(down), _COLUMNS_AT_ONCE):
        rows = slice(start, start + _COLUMNS_AT_ONCE)
        down[rows], up[rows] = solve(_by_name(inputs, rows))
    return {BANDS[band][0]: down, BANDS[band][1]: up}


def _by_name(inputs: Mapping[str, NDArray[Any]], rows: slice) -> dict[str, NDArray[Any]]:
    pristine = inputs["layers"].shape[-1] == PRISTINE_FEATURES
    layers = dict(list(LAYERS.items())[:PRISTINE_FEATURES]) if pristine else LAYERS
    return {
        # The published aerosol amounts dip just below zero.
        name: np.maximum(inputs[array][rows][..., place], 0, dtype=float)
        for array, places in (("globals", GLOBALS), ("levels", LEVELS), ("layers", layers))
        for name, place in places.items()
    }


def _atmosphere(column: dict[str, NDArray[Any]]) -> rrtmg.Atmosphere:
    moles = {gas: column[gas] / ratio for gas, ratio in MASS_PER_MOLE_FRACTION.items()}
    return rrtmg.Atmosphere(
        level_pressure=column["level_pressure"],
        layer_pressure=column["layer_pressure"],
        level_temperature=column["tfrow"],
        layer_temperature=column["tlayer"],
        surface_temperature=column["gtrow"],
        specific_humidity=column["qc"],
        ozone=moles["ozphs"],
        co2=moles["co2rox"],
        ch4=moles["ch4rox"],
        n2o=moles["n2orox"],
        cfc11=moles["f11rox"],
        cfc12=moles["f12rox"],
    )


def _shortwave(column: dict[str, NDArray[Any]]) -> rrtmg.Fluxes:
    return rrtmg.shortwave(
        _atmosphere(column),
        cos_zenith=column["cszrow"],
        irradiance=IRRADIANCE,
        visible_albedo=column["csalrol"][:, 0],
        infrared_albedo=column["csalrol"][:, 1:] @ _INFRARED_SHARES,
        aerosol=_solar_aerosol(column) if "aerin" in column else None,
    )


def _longwave(column: dict[str, NDArray[Any]]) -> rrtmg.Fluxes:
    absorption = None
    if "aerin" in column:
        absorption = _stratospheric_depth(column, "lw_abs_sa")[..., _THERMAL_BAND]
        absorption += (_species_depths(column) @ _THERMAL)[..., None]
    return rrtmg.longwave(
        _atmosphere(column), emissivity=column["emisrow"], aerosol_absorption=absorption
    )


def _species_depths(column: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """The optical depth at 550 nm, (column, layer, species)."""
    air_mass = column["layer_thickness"][..., None] / _GRAVITY
    swelling = (1 - np.minimum(column["rhc"], 0.95))[..., None] ** -_GROWTH
    return column["aerin"] * air_mass * _EXTINCTION * swelling


def _stratospheric_depth(column: dict[str, NDArray[Any]], name: str) -> NDArray[Any]:
    """The dataset states no unit for these coefficients; their size suggests km-1."""
    return column[name] * column["dz"][..., None] / 1000


def _solar_aerosol(column: dict[str, NDArray[Any]]) -> rrtmg.Aerosol:
    species = _species_depths(column)
    spectrum = (rrtmg.SHORTWAVE_MICRONS / 0.55) ** -_ANGSTROM[:, None]
    high = _stratospheric_depth(column, "sw_ext_sa")
    high_scattering = high * column["sw_ssa_sa"]
    depth = species @ spectrum + high[..., _SOLAR_BAND]
    scattering = (species * _ALBEDO) @ spectrum + high_scattering[..., _SOLAR_BAND]
    forward = (species * _ALBEDO * _ASYMMETRY) @ spectrum
    forward += (high_scattering * column["sw_g_sa"])[..., _SOLAR_BAND]
    tiny = np.finfo(float).tiny
    return rrtmg.Aerosol(depth, scattering / (depth + tiny), forward / (scattering + tiny))
