import numpy as np
import pytest
import xarray as xr

from emubench.core.variables import Variable
from emubench.data.grids import align_grid, find_variable, read_grid
from emubench.errors import DataError

LAT, LON = np.array([-60.0, 0.0, 60.0]), np.array([0.0, 90.0, 180.0, 270.0])
MAP = xr.DataArray(np.arange(12.0).reshape(3, 4), {"lat": LAT, "lon": LON})


def test_a_turned_map_is_put_back():
    turned = xr.DataArray(
        [[10, 6, 2], [11, 7, 3], [8, 4, 0], [9, 5, 1]],
        {"X": [-180, -90, -1e-6, 90], "Latitude": [60.004, 0, -60]},
    )
    xr.testing.assert_equal(align_grid(turned, LAT, LON, label="f").transpose("lat", "lon"), MAP)
    np.testing.assert_allclose(read_grid(turned, label="f")[1], LON, atol=1e-5)


@pytest.mark.parametrize(
    "other",
    [
        MAP.assign_coords(lon=LON + 0.5),
        MAP.isel(lat=[0, 1]),
        MAP.isel(lon=[0, 1, 2, 2]),
        MAP.isel(lon=[0, 1, 2, 3, 0]),
        MAP.rename(lat="lon", lon="lat"),
    ],
)
def test_another_grid_is_named(other):
    with pytest.raises(DataError, match=r"f is on another grid.*task has 3 x 4"):
        align_grid(other, LAT, LON, label="f")


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (MAP.drop_vars("lat"), "no latitude coordinate"),
        (MAP.assign_coords(lat=[0, 1, 2]), "row numbers"),
        (MAP.rename(lat="lon", lon="lat"), "beyond the poles"),
        (MAP.assign_coords(lon=[0, 120, 240, 360]), "longitude 0 twice"),
    ],
)
def test_a_grid_that_would_give_wrong_weights_is_refused(array, message):
    with pytest.raises(DataError, match=message):
        read_grid(array, label="f")


def test_a_variable_is_found_by_alias_unless_that_is_ambiguous():
    variable = Variable("diurnal_temperature_range", "K", "", aliases=("dtr",))
    assert find_variable(xr.Dataset({"DTR": MAP}), variable, label="f").name == "DTR"
    with pytest.raises(DataError, match="DTR and dtr"):
        find_variable(xr.Dataset({"DTR": MAP, "dtr": MAP}), variable, label="f")
    with pytest.raises(DataError, match="Its variables are: tas"):
        find_variable(xr.Dataset({"tas": MAP}), variable, label="f")
