import dataclasses
import sys
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest

from emubench.physics import rrtmg, rrtmg_climart
from emubench.tasks.readers.climart import weather
from rrtmg_check import require_rrtmg

PRESENT, QUADRUPLED_CO2 = 0, 2


@pytest.fixture(scope="module")
def rfmip(real_data):
    require_rrtmg()

    def read(name, experiment=None, file="inputs"):
        with netCDF4.Dataset(real_data / "rfmip" / f"{file}.nc") as data:
            data.set_auto_mask(False)
            values = np.asarray(data[name][:], float)
            scale = float(data[name].units) if name.endswith("_GM") else 1
        return scale * (values if experiment is None else values[experiment])

    return read


def atmosphere(read, experiment):
    vapour = read("water_vapor", experiment) * 18.02 / 28.964
    return rrtmg.Atmosphere(
        level_pressure=read("pres_level"),
        layer_pressure=read("pres_layer"),
        level_temperature=read("temp_level", experiment),
        layer_temperature=read("temp_layer", experiment),
        surface_temperature=read("surface_temperature", experiment),
        specific_humidity=vapour,
        ozone=read("ozone", experiment),
        co2=read("carbon_dioxide_GM", experiment),
        ch4=read("methane_GM", experiment),
        n2o=read("nitrous_oxide_GM", experiment),
        cfc11=read("cfc11_GM", experiment),
        cfc12=read("cfc12_GM", experiment),
    )


@pytest.mark.realdata
def test_fluxes_are_within_one_and_a_half_watts_of_rfmip(rfmip):
    air, albedo = atmosphere(rfmip, PRESENT), rfmip("surface_albedo")
    solar = rrtmg.shortwave(
        air,
        cos_zenith=np.cos(np.radians(rfmip("solar_zenith_angle"))),
        irradiance=rfmip("total_solar_irradiance"),
        visible_albedo=albedo,
        infrared_albedo=albedo,
    )
    thermal = rrtmg.longwave(air, emissivity=rfmip("surface_emissivity"))
    fluxes = dict(zip(("rsd", "rsu", "rld", "rlu"), (*solar, *thermal), strict=True))
    rmse = {k: np.sqrt(np.mean((v - rfmip(k, PRESENT, k)) ** 2)) for k, v in fluxes.items()}
    assert max(rmse.values()) < 1.5, rmse


@pytest.mark.realdata
def test_quadrupled_co2_forces_as_in_rfmip(rfmip):
    both, emissivity = (PRESENT, QUADRUPLED_CO2), rfmip("surface_emissivity")
    ours = [rrtmg.longwave(atmosphere(rfmip, e), emissivity=emissivity).up[:, 0] for e in both]
    theirs = [rfmip("rlu", e, "rlu")[:, 0] for e in both]
    weights = rfmip("profile_weight")
    assert weights @ np.subtract(*ours) == pytest.approx(weights @ np.subtract(*theirs), rel=0.1)


@pytest.fixture(scope="module")
def columns():
    require_rrtmg()
    return weather.columns(1991, np.arange(0, 8192, 55), np.random.default_rng(0))


@pytest.fixture(scope="module")
def air(columns):
    return rrtmg_climart._atmosphere(rrtmg_climart._by_name(columns, slice(70, 73)))


def test_the_surface_reflects_and_emits_as_told(air):
    def reflected(visible, infrared):
        down, up = rrtmg.shortwave(
            air, cos_zenith=1, irradiance=1000, visible_albedo=visible, infrared_albedo=infrared
        )
        assert down[:, 0] == pytest.approx(1000)
        return up[:, -1] / down[:, -1]

    assert reflected(0.3, 0.3) == pytest.approx(0.3)
    # About half of the sunlight is visible. Swapping a direct for a diffuse albedo would show.
    assert reflected(1, 0) == pytest.approx(0.47, abs=0.07)
    black = rrtmg.longwave(air, emissivity=1).up[:, -1]
    assert black == pytest.approx(5.670374e-8 * air.surface_temperature**4, rel=1e-3)


def test_an_absorbing_layer_follows_beers_law_at_its_own_height(air):
    depth = np.zeros((3, 49, 14))
    depth[:, 3] = 0.2
    sky = {"cos_zenith": 0.5, "irradiance": 1349, "visible_albedo": 0, "infrared_albedo": 0}
    soot = rrtmg.Aerosol(depth, 0 * depth, 0 * depth)
    ratio = rrtmg.shortwave(air, **sky, aerosol=soot).down / rrtmg.shortwave(air, **sky).down
    assert ratio[:, 3] == pytest.approx(1, abs=1e-3)
    assert ratio[:, 4] == pytest.approx(np.exp(-0.4), abs=1e-3)


@pytest.mark.parametrize("band", ["sw", "lw"])
def test_a_column_does_not_depend_on_its_batch(columns, band):
    whole = rrtmg_climart.fluxes(columns, band)
    part = rrtmg_climart.fluxes({k: v[::-7] for k, v in columns.items()}, band)
    for name in whole:
        np.testing.assert_allclose(part[name], whole[name][::-7], rtol=1e-6)


def test_night_is_exactly_dark(columns):
    night = {name: values[columns["globals"][:, 0] == 0] for name, values in columns.items()}
    assert len(night["globals"]) > 10
    assert not np.any(list(rrtmg_climart.fluxes(night, "sw").values()))


def test_what_would_crash_the_fortran_code_is_refused(air):
    flipped = {k: getattr(air, k)[:, ::-1] for k in ("level_pressure", "layer_pressure")}
    hectopascals = {k: getattr(air, k) / 100 for k in flipped}
    for change, message in (
        (flipped, "top first"),
        (hectopascals, "in Pa"),
        ({"ozone": np.nan}, "ozone must be finite"),
        ({"layer_temperature": air.layer_temperature - 273.15}, "positive"),
    ):
        with pytest.raises(ValueError, match=message):
            dataclasses.replace(air, **change)
    with pytest.raises(ValueError, match=r"needs \(49, 16\) values"):
        rrtmg.longwave(air, emissivity=1, aerosol_absorption=np.zeros((3, 49, 9)))


def _uncompiled(**options):
    raise ImportError("no Fortran")


@pytest.mark.parametrize(
    ("climt", "reason"),
    [
        (None, r"install '\.\[rrtmg\]'"),
        (SimpleNamespace(RRTMGShortwave=_uncompiled), "no compiled"),
    ],
)
def test_the_reason_why_rrtmg_is_unavailable(monkeypatch, climt, reason):
    monkeypatch.setitem(sys.modules, "climt", climt)
    with pytest.raises(rrtmg.UnavailableError, match=reason):
        rrtmg._components.__wrapped__()
