import re
import subprocess
import sys

import pytest

from emubench.data import unit_symbols
from emubench.data.units import conversion
from emubench.errors import DataError


@pytest.mark.parametrize(
    ("stated", "wanted", "scale", "offset"),
    [
        *[
            (flux, "mm/day", 86400, 0)
            for flux in (
                "kg m-2 s-1",
                "kg/m2/s",
                "kg m**-2 s**-1",
                "kg/(m^2 s)",
                "kg m⁻² s⁻¹",
                "kg.m-2.s-1",
                "mm/s",
            )
        ],
        *[(rate, "mm/day", 1, 0) for rate in ("mm d-1", "mm day^-1", "mm per day", " MM/DAY ")],
        ("m/day", "mm/day", 1000, 0),
        *[(c, "K", 1, 273.15) for c in ("degC", "°C", "℃", "Celsius", "degrees_Celsius", "deg C")],
        *[(k, "K", 1, 0) for k in ("K", "kelvin", "degK")],
        ("K", "degC", 1, -273.15),
        ("K/s", "K/day", 86400, 0),
        ("degC day-1", "K/day", 1, 0),
        ("W/m²", "W m-2", 1, 0),
        ("Mt CH4/yr", "Gt/year", 1e-3, 0),
        ("GtCO2", "Gt", 1, 0),
        ("hPa", "Pa", 100, 0),
        ("1", "", 1, 0),
        ("psu", "psu", 1, 0),
        ("PSU", "psu", 1, 0),
        ("psu/s", "psu/day", 86400, 0),
        ("kPa", "Pa", 1000, 0),
        *[(millibar, "Pa", 100, 0) for millibar in ("mb", "MB", "mbar", "millibars")],
        *[(share, "1", 0.01, 0) for share in ("%", "percent", "Per cent", "1e-2", "10^-2")],
        ("(0 - 1)", "%", 100, 0),
        ("Mm", "m", 1e6, 0),
        ("Mm", "mm", 1e9, 0),
        ("pg m-3", "kg m-3", 1e-15, 0),
        ("Pg", "Gt", 1, 0),
        ("Tg CH4 a-1", "Gt/year", 1e-3, 0),
        ("degF", "K", 5 / 9, 273.15 - 32 * 5 / 9),
        ("degF/day", "K/day", 5 / 9, 0),
        ("0.1 degC", "K", 0.1, 273.15),
        ("delta_degC", "K", 1, 0),
        ("mm/3hr", "mm/day", 8, 0),
        ("inches per day", "mm/day", 25.4, 0),
        ("kilogram meter-2 second-1", "mm/day", 86400, 0),
        ("kg m^(-2) s^(-1)", "mm/day", 86400, 0),
        ("g/cm2/s", "mm/day", 864000, 0),
        ("J m-2 day-1", "Wm-2", 1 / 86400, 0),
        ("1/s", "day-1", 86400, 0),
        ("knots", "m s-1", 1852 / 3600, 0),
        ("g/kg", "kg kg-1", 1e-3, 0),
        ("ppmv", "mol mol-1", 1e-6, 0),
        ("J/kg", "m2 s-2", 1, 0),
    ],
)
def test_conversions(stated, wanted, scale, offset):
    assert conversion(stated, wanted, label="x") == pytest.approx((scale, offset))


def test_an_anomaly_takes_no_offset():
    assert conversion("degC", "K", anomaly=True, label="x") == (1, 0)


@pytest.mark.parametrize(
    ("stated", "wanted"),
    [
        ("mm", "mm/day"),
        ("mm/month", "mm/day"),
        ("W m-2", "mm/day"),
        ("ppm", "Gt"),
        ("GtC", "Gt"),
        ("Gton", "Gt"),
        ("ppm", "kg/kg"),
        ("mol mol-1", "kg/kg"),
        ("Pa/m", "m s-2"),
        ("degrees", "1"),
        ("dBm", "W"),
        ("0 m", "m"),
        ("1e999 m", "m"),
        ("9^9^9^9", "1"),
        ("days since 2000", "days since 2001"),
    ],
)
def test_an_unknown_or_unlike_unit_is_an_error(stated, wanted):
    with pytest.raises(DataError, match=re.escape(f"f.nc has the unit '{stated}'")):
        conversion(stated, wanted, label="f.nc")


@pytest.mark.parametrize(
    ("stated", "wanted", "scale"),
    [
        ("kg m-2 s-1", "mm/day", 86400.0),
        ("mm/day", "kg m-2 s-1", 1.1574074074074073e-05),
        ("G CM-2 HR-1", "mm/day", 240.00000000000003),
        ("m/yr", "mm/day", 2.73972602739726),
        ("mt/d", "Gt/year", 0.365),
        ("Tg km-2 yr-1", "kg m-2 s-1", 3.1709791983764585e-05),
        ("um/s", "mm/day", 86.39999999999999),
    ],
)
def test_factors_keep_the_last_bit_that_stored_fingerprints_rest_on(stated, wanted, scale):
    assert conversion(stated, wanted, label="x") == (scale, 0)


def test_the_answers_kept_for_speed_are_pints():
    for symbol, kept in unit_symbols.ANSWERED.items():
        assert unit_symbols.ask_pint(symbol) == kept


def test_the_built_in_tasks_units_do_not_load_pint():
    pairs = [("kg m-2 s-1", "mm/day"), ("W/m²", "W m-2"), ("degC", "K"), ("Gt yr-1", "Gt/year")]
    program = (
        "import sys; from emubench.data.units import conversion\n"
        f"for pair in {pairs!a}: conversion(*pair, label='')\n"
        "sys.exit('pint' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
