import pytest

from emubench.core.units import conversion
from emubench.errors import SubmissionError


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
    ],
)
def test_conversions(stated, wanted, scale, offset):
    assert conversion(stated, wanted, label="x") == pytest.approx((scale, offset))


def test_an_anomaly_takes_no_offset():
    assert conversion("degC", "K", anomaly=True, label="x") == (1, 0)


@pytest.mark.parametrize(
    ("stated", "wanted"),
    [("degF", "K"), ("mm", "mm/day"), ("mm/month", "mm/day"), ("ppm", "Gt"), ("GtC", "Gt")],
)
def test_an_unknown_or_unlike_unit_is_an_error(stated, wanted):
    with pytest.raises(SubmissionError, match=f"f.nc has the unit '{stated}'"):
        conversion(stated, wanted, label="f.nc", error=SubmissionError)
