"""Cloud-free radiative fluxes from the Fortran RRTMG code (Iacono et al., 2008) in `climt`.

This file needs only NumPy and climt, so that a submission can carry a copy. RRTMG keeps its
options in global state: a process that builds climt's components with other options, or calls
from two threads at once, cannot use it.
"""

from __future__ import annotations

import functools
import platform
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Edges in cm-1. The last shortwave band lies out of order, at the far infrared end.
_SW_EDGES = (2600, 3250, 4000, 4650, 5150, 6150, 7700, 8050, 12850, 16000, 22650, 29000, 38000)
_LW_EDGES = (10, 350, 500, 630, 700, 820, 980, 1080, 1180, 1390, 1480, 1800, 2080, 2250, 2380, 2600)
_SW_LOW, _SW_HIGH = np.array([*_SW_EDGES, 820]), np.array([*_SW_EDGES[1:], 50000, 2600])
_LW_LOW, _LW_HIGH = np.array(_LW_EDGES), np.array([*_LW_EDGES[1:], 3250])

SHORTWAVE_MICRONS = 1e4 / ((_SW_LOW + _SW_HIGH) / 2)
"""The central wavelength of each of the 14 shortwave bands."""
LONGWAVE_MICRONS = 1e4 / ((_LW_LOW + _LW_HIGH) / 2)
"""The central wavelength of each of the 16 longwave bands."""

_OXYGEN = 0.209
_COLUMNS_PER_CALL = 64  # climt wants several (band, layer, column) cloud arrays, even if empty.


class UnavailableError(ImportError):
    """RRTMG cannot run in this environment. The message says why."""


class Fluxes(NamedTuple):
    """W m-2, each (column, level), with the top of the atmosphere first."""

    down: NDArray[Any]
    up: NDArray[Any]


@dataclass(frozen=True)
class Atmosphere:
    """Columns in SI units, each (column, level) or (column, layer), with the top first.

    Water vapour is in kg/kg, and the other gases are mole fractions. A gas may be one number.

    Raises:
        ValueError: A value is negative or not finite, or the pressures are not in Pa, top first.
    """

    level_pressure: NDArray[Any]
    layer_pressure: NDArray[Any]
    level_temperature: NDArray[Any]
    layer_temperature: NDArray[Any]
    surface_temperature: NDArray[Any]
    specific_humidity: ArrayLike
    ozone: ArrayLike
    co2: ArrayLike
    ch4: ArrayLike
    n2o: ArrayLike
    cfc11: ArrayLike = 0.0
    cfc12: ArrayLike = 0.0

    def __post_init__(self) -> None:
        # The Fortran code indexes tables by these values, and crashes instead of complaining.
        for name, values in vars(self).items():
            _require(name, values, positive=name.endswith(("pressure", "temperature")))
        levels, layers = self.level_pressure, self.layer_pressure
        if layers.ndim != 2 or levels.shape != (len(layers), layers.shape[1] + 1):
            raise ValueError("Give (column, layer) arrays, and one more level than layers.")
        if not ((levels[:, :-1] < layers) & (layers < levels[:, 1:])).all():
            raise ValueError("Pressure must rise from each level to its layer: put the top first.")
        if (levels[:, -1] < 2e4).any():
            raise ValueError("Surface pressure is below 20,000. Give pressures in Pa.")


class Aerosol(NamedTuple):
    """Shortwave optical properties, each (column, layer, 14 bands)."""

    optical_depth: NDArray[Any]
    single_scattering_albedo: NDArray[Any]
    asymmetry: NDArray[Any]


def shortwave(
    air: Atmosphere,
    *,
    cos_zenith: ArrayLike,
    irradiance: ArrayLike,
    visible_albedo: ArrayLike,
    infrared_albedo: ArrayLike,
    aerosol: Aerosol | None = None,
) -> Fluxes:
    """Solar fluxes. Each argument between `air` and `aerosol` is a number, or one per column.

    Args:
        air: The columns.
        cos_zenith: The cosine of the sun's zenith angle. Night, at 0 or below, gives zero fluxes.
        irradiance: In W m-2 at the top level, facing the sun.
        visible_albedo: The surface's, for direct and diffuse light alike.
        infrared_albedo: The same for the near infrared.
        aerosol: None for a pristine sky.

    Raises:
        UnavailableError: RRTMG is not installed.
        ValueError: An input is unphysical, or has the wrong shape.
    """
    _require("the size of cos_zenith", np.abs(cos_zenith))
    sun = np.broadcast_to(np.minimum(cos_zenith, 1, dtype=float), len(air.level_pressure))
    per_column = {"zenith_angle": np.arccos(np.maximum(sun, 0))}
    for band, albedo in (("shortwave", visible_albedo), ("near_infrared", infrared_albedo)):
        for beam in ("direct", "diffuse"):
            per_column[f"surface_albedo_for_{beam}_{band}"] = np.broadcast_to(albedo, sun.shape)
    if aerosol is not None:
        per_column["shortwave_optical_thickness_due_to_aerosol"] = aerosol.optical_depth
        per_column["single_scattering_albedo_due_to_aerosol"] = aerosol.single_scattering_albedo
        per_column["aerosol_asymmetry_parameter"] = aerosol.asymmetry
    lit = np.flatnonzero(sun > 0)
    down, up = _solve("shortwave", air, per_column, lit)
    # Fluxes are linear in the irradiance, which RRTMG itself fixes for the whole process.
    scale = np.zeros_like(sun)
    scale[lit] = (sun * np.asarray(irradiance))[lit] / down[lit, 0]
    return Fluxes(down * scale[:, None], up * scale[:, None])


