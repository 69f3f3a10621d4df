"""Grids whose latitudes and longitudes are stored for each cell, as an ocean's are."""

import numpy as np
import pytest
import xarray as xr

import emubench
from emubench.errors import DataError
from own_data import land_maps, map_task
from package_files import python_model, write_package

ROW, COLUMN = np.mgrid[:4, :4]
OCEAN = (
    land_maps(lat=range(4))
    .drop_vars(["lat", "lon"])
    .rename(lat="j", lon="i")
    .assign_coords(
        nav_lat=(("j", "i"), 20.0 * ROW + COLUMN), nav_lon=(("j", "i"), 70.0 * COLUMN - 3 * ROW)
    )
)
BACKWARDS = slice(None, None, -1)
CHANGES = {
    "as it is": lambda data: data,
    "flipped": lambda data: data.isel(j=BACKWARDS),
    "flipped twice, from -180": lambda data: data.isel(j=BACKWARDS, i=BACKWARDS).assign_coords(
        nav_lon=lambda flipped: (flipped.nav_lon + 180) % 360 - 180
    ),
    "transposed under other names": lambda data: data.transpose("i", ...).rename(j="b", i="a"),
    "rolled": lambda data: data.roll(i=1, roll_coords=True),
    "listed": lambda data: data.stack(cell=["i", "j"], create_index=False),
    "names exchanged": lambda data: data.rename(j="i", i="j"),
    "places as plain variables": lambda data: data.isel(i=BACKWARDS).reset_coords(),
}


@pytest.fixture(scope="module", params=[["time"], ["time", "j", "i"]], ids=["maps", "cells"])
def task(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ocean")
    return map_task(folder, {"a.nc": OCEAN}, samples=request.param, area=None)


def score(task, prediction, folder):
    prediction.to_netcdf(folder / "p.nc")
    return emubench.score(folder / "p.nc", task=task, track=False)


@pytest.mark.parametrize("change", CHANGES)
def test_a_predictions_own_places_outrank_position(task, tmp_path, change):
    result = score(task, CHANGES[change](OCEAN[["tas"]] + 0.5), tmp_path)
    assert result.error is None
    assert result.metrics["test/tas/rmse"] == pytest.approx(0.5)


def test_a_prediction_on_another_curved_grid_is_refused(task, tmp_path):
    moved = OCEAN[["tas"]].fillna(280).assign_coords(nav_lon=OCEAN.nav_lon + 1)
    assert "on another grid" in score(task, moved, tmp_path).error


def test_written_predictions_carry_the_places(tmp_path):
    task = map_task(tmp_path, {"a.nc": OCEAN}, area=None)
    model = python_model(
        "return {'tas': 280 + x['gmt'][:, None, None] * np.arange(16).reshape(4, 4)}"
    )
    package = write_package(tmp_path / "model", {"model.py": model}, task="own")
    written = xr.load_dataset(emubench.predict(package, task=task, out=tmp_path / "own.nc"))
    scores = [score(task, each, tmp_path).score for each in (written, written.isel(j=BACKWARDS))]
    assert scores[0] == pytest.approx(scores[1])


@pytest.mark.parametrize("samples", [["time"], ["time", "j", "i"]])
def test_files_in_different_orders_do_not_join(tmp_path, samples):
    files = {
        "a.nc": OCEAN.isel(time=slice(60)),
        "b.nc": OCEAN.isel(time=slice(60, 72), j=BACKWARDS),
    }
    with pytest.raises(DataError, match=r"latitudes and longitudes along \(i, j\)"):
        map_task(tmp_path, files, samples=samples, area=None).split("test")
