"""Two properties that guard the rules for reading files, over many shapes of data and of file."""

import datetime
import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import emubench
from own_data import write_card

pytestmark = pytest.mark.filterwarnings("ignore")
thorough = settings(max_examples=int(os.environ.get("EMUBENCH_EXAMPLES", 60)))

ROW, COLUMN = np.mgrid[:3, :3]
TIMES = {
    "years": np.arange(2000, 2005),
    "months": xr.date_range("2001-11", periods=5, freq="MS", calendar="360_day"),
    "days": pd.date_range("2001-12-30", periods=5),
    "hours": pd.date_range("2001-12-31 12:00", periods=5, freq="6h"),
}
PLACES = {
    "none": {},
    "grid": {"lat": [40.0, -10, 5], "lon": [350.0, 20, 190]},
    "fine grid": {"lat": [47.001, 47.002, 47.003], "lon": [8.001, 8.002]},
    "points": {"lat": ("ncol", [10.0, 10, -33.3]), "lon": ("ncol", [200.0, 5, 5])},
    "numbered points": {
        "site": [0, 1, 2],
        "lat": ("site", [1.5, 8, 3]),
        "lon": ("site", [4.0, 4, 9]),
    },
    "regions": {"region": ["NA", "Zürich", "null"]},
    "ids": {"gauge": ["007", "7", "1e3"]},
    "large ids": {"gauge": [2**53 + 1, 2**53 + 2, 5]},
    "names": {"name": ("station", ["b", "a", "c"])},
    "curved": {
        "nav_lat": (("j", "i"), 20.0 * ROW + COLUMN),
        "nav_lon": (("j", "i"), 70.0 * COLUMN - ROW),
    },
}
FURTHER = {
    "none": {},
    "levels": {"lev": ("lev", [0.001, 0.002, 850], {"units": "hPa"})},
    "one level": {"plev": ((), 500.0, {"units": "hPa"})},
    "scenarios": {"scenario": ["low", "high"]},
}
CONTAINERS = ["memory", "nc", "zarr", "listed", "a file for each step", "frame", "csv", "parquet"]


@dataclass
class Case:
    time: str
    places: str
    further: str
    as_table: bool
    places_are_samples: bool
    container: str
    seed: int

    def task_and_truth(self, folder):
        """The truth is that of the test split, which has the last three steps."""
        random = np.random.default_rng(self.seed)
        data = xr.Dataset(coords={"time": TIMES[self.time], **FURTHER[self.further]})
        others = set(data.dims)
        data = data.assign_coords(PLACES[self.places])
        data["y"] = tuple(data.dims), random.normal(size=tuple(data.sizes.values())).astype("f4")
        data["x"] = "time", random.normal(size=5)
        places = [dim for dim in data.dims if dim not in others]
        samples = ["scenario"] * ("scenario" in data.dims) + ["time"]
        samples += places * self.places_are_samples
        if self.as_table:
            as_frame(data).to_csv(path := folder / "data.csv", index=False)
            samples = [str(name) for name in data.coords]
        else:
            data.to_netcdf(path := folder / "data.nc")
        where = {"test": {"time": {"from": 2002}}}
        card = write_card(folder, ["y"], where=where, inputs=["x"], samples=samples)
        return emubench.load_task(card, data=path), data[["y"]].isel(time=slice(2, None))

    def score(self, task, data, folder):
        random = np.random.default_rng(self.seed)
        data = data.isel({dim: random.permutation(size) for dim, size in data.sizes.items()})
        data = data.transpose(*random.permutation(list(data.dims)).tolist())
        rows = as_frame(data).sample(frac=1, random_state=self.seed)
        given = folder / f"p.{self.container}"
        match self.container:
            case "memory":
                given = data
            case "listed":
                given = data.stack(entry=list(data.dims)).reset_index("entry")
                given = given.drop_vars(set(given.coords) - set(data.coords))
            case "frame":
                given = rows.reset_index(drop=True)
            case "nc":
                data.to_netcdf(given)
            case "zarr":
                data.to_zarr(given, mode="w")
            case "csv":
                rows.to_csv(given, sep=";", decimal=",", index=False)
            case "parquet":
                rows.astype({"time": str} if self.time == "months" else {}).to_parquet(given)
            case "a file for each step":
                given.mkdir(exist_ok=True)
                for step in range(data.sizes["time"]):
                    data.isel(time=step).to_netcdf(given / f"{step}.nc")
        return emubench.score(given, task=task, track=False)


def as_frame(data):
    """A row for each value, with its labels and without the positions along bare dimensions."""
    return data.to_dataframe().reset_index()[[*data.coords, *data.data_vars]]


def with_one_label_changed(data, name, index):
    values = data[name].values.ravel().copy()
    place, kind = index % values.size, values.dtype.kind
    if kind == "U":
        values = values.astype(object)
        values[place] += "0"
    elif kind in "OM":
        values[place] += datetime.timedelta(400) if kind == "O" else np.timedelta64(400, "D")
    else:  # On the fine grid, half a cell.
        values[place] += 7 if kind == "i" else 0.0005 if 0 < np.ptp(values) < 0.01 else 0.3
    return data.assign_coords({name: data[name].copy(data=values.reshape(data[name].shape))})


cases = st.builds(
    Case,
    *map(st.sampled_from, (list(TIMES), list(PLACES), list(FURTHER))),
    st.booleans(),
    st.booleans(),
    st.sampled_from(CONTAINERS),
    st.integers(0, 99),
)


@thorough
@given(cases)
def test_the_data_itself_scores_zero_in_any_order_and_container(tmp_path_factory, case):
    folder = tmp_path_factory.mktemp("rules")
    result = case.score(*case.task_and_truth(folder), folder)
    assert (result.error, result.warnings) == (None, [])
    assert result.metrics["test/y/rmse"] < 1e-6


@thorough
@given(cases, st.integers(0, 8), st.integers(0, 8))
def test_any_one_changed_label_is_refused_or_warned_of(tmp_path_factory, case, which, index):
    folder = tmp_path_factory.mktemp("rules")
    task, truth = case.task_and_truth(folder)
    name = list(truth.coords)[which % len(truth.coords)]
    result = case.score(task, with_one_label_changed(truth, name, index), folder)
    assert result.status == "failed" or result.warnings