def longwave(
    air: Atmosphere, *, emissivity: ArrayLike, aerosol_absorption: NDArray[Any] | None = None
) -> Fluxes:
    """Thermal fluxes.

    Args:
        air: The columns.
        emissivity: The surface's, in every band. A number, or one per column.
        aerosol_absorption: An optical depth, (column, layer, 16 bands). None for a pristine sky.

    Raises:
        UnavailableError: RRTMG is not installed.
        ValueError: An input is unphysical, or has the wrong shape.
    """
    columns = len(air.level_pressure)
    grey = np.broadcast_to(np.reshape(emissivity, (-1, 1)), (columns, len(LONGWAVE_MICRONS)))
    per_column = {"surface_longwave_emissivity": grey}
    if aerosol_absorption is not None:
        per_column["longwave_optical_thickness_due_to_aerosol"] = aerosol_absorption
    return _solve("longwave", air, per_column, np.arange(columns))


def require() -> None:
    """Load RRTMG.

    Raises:
        UnavailableError: It cannot run here. The message has the reason and the remedy.
    """
    _components()


@functools.cache
def _components() -> dict[str, Any]:
    try:
        import climt
    except ImportError as cause:
        raise UnavailableError(
            f"RRTMG comes with the package climt, which cannot be imported ({cause}). "
            "Install the 'rrtmg' extra: in emubench's source folder, run `pip install '.[rrtmg]'`."
        ) from cause
    try:
        return {
            "shortwave": climt.RRTMGShortwave(
                ignore_day_of_year=True, aerosol_type="all_aerosol_properties"
            ),
            "longwave": climt.RRTMGLongwave(calculate_interface_temperature=False),
        }
    except ImportError as cause:
        raise UnavailableError(
            f"This climt has no compiled RRTMG for Python {platform.python_version()} on "
            f"{platform.system()} {platform.machine()}. Its wheels have RRTMG only for Python up "
            "to 3.12, on Linux x86-64 and on Apple silicon with macOS 15 or newer. Use one of "
            "those, or build climt from source with gfortran."
        ) from cause


def _require(name: str, values: ArrayLike, *, positive: bool = False) -> None:
    values = np.asarray(values)
    large_enough = values > 0 if positive else values >= 0
    if not (large_enough.all() and np.isfinite(values).all()):
        raise ValueError(f"{name} must be finite and {'positive' if positive else 'not negative'}.")


def _solve(
    band: str, air: Atmosphere, extra: dict[str, NDArray[Any]], columns: NDArray[Any]
) -> Fluxes:
    for name, values in extra.items():
        _require(name, values)
    component = _components()[band]
    fluxes = Fluxes(np.zeros(air.level_pressure.shape), np.zeros(air.level_pressure.shape))
    for chosen, state in _states(component, _profiles(air) | extra, columns):
        _, diagnostics = component.array_call(state)
        fluxes.down[chosen] = diagnostics[f"downwelling_{band}_flux_in_air"][::-1].T
        fluxes.up[chosen] = diagnostics[f"upwelling_{band}_flux_in_air"][::-1].T
    return fluxes


def _profiles(air: Atmosphere) -> dict[str, NDArray[Any]]:
    """The atmosphere under climt's names and in its units."""
    gases = {
        "ozone": air.ozone,
        "carbon_dioxide": air.co2,
        "methane": air.ch4,
        "nitrous_oxide": air.n2o,
        "oxygen": _OXYGEN,
        "cfc11": air.cfc11,
        "cfc12": air.cfc12,
    }
    layers = air.layer_pressure.shape
    return {
        "air_pressure": air.layer_pressure / np.float64(100),
        "air_pressure_on_interface_levels": air.level_pressure / np.float64(100),
        "air_temperature": air.layer_temperature,
        "air_temperature_on_interface_levels": air.level_temperature,
        "surface_temperature": air.surface_temperature,
        "specific_humidity": np.broadcast_to(air.specific_humidity, layers),
        **{f"mole_fraction_of_{g}_in_air": np.broadcast_to(x, layers) for g, x in gases.items()},
    }


def _states(
    component: Any, given: dict[str, NDArray[Any]], columns: NDArray[Any]
) -> Iterator[tuple[NDArray[Any], dict[str, Any]]]:
    """A few columns at a time as climt wants them: float64, column last, and surface first."""
    layers = given["air_pressure"].shape[1]
    sizes = {
        "mid_levels": layers,
        "interface_levels": layers + 1,
        "num_shortwave_bands": len(SHORTWAVE_MICRONS),
        "num_longwave_bands": len(LONGWAVE_MICRONS),
        "num_ecmwf_aerosols": 6,
    }
    state: dict[str, Any] = {"time": None}
    for start in range(0, len(columns), _COLUMNS_PER_CALL):
        chosen = columns[start : start + _COLUMNS_PER_CALL]
        sizes["*"] = len(chosen)
        for name, properties in component.input_properties.items():
            dims = properties["dims"]
            shape = tuple(sizes[dim] for dim in dims)
            if name in given:
                values = given[name][chosen]
                if "mid_levels" in dims or "interface_levels" in dims:
                    values = values[:, ::-1]
                if values.T.shape != shape:
                    per_column = tuple(reversed(shape[:-1]))
                    raise ValueError(f"{name} needs {per_column} values in each column.")
                state[name] = np.ascontiguousarray(values.T, dtype=float)
            elif name not in state or state[name].shape != shape:
                neutral = 1.0 if name.startswith("flux_adjustment") else 0.0
                state[name] = np.full(shape, neutral)
        yield chosen, state
