"""Predictions for an organiser's own arrays and tables are matched by their labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import emubench
from scoring_cases import write_model
from synthetic_maps import monthly_dataset

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RNG = np.random.default_rng(0)
EDGES = xr.date_range("0008-01-01", periods=13, freq="MS", calendar="noleap")
DATA = xr.Dataset(
    {
        "sun": (("time", "ncol"), RNG.random((12, 4))),
        "heating": (("time", "lev", "ncol"), RNG.random((12, 4, 4)), {"units": "K/day"}),
        "rain": (("time", "ncol"), RNG.random((12, 4))),
        "time_bnds": (("time", "nv"), np.c_[EDGES[:-1], EDGES[1:]]),
    },
    {
        "time": ("time", EDGES[1:], {"bounds": "time_bnds"}),
        "lev": ("lev", [100.0, 500, 850, 1000], {"units": "hPa"}),
        "lat": ("ncol", [30.0, -60, 30, 5]),
        "lon": ("ncol", [200.0, 20, 10, 300]),
    },
)
ARRAYS = """\
id = "arrays"
title = "Columns"
reader = "dataset"
targets = ["heating", "rain"]
{top}
[options]
files = "data.nc"
inputs = ["sun"]
samples = ["time", "ncol"]
[splits.train]
where = {{ time = {{ from = "0008-01", to = "0008-08" }} }}
[splits.test]
where = {{ time = {{ from = "0008-09", to = "0008-12" }} }}
"""
WHOLE = DATA.drop_vars("sun")
TEST = WHOLE.isel(time=slice(8, None))
MIDDLES = TEST.drop_vars("time_bnds").assign_coords(time=EDGES[8:12].shift(14, "D"))

TABLE = pd.DataFrame(
    {
        "site": np.tile(["007", "b", "c"], 10),
        "date": np.repeat(pd.date_range("2020-01-01", periods=10), 3),
        "part": np.tile(["train", "test"], 15),
        "x": RNG.random(30),
        "y": RNG.random(30),
    }
)
ROWS = TABLE[TABLE.part == "test"]
SHUFFLED = ROWS.sample(frac=1, random_state=0)
TABLES = """\
id = "table"
title = "Rows"
reader = "dataset"
targets = ["y"]
[options]
files = "data.csv"
inputs = ["x"]
[splits.train]
where = { part = "train" }
[splits.test]
where = { part = "test" }
"""


def load(folder, card):
    DATA.to_netcdf(folder / "data.nc")
    TABLE.to_csv(folder / "data.csv", index=False)
    (folder / "task.toml").write_text(card)
    return emubench.load_task(folder / "task.toml", data=folder)


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    return load(tmp_path_factory.mktemp("arrays"), ARRAYS.format(top=""))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return load(tmp_path_factory.mktemp("table"), TABLES)


def score(source, task):
    return emubench.score(source, task=task, track=False)


def assert_perfect(result, warnings=0):
    assert result.error is None
    assert result.score == pytest.approx(0, abs=1e-5)
    assert len(result.warnings) == warnings, result.warnings


def stacked(data):
    return data.stack(sample=["ncol", "time"]).reset_index("sample")


def long_table(data):
    return data.to_dataframe().sample(frac=1, random_state=0).reset_index()


FORMS = {
    "as the data": TEST,
    "with the training months": WHOLE,
    "stamps without their bounds": TEST.drop_vars("time_bnds"),
    "mid-month": MIDDLES,
    "turned": WHOLE.isel(time=RNG.permutation(12), lev=[3, 1, 2, 0]).transpose("ncol", "lev", ...),
    "columns sorted by latitude": TEST.sortby("lat"),
    "longitudes from -180": TEST.assign_coords(lon=(TEST.lon + 180) % 360 - 180).sortby("lon"),
    "numbered columns": TEST.drop_vars(["lat", "lon"])
    .assign_coords(ncol=range(4))
    .roll(ncol=1, roll_coords=True),
    "pascals": TEST.assign_coords(lev=(TEST.lev * 100).assign_attrs(units="Pa")).sortby(
        "lev", ascending=False
    ),
    "other names": MIDDLES.sortby("lev", ascending=False).rename(lev="p", time="Zeit", ncol="cell"),
    "years and months": MIDDLES.assign_coords(year=("time", [8] * 4), month=MIDDLES.time.dt.month)
    .drop_vars("time")
    .isel(time=[3, 2, 1, 0]),
    "a valid time": MIDDLES.assign_coords(time=EDGES[7:11], valid_time=("time", EDGES[8:12])),
    "stacked": stacked(MIDDLES.sortby("lat")),
}


@pytest.mark.parametrize("form", FORMS)
def test_arrays_in_any_order(arrays, tmp_path, form):
    FORMS[form].to_netcdf(tmp_path / "p.nc")
    assert_perfect(score(tmp_path / "p.nc", arrays))


def test_a_long_table_and_a_file_for_each_month(arrays, tmp_path):
    long_table(MIDDLES).to_csv(tmp_path / "p.csv", sep=";", decimal=",")
    assert_perfect(score(tmp_path / "p.csv", arrays))
    (tmp_path / "months").mkdir()
    for month in range(4):
        TEST.isel(time=[month]).to_netcdf(tmp_path / "months" / f"{9 - month}.nc")
    assert_perfect(score(tmp_path / "months", arrays))


def test_bare_arrays_are_taken_in_order_with_a_warning(arrays):
    heating = TEST.heating.transpose("time", "ncol", "lev").values
    flat = {"heating": heating.reshape(16, 4), "rain": TEST.rain.values.ravel()}
    assert_perfect(score(flat, arrays), warnings=1)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (WHOLE.isel(time=slice(4)), "lacks 4 of the 4 labels of 'time': it has 0008-01"),
        (TEST.isel(time=[0, 0, 1, 2, 3]), "2 entries for time 0008-09"),
        (TEST.assign_coords(lev=[100, 500, 700, 1000]), "lev 850. It lacks 1 of the 4"),
        (TEST.isel(ncol=[0, 1, 2]), "lat 5, lon 300"),
        (TEST.isel(lev=0), "is for lev 100"),
        (TEST.expand_dims(member=2), "extra dimension 'member'"),
        (stacked(MIDDLES).isel(sample=slice(1, None)), "lacks 4 scored value(s)"),
        (long_table(MIDDLES).iloc[[0, *range(64)]], "2 entries for time 0008-11"),
    ],
)
def test_arrays_for_other_samples_are_refused(arrays, value, message):
    assert message in score(value, arrays).error


@pytest.mark.parametrize(
    "rows",
    [
        SHUFFLED[["site", "date", "y"]],
        SHUFFLED[["x", "y"]].astype("float32"),
        SHUFFLED.assign(x=SHUFFLED.x * 3 - 1),
        TABLE.sample(frac=1, random_state=1),
    ],
)
def test_rows_are_joined_on_the_columns_that_they_carry(table, tmp_path, rows):
    rows.to_csv(tmp_path / "p.csv", index=False, encoding="utf-16")
    assert_perfect(score(tmp_path / "p.csv", table))
    rows.reset_index(drop=True).to_parquet(tmp_path / "p.parquet")
    assert_perfect(score(tmp_path / "p.parquet", table))


def test_rows_without_a_key(table, tmp_path):
    SHUFFLED.y.to_csv(tmp_path / "p.csv")
    assert_perfect(score(tmp_path / "p.csv", table))
    assert_perfect(score(SHUFFLED.y, table))
    assert_perfect(score(ROWS.y.to_numpy(), table), warnings=1)
    unordered = SHUFFLED[["site", "y"]].reset_index(drop=True)
    assert "not known to be in its order" in score(unordered, table).error
    assert_perfect(score(ROWS[["site", "y"]].reset_index(drop=True), table), warnings=1)
    assert "lacks 1 scored value" in score(ROWS[["date", "site", "y"]][1:], table).error
    next_year = ROWS.assign(date=ROWS.date + pd.DateOffset(years=1))
    assert "lacks 15 scored value" in score(next_year, table).error
    assert "row 2, column 'y': 'warm'" in score(pd.DataFrame({"y": ["1", "warm"]}), table).error


def test_an_empty_row_of_a_single_column_is_missing(table, tmp_path):
    ROWS.y.mask(ROWS.index == 5).to_csv(tmp_path / "p.csv", index=False)
    assert score(tmp_path / "p.csv", table).status == "failed"


COLUMNS = """
    sun = inputs["sun"]
    return {"heating": sun[:, None] * np.arange(4), "rain": sun}
