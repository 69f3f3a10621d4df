import numpy as np
import pandas as pd
import pytest
import xarray as xr

from emubench.data import axes, times
from emubench.data.opening import open_container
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


STARTS = pd.date_range("2015-01-01", periods=24, freq="MS")
ENDS = STARTS + pd.DateOffset(months=1)
MONTHS = [f"{date:%Y-%m}" for date in STARTS]


def series(stamps, **attrs):
    return xr.Dataset({"tas": ("time", np.arange(24.0))}, {"time": ("time", stamps, attrs)})


def bounded(stamps=ENDS):
    data = series(stamps, bounds="time_bnds")
    return data.assign(time_bnds=(("time", "nv"), np.c_[STARTS, ENDS]))


def read(data, tmp_path, monthly=True):
    """The period of each step after a round trip through a file, and the warnings."""
    data.to_netcdf(tmp_path / "f.nc")
    doubts = []
    with open_container(tmp_path / "f.nc") as opened:
        dataset = axes.with_coordinates(opened)
        time = axes.find_axis(dataset.tas, "time")
        years, months = axes.calendar_steps(
            dataset, dataset.tas, time, monthly=monthly, label="f", warn=doubts.append
        )
    names = [f"{y}-{m:02d}" if monthly else y for y, m in zip(years, months, strict=True)]
    return names, doubts


def without_attribute(data):
    return data.assign_coords(time=data.time.values)


def in_noleap(data):
    edges = xr.date_range("2015", periods=25, freq="MS", calendar="noleap")
    data = series(edges[1:], bounds="time_bnds")
    return data.assign(time_bnds=(("time", "nv"), np.c_[edges[:-1], edges[1:]]))


def inheriting_units(data):
    data.time.encoding["units"] = "hours since 1900-01-01"
    return data


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda d: d,
        lambda d: bounded(STARTS),
        lambda d: bounded(STARTS + pd.Timedelta("15D12h")),
        inheriting_units,
        in_noleap,
        without_attribute,
        lambda d: d.transpose("nv", "time"),
        lambda d: d.isel(nv=[1, 0]),
        lambda d: d.set_coords("time_bnds"),
        lambda d: d.rename(time="t"),
        lambda d: d.expand_dims(member=[1, 2]),
        lambda d: d.expand_dims(member=[1, 2]).transpose("time", "nv", "member"),
        lambda d: xr.concat([d, d, d], "run", data_vars="all"),
        lambda d: d.assign(time_bnds=d.time_bnds.dt.strftime("%Y-%m-%d")),
        lambda d: xr.decode_cf(d, decode_coords="all"),
    ],
)
def test_bounds_tell_the_month_in_whatever_form_they_are_left(tmp_path, change):
    assert read(change(bounded()), tmp_path) == (MONTHS, [])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bounds_that_a_yearly_mean_has_averaged_keep_the_year(tmp_path):
    for freq in ("YS", "YE"):
        yearly = bounded(STARTS).resample(time=freq).mean(keep_attrs=True)
        assert read(yearly, tmp_path, monthly=False) == ([2015, 2016], [])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bounds_that_contradict_the_stamps(tmp_path):
    stale = bounded(STARTS + pd.DateOffset(years=50, days=14))
    with pytest.raises(DataError, match="stamped 2065-01-15 has bounds around 2015-01-16"):
        read(stale, tmp_path)
    months, doubts = read(without_attribute(stale), tmp_path)
    assert months[0] == "2065-01" and "stamps were used" in doubts[0]


HOURS = (STARTS - STARTS[0]).days * 24


@pytest.mark.parametrize(
    "data",
    [
        series(STARTS),
        series(ENDS - pd.Timedelta("1s")),
        series(ENDS - pd.Timedelta("1D")),
        series([f"{t:%Y-%m-%d}T00:00+05:30" for t in STARTS]),
        series([f"{t:%Y-%m-%d %H:%M:%S}-05:00" for t in STARTS - pd.Timedelta("5h")]),
        series([f"{t:%Y-%m-%d}T00:00:00.000Z" for t in STARTS]),
        series(HOURS, units="hours since 2015-01-01 00:00:00 +09:00"),
        series(HOURS - 6, units="hours since 2015-01-01T00:00:00-6"),
        series(HOURS / 24 - 1e-7, units="days since 2015-01-01"),
        series(STARTS.strftime("%Y%m").astype(int)),
        series(STARTS.strftime("%Y%m15.5").astype(float), units="day as %Y%m%d.%f"),
        series(STARTS - pd.Timedelta("40D")).assign(valid_time=("time", STARTS)),
        series(np.arange(24)).assign(year=("time", STARTS.year), month=("time", STARTS.month)),
        series(STARTS).rename(time="Zeit"),
        series(MONTHS, axis="T").rename(time="period"),
    ],
)
def test_stamps_that_leave_no_doubt(tmp_path, data):
    assert read(data, tmp_path) == (MONTHS, [])


def test_dates_with_a_time_zone_keep_their_local_month():
    local = series(STARTS.tz_localize("Asia/Tokyo")).time
    assert decode_time(local, "f")[1].tolist() == STARTS.month.tolist()


@pytest.mark.parametrize(
    ("data", "doubt"),
    [
        (bounded()[["tas"]], "'time_bnds' are absent"),
        (series(ENDS), "1 February to 1 January"),
        (series(STARTS - pd.Timedelta("9h")), "local midnight"),
        (series(STARTS, standard_name="forecast_reference_time"), "reference time"),
    ],
)
def test_stamps_that_may_mean_another_month_get_a_warning(tmp_path, data, doubt):
    (warning,) = read(data, tmp_path)[1]
    assert doubt in warning


def test_a_forecast_needs_its_valid_time(tmp_path):
    with pytest.raises(DataError, match=r"its lead in 'step'.*'valid_time'"):
        read(series(STARTS).assign_coords(step=pd.Timedelta("31D")), tmp_path)


def test_members_sort_by_their_numbers():
    labels = np.array(["r10i1p1f1", "r2i1p1f1", "r1i1p1f2", "r1i1p1f1"])
    assert axes.natural_order(labels).tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize(
    "units",
    [
        "hours since 2000-01-01 06",
        "hours since 2000-01-01T06Z",
        "hours since 2000-1-1 6:0:0.0",
        "hours since 2000-01-01T060000",
        "hours since 2000-01-01 08 +02",
        "nanoseconds since 2000-01-01 06:59:59.999999",
    ],
)
def test_an_origin_is_read_whole(units):
    time = xr.DataArray([1 if units.startswith("hours") else 1000], attrs={"units": units})
    assert times.read_times(xr.Dataset(), time, label="f").dates.tolist() == ["2000-01-01T07:00:00"]


def test_an_origin_that_is_not_understood_is_refused():
    with pytest.raises(DataError, match="does not count from a date"):
        decode_time(xr.DataArray([1], attrs={"units": "hours since 2000-01-01 6 PM"}), "f")
