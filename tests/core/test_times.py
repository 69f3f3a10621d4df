import numpy as np
import pytest
import xarray as xr

from emubench.core import times
from emubench.errors import DataError


def decode_time(time, label):
    return times.years_and_months(times.read_times(xr.Dataset(), time, label=label).dates)


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        ([334, 365], {"units": "days since 2015-01-01", "calendar": "noleap"}),
        ([345, 375], {"units": "days since 2015-01-01", "calendar": "360_day"}),
        ([0, 31 * 24], {"units": "hours since 2015-12-01 00:00:00"}),
        ([11.5, 12.5], {"units": "months since 2015-01-01"}),
        (np.array(["2015-12-31", "2016-01-01"], "datetime64[ns]"), {}),
        (["2015-12", "2016-01-15"], {}),
        (np.array(["2015-12", "2016-01"], np.dtypes.StringDType()), {}),
        ([b"2015-12", b"2016-01"], {}),
        (np.float32([2015 + 11 / 12, 2016.04]), {}),
        (xr.date_range("2015-12", periods=2, freq="MS", calendar="360_day").values, {}),
    ],
)
def test_times_become_years_and_months(values, attrs):
    years, months = decode_time(xr.DataArray(values, attrs=attrs), label="f")
    assert (years.tolist(), months.tolist()) == ([2015, 2016], [12, 1])


@pytest.mark.parametrize("values", [[2015, 2016], [2015.0, 2016.0], ["2015", "2016"]])
def test_whole_years_have_no_months(values):
    years, months = decode_time(xr.DataArray(values), label="f")
    assert (years.tolist(), months) == ([2015, 2016], None)


@pytest.mark.parametrize(
    ("values", "attrs"),
    [([60225], {}), ([np.nan], {}), (["spring"], {}), ([1], {"units": "moons since 2015"})],
)
def test_an_unreadable_time_axis_is_named(values, attrs):
    with pytest.raises(DataError, match="f: cannot read the time axis 'time'"):
        decode_time(xr.DataArray(values, attrs=attrs, name="time"), label="f")
