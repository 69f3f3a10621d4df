"""Missing values come out as NaN, where the netCDF4 library masks them."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

from emubench.data.opening import absent_pieces, open_container
from emubench.data.screening import sentinel

VALUES = np.linspace(270, 300, 24).reshape(6, 4)
PACKED = {"scale_factor": 0.001, "add_offset": 285.0}


def write(path, dtype, attrs, form="NETCDF4"):
    """The last two rows are never written."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", 6)
        file.createDimension("site", 4)
        variable = file.createVariable("tas", dtype, ("time", "site"))
        variable.setncatts(attrs)
        variable[:4] = VALUES[:4]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("f4", {}),
        ("i2", {}),
        ("i4", PACKED),
        ("i2", PACKED | {"valid_range": np.int16([-12000, 2000])}),
        ("i2", PACKED | {"valid_min": np.int16(-12000)}),
        ("i2", PACKED | {"missing_value": np.int16(-15000)}),
        ("f8", {"valid_max": 280.0}),
    ],
)
def test_what_netcdf4_masks_is_nan(tmp_path, form, dtype, attrs):
    write(tmp_path / "f.nc", dtype, attrs, form)
    with netCDF4.Dataset(tmp_path / "f.nc") as file:
        expected = file["tas"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[4:]).all()
    with open_container(tmp_path / "f.nc") as opened:
        np.testing.assert_allclose(opened.tas, expected, rtol=1e-6)
        np.testing.assert_allclose(opened.tas[[4, 0], 1], expected[[4, 0], 1], rtol=1e-6)


def test_a_range_in_unpacked_values_as_the_reanalyses_have_it(tmp_path):
    write(tmp_path / "f.nc", "i2", PACKED | {"valid_range": np.float32([150, 280])})
    found = open_container(tmp_path / "f.nc").tas
    np.testing.assert_allclose(found, np.where(VALUES <= 280, VALUES, np.nan), atol=1e-3)


def test_a_stale_range_does_not_mask_a_coordinate(tmp_path):
    xr.Dataset(coords={"lon": ("lon", [-90.0, 90], {"valid_min": 0})}).to_netcdf(tmp_path / "f.nc")
    assert open_container(tmp_path / "f.nc").lon.values.tolist() == [-90, 90]


def test_hdf5_storage_that_was_never_written(tmp_path):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.create_dataset("some", (6, 4), "f8", chunks=(2, 4))[:4] = VALUES[:4]
        file.create_dataset("none", (6, 4), "f4")
        file["zeros"] = np.zeros((6, 4))
    opened = open_container(tmp_path / "f.h5")
    np.testing.assert_array_equal(opened.some, np.r_[VALUES[:4], np.full((2, 4), np.nan)])
    assert opened.none.isnull().all() and (opened.zeros == 0).all()


@pytest.mark.filterwarnings("ignore")
def test_lost_chunks_of_a_zarr_store(tmp_path):
    data = xr.Dataset(dict.fromkeys(("packed", "zero", "nan"), (("time", "site"), VALUES)))
    encoding = {
        "packed": PACKED | {"dtype": "i2", "_FillValue": -32767},
        "zero": {"fill_value": 0.0},
        "nan": {"fill_value": np.nan},
    }
    data.to_zarr(
        tmp_path, zarr_format=3, encoding={k: v | {"chunks": (2, 4)} for k, v in encoding.items()}
    )
    assert absent_pieces(tmp_path, "zero") is None
    for name in data:
        (tmp_path / name / "c" / "1" / "0").unlink()
    opened = open_container(tmp_path)
    for name in ("packed", "nan"):
        assert opened[name].isnull().all("site").values.tolist() == [0, 0, 1, 1, 0, 0]
    assert "lacks 1 of its 3 chunks, which read as 0" in absent_pieces(tmp_path, "zero")
    assert absent_pieces(tmp_path, "nan") is None


@pytest.mark.parametrize("code", [-99, -99.9, -99.99, -888, 999.9, 9999, 65535, 1e10, 3.7e14])
def test_a_code_far_from_the_rest_is_a_sentinel(code):
    values = np.float32(np.r_[np.linspace(-3, 12, 50), code, np.nan])
    assert sentinel(values) == pytest.approx(code)


@pytest.mark.parametrize(
    "values",
    [
        np.r_[np.linspace(985, 986, 50), 999.9],  # hPa
        np.r_[np.linspace(-90, 40, 50), -99.9],  # W m-2
        np.r_[np.zeros(50), 312.5],  # one storm
        np.logspace(0, 12, 50),  # droplets per cubic metre
    ],
)
def test_real_extremes_are_no_sentinels(values):
    assert sentinel(values) is None


@pytest.mark.parametrize(
    ("dtype", "attrs", "masked"),
    [("u1", {}, 0), ("u1", {"valid_min": 1}, 1), ("i1", {"_Unsigned": "true", "valid_min": 1}, 1)],
)
def test_bytes_have_no_default_fill_value(tmp_path, dtype, attrs, masked):
    stored = np.arange(256).astype(dtype)
    xr.Dataset({"cover": ("n", stored, attrs | {"scale_factor": 0.5})}).to_netcdf(tmp_path / "f.nc")
    expected = np.r_[[np.nan] * masked, np.arange(masked, 256) / 2]
    np.testing.assert_array_equal(open_container(tmp_path / "f.nc").cover, expected)
