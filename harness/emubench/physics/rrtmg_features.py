"""Where each variable lies in ClimART's three input arrays. An index is a single feature."""

from __future__ import annotations

LEVEL_COUNT, LAYER_COUNT = 50, 49
PRISTINE_FEATURES, CLEAR_SKY_FEATURES = 14, 45

BANDS = {"sw": ("rsdc", "rsuc"), "lw": ("rldc", "rluc")}
"""The downward and the upward flux of each band."""


def _offsets(**widths: int) -> dict[str, int | slice]:
    places: dict[str, int | slice] = {}
    start = 0
    for name, width in widths.items():
        places[name] = start if width == 1 else slice(start, start + width)
        start += width
    return places


GLOBALS = _offsets(
    cszrow=1,  # cosine of the solar zenith angle, 0 at night
    gtrow=1,  # surface temperature, K
    pressg=1,  # surface pressure, Pa
    oztop=1,  # ozone above the top level, kg/kg
    emisrow=1,  # surface emissivity
    salbrol=4,  # all-sky surface albedo in four bands
    csalrol=4,  # clear-sky surface albedo
    emisrot=6,  # emissivity of six surface tiles
    gtrot=6,  # their temperatures
    farerot=6,  # their shares of the cell
    salbrot=24,  # their albedos
    csalrot=24,
    x_cord=1,  # sines and cosines of grid indices, not of angles
    y_cord=1,
    z_cord=1,
)
LEVELS = _offsets(
    shtj=1,  # pressure over surface pressure
    tfrow=1,  # temperature, K
    level_pressure=1,  # Pa
    height=1,  # above the surface, m
)
LAYERS = _offsets(
    shj=1,  # pressure over surface pressure
    tlayer=1,  # K
    layer_pressure=1,  # Pa
    ozphs=1,  # ozone; all gases are in kg/kg
    qc=1,  # water vapour
    dz=1,  # m
    dshj=1,
    co2rox=1,
    ch4rox=1,
    n2orox=1,
    f11rox=1,
    f12rox=1,
    layer_thickness=1,  # Pa
    temp_diff=1,  # the lower level's temperature minus the upper one's, K
    rhc=1,  # relative humidity; this and the rest are for clear sky only
    aerin=9,  # aerosol species, kg/kg
    sw_ext_sa=4,  # stratospheric aerosol: extinction,
    sw_ssa_sa=4,  # single-scattering albedo,
    sw_g_sa=4,  # asymmetry,
    lw_abs_sa=9,  # and thermal absorption
)

MASS_PER_MOLE_FRACTION = {
    name: molar_mass / 28.964
    for name, molar_mass in {
        "ozphs": 47.998,
        "co2rox": 44.010,
        "ch4rox": 16.043,
        "n2orox": 44.013,
        "f11rox": 137.368,
        "f12rox": 120.913,
    }.items()
}
