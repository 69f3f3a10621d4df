import numpy as np
import pytest
import xarray as xr

from emubench.data.opening import open_container, reading
from emubench.errors import DataError, MissingDataError

DATA = xr.Dataset({"tas": (("time", "lat"), np.random.default_rng(0).random((50, 40)))})


@pytest.mark.parametrize(
    "form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"]
)
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_file_that_lacks_its_last_bytes_is_refused(tmp_path, form, unlimited):
    whole, cut = tmp_path / "whole.nc", tmp_path / "cut.nc"
    DATA.to_netcdf(whole, format=form, engine="netcdf4", unlimited_dims=unlimited)
    xr.testing.assert_equal(open_container(whole), DATA)
    cut.write_bytes(whole.read_bytes()[: -400 if form.endswith("DATA") else -8])
    with pytest.raises(DataError, match=r"cut\.nc is truncated"):
        open_container(cut)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n<!DOCTYPE html><title>404</title>", "is an HTML page"),
        (b"year,tas\n", "is not a NetCDF"),
    ],
)
def test_what_is_not_data_is_named(tmp_path, content, message):
    (tmp_path / "f.nc").write_bytes(content)
    with pytest.raises(DataError, match=f"f.nc {message}"):
        open_container(tmp_path / "f.nc")


def test_a_missing_file_and_a_plain_folder(tmp_path):
    with pytest.raises(MissingDataError, match="does not exist"):
        open_container(tmp_path / "f.nc")
    with pytest.raises(DataError, match="not a Zarr store"):
        open_container(tmp_path)


def test_a_damaged_chunk_is_named_when_it_is_read(tmp_path):
    store = tmp_path / "s.zarr"
    DATA.to_zarr(store, zarr_format=2)
    (store / "tas" / "0.0").write_bytes(b"\x02\x01")
    with pytest.raises(DataError, match=r"s\.zarr is truncated or damaged"), reading(store):
        open_container(store).load()