"""
MEMBERS = """
    sun = inputs["sun"][:, None] + np.arange(4) ** 2 / 9
    return {"heating": sun[:, :, None] * np.arange(4), "rain": sun}
"""


@pytest.mark.parametrize(
    ("card", "body", "endings"),
    [
        (ARRAYS.format(top=""), COLUMNS, ["nc", "npz", "csv.gz"]),
        (ARRAYS.format(top="ensemble_size = 4"), MEMBERS, ["zarr", "parquet"]),
        (TABLES, 'return {"y": inputs["x"]}', ["csv", "nc"]),
    ],
    ids=["arrays", "ensemble", "table"],
)
def test_what_predict_writes_scores_as_the_model_does(tmp_path, card, body, endings):
    task = load(tmp_path, card)
    model = write_model(tmp_path / "model", body, task.id)
    expected = score(model, task)
    for ending in endings:
        file = emubench.predict(model, task=task, out=tmp_path / f"p.{ending}", split="train,test")
        result = score(file, task)
        assert (result.error, result.warnings) == (None, [])
        assert result.metrics == expected.metrics


def test_maps_of_a_scenario(tmp_path):
    store = monthly_dataset()[["tas", "CO2"]].isel(member_id=0, drop=True).rename(y="lat", x="lon")
    store.to_netcdf(tmp_path / "maps.nc")
    task = load(
        tmp_path,
        'id = "maps"\ntitle = "Maps"\nreader = "dataset"\ntargets = ["tas"]\n[options]\n'
        'files = "maps.nc"\ninputs = ["CO2"]\nsamples = ["ssp", "time"]\n'
        '[splits.test]\nwhere = { ssp = "ssp370" }\n',
    )
    tas = store.tas.sortby("lat", ascending=False).rename(ssp="scenario")

    def with_cell_latitudes(tilt):
        lat = (tas.lat + tilt * tas.lon).variable
        return tas.drop_vars("lat").rename(lat="j").assign_coords(lat=(("j", "lon"), lat.values))

    assert_perfect(score(with_cell_latitudes(0), task))
    assert "Regrid" in score(with_cell_latitudes(0.01), task).error
    assert "is for ssp ssp126" in score(tas.sel(scenario="ssp126"), task).error
