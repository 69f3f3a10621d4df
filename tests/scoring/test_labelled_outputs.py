"""The index, dimensions and coordinates of what a model returns decide where its values belong."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import emubench
from scoring_cases import WARMING, write_model
from synthetic_maps import grid_of, write_monthly

LAT, LON = grid_of(8, 8)


def warming(inputs):
    tas = 255 + inputs["rsdt"] / 10 + inputs["CO2"][:, None, None] / 1000
    tas = tas + np.arange(64).reshape(8, 8)
    return {"tas": tas, "pr": (tas - 250) / 10}


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    return emubench.load_task(write_monthly(folder, grid=(8, 8)), data=folder)


def scored(task, change):
    def model(inputs):
        arrays = {name: (("time", "lat", "lon"), v) for name, v in warming(inputs).items()}
        return change(xr.Dataset(arrays, {"lat": LAT, "lon": LON, "time": inputs["year"]}))

    return emubench.score(model, task=task, track=False)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data,
        lambda data: data.transpose("time", "lon", "lat"),
        lambda data: data.transpose("lat", "lon", "time"),
        lambda data: data.drop_vars(["lat", "lon"]).transpose("time", "lon", "lat"),
        lambda data: data.sortby("lat", ascending=False).rename(lat="latitude"),
        lambda data: data.assign_coords(lon=(data.lon + 180) % 360 - 180).sortby("lon"),
    ],
)
def test_maps_go_by_their_dimensions_and_coordinates(maps, change):
    plain, result = emubench.score(warming, task=maps, track=False), scored(maps, change)
    assert result.metrics == plain.metrics and result.warnings == plain.warnings


def test_coordinates_that_are_not_the_tasks_are_warned_of(maps):
    result = scored(maps, lambda data: data.assign_coords(lat=np.arange(8)))
    assert result.metrics == emubench.score(warming, task=maps, track=False).metrics
    assert any("do not match the task's" in warning for warning in result.warnings)


def test_coordinates_cross_the_process_boundary(maps, tmp_path):
    flipped = WARMING.replace(
        '    return {"tas": tas, "pr": (tas - 250) / 10}',
        "    import xarray as xr\n"
        f"    tas = xr.DataArray(tas, {{'lat': {LAT.tolist()}}}, ('time', 'lat', 'lon'))\n"
        "    return {'tas': tas[:, ::-1], 'pr': (tas.values - 250) / 10}",
    )
    plain, result = (
        emubench.score(write_model(tmp_path / name, body), task=maps, track=False)
        for name, body in {"plain": WARMING, "flipped": flipped}.items()
    )
    assert result.status == "scored" and result.metrics == plain.metrics


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    month, year = np.array([2, 3, 0, 1]), np.array([2003, 2001, 2002, 2000])
    rows = pd.DataFrame({"month": month, "year": year, "land": [1, 0, 1, 0], "tas": 10.0 * month})
    rows.to_csv(folder / "all.csv", index=False)
    (folder / "task.toml").write_text(
        'id = "rows"\nreader = "dataset"\ntargets = ["tas"]\n[options]\n'
        'inputs = ["month", "year", "land"]\n[splits.test]\nwhere = { row = { from = 0 } }\n'
    )
    return emubench.load_task(folder / "task.toml", data=folder / "all.csv")


def rows_scored(table, predict):
    return emubench.score(lambda x: {"tas": predict(pd.DataFrame(x))}, task=table, track=False)


@pytest.mark.parametrize(
    ("predict", "moved"),
    [
        (lambda x: 10 * x.month, False),
        (lambda x: 10 * x.sort_values("land").month, True),
        (lambda x: x.groupby("land").month.apply(lambda month: 10 * month), True),
        (lambda x: 10 * x.set_index("year").sort_index().month, True),
        (lambda x: 10 * x.set_index("year").sort_index().month.to_xarray(), True),
        # The index of a table that is looked up in only looks like one of shuffled rows.
        (lambda x: pd.Series([0, 10, 20, 30]).loc[x.month], False),
    ],
)
def test_rows_go_by_their_index(table, predict, moved):
    result = rows_scored(table, predict)
    assert result.metrics["test/tas/rmse"] == 0
    assert any("put back by their index" in warning for warning in result.warnings) == moved


def test_rows_that_cannot_be_put_back_are_refused(table):
    result = rows_scored(table, lambda x: 10 * x.set_index("land").sort_index().month)
    assert result.code == "predictions" and "index 'land' repeats" in result.error
