"""However arrays are cut into files and stored, a split has the same values, or is refused."""

import datetime
import shutil

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import emubench
from emubench.errors import DataError, MissingDataError, UsageError, WithheldTargetsError
from own_data import YEARS, column_task, columns, land_maps, map_task, own_task, whole

MAPS = land_maps()
LAST = MAPS.isel(time=slice(60, None))
FIRST = MAPS.isel(time=slice(60))


def stamped_at_the_end(data):
    """As CESM writes monthly means. xarray gives the bounds units of their own."""
    ends = xr.date_range("2000-02-01", periods=72, freq="MS", calendar="noleap")
    data = data.assign(time_bnds=(("time", "nv"), np.c_[data.time.values, ends.values]))
    return data.assign_coords(time=("time", ends, {"bounds": "time_bnds"}))


def packed(data):
    data = data.copy(deep=True)
    data.tas.encoding = {"dtype": "i4", "scale_factor": 1e-6, "add_offset": 280.0, "_FillValue": -1}
    return data


def in_mid_month(data):
    days = xr.date_range("2000-01-01", periods=72, freq="MS") + datetime.timedelta(14)
    return data.assign_coords(time=days).rename(time="valid_time")


FORMS = {
    "by time": lambda: {"b.nc": FIRST, "a.nc": LAST},
    "by variable": lambda: {"x.nc": MAPS[["gmt"]], "y.zarr": MAPS[["tas"]]},
    "interleaved": lambda: {f"{i}.nc": MAPS.isel(time=slice(i, None, 2)) for i in (0, 1)},
    "shuffled": lambda: {"a.nc": MAPS.isel(time=np.random.default_rng(0).permutation(72))},
    "a file for each step": lambda: (
        {f"{i}.nc": MAPS[["tas"]].isel(time=i) for i in range(47, 72)}
        | {"0.nc": MAPS[["tas"]].isel(time=slice(47)), "x.nc": MAPS[["gmt"]]}
    ),
    "flipped and turned": lambda: {
        "a.nc": FIRST,
        "b.nc": LAST.isel(lat=slice(None, None, -1)).transpose(),
    },
    "longitudes from -180": lambda: {
        "a.nc": FIRST,
        "b.nc": LAST.assign_coords(lon=(LAST.lon + 180.004) % 360 - 180).sortby("lon"),
    },
    "time bounds": lambda: {"x.nc": MAPS[["gmt"]], "y.nc": stamped_at_the_end(MAPS[["tas"]])},
    "other stamps": lambda: {"x.nc": in_mid_month(MAPS[["gmt"]]), "y.nc": MAPS[["tas"]]},
    "packed": lambda: {"a.nc": packed(MAPS)},
    "a repeated input": lambda: {"a.nc": MAPS, "b.nc": MAPS[["gmt"]]},
    "other spellings of a unit": lambda: {
        "a.nc": FIRST,
        "b.nc": LAST.assign(tas=LAST.tas.assign_attrs(units="kelvin")),
    },
    "other files beside": lambda: {
        "a.nc": MAPS,
        "z.nc": columns(),
        "._a.nc": b"\0",
        "README": b".",
    },
}


@pytest.mark.filterwarnings("ignore:Variable time has")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_values(tmp_path, form):
    found = whole(map_task(tmp_path, FORMS[form]()))
    np.testing.assert_allclose(found["tas"], MAPS.tas[48:], rtol=1e-7)
    np.testing.assert_allclose(found["gmt"], MAPS.gmt[48:], rtol=1e-7)


def test_the_fingerprint_does_not_depend_on_the_files(tmp_path):
    from emubench.tasks.fingerprint import fingerprint

    tasks = [map_task(tmp_path / form, FORMS[form]()) for form in ("by time", "by variable")]
    assert len({fingerprint(task, [task.split("test")]) for task in tasks}) == 1


@pytest.mark.parametrize("stated_by", ["name", "attribute", "scalar", "dimension"])
def test_scenarios_need_not_have_the_same_years(tmp_path, stated_by):
    parts = {"historical": MAPS.isel(time=slice(36)), "low": LAST, "high": LAST + 1}
    label = {
        "name": lambda data, name: data,
        "attribute": lambda data, name: data.assign_attrs(scenario=name),
        "scalar": lambda data, name: data.assign_coords(scenario=name),
        "dimension": lambda data, name: data.expand_dims(scenario=[name]),
    }[stated_by]
    task = map_task(
        tmp_path,
        {f"tas_{name}.nc": label(data, name) for name, data in parts.items()},
        where={"train": {"scenario": ["historical", "low"]}, "test": {"scenario": "high"}},
        samples=["scenario", "time"],
        **({"files": "*_{scenario}.nc"} if stated_by == "name" else {}),
    )
    assert task.split("train").segments == [36, 12]
    np.testing.assert_array_equal(whole(task, "train")["tas"][36:], LAST.tas)
    np.testing.assert_array_equal(whole(task)["tas"], LAST.tas + 1)


def test_one_label_of_another_dimension_selects_it(tmp_path):
    members = xr.concat([MAPS.tas + 1, MAPS.tas], "member").assign_coords(member=["r10", "r1"])
    where = {name: rule | {"member": "r1"} for name, rule in YEARS.items()}
    task = map_task(tmp_path, {"a.nc": MAPS.assign(tas=members)}, where=where)
    np.testing.assert_array_equal(whole(task)["tas"], MAPS.tas[48:])


def test_files_without_labels_follow_each_other_in_natural_order(tmp_path):
    parts = {n: xr.Dataset({"x": ("n", [n, n + 0.5]), "y": ("n", [-n, 1.0])}) for n in (1, 2, 10)}
    files = {f"{name}{n}.nc": part[[name]] for n, part in parts.items() for name in "xy"}
    where = {"train": {"n": {"to": 2}}, "test": {"n": {"from": 3}}}
    found = whole(own_task(tmp_path, files, ["y"], inputs=["x"], samples=["n"], where=where))
    assert (found["x"].tolist(), found["y"].tolist()) == ([2.5, 10, 10.5], [1, -10, 1])


@pytest.fixture(scope="module")
def yearly_columns(tmp_path_factory):
    files = {f"{year}.nc": columns().sel(time=[year]) for year in range(2000, 2006)}
    where = {"test": {"time": [2001, 2002, 2005], "lat": {"from": -40}}}
    task = column_task(
        tmp_path_factory.mktemp("columns"), files, where=where, inputs=["lat", "state"]
    )
    expected = columns().sel(time=[2001, 2002, 2005], ncol=columns().lat >= -40)
    return task.split("test"), expected.stack(sample=["time", "ncol"]).transpose("sample", ...)


@given(data=st.data())
def test_any_range_of_samples_is_that_of_xarrays_stack(yearly_columns, data):
    split, expected = yearly_columns
    assert split.size == expected.sizes["sample"]
    start = data.draw(st.integers(0, split.size - 1))
    stop = data.draw(st.integers(start + 1, split.size))
    batch = split.batch(start, stop)
    np.testing.assert_array_equal(batch.targets["heating"], expected.heating[start:stop])
    np.testing.assert_allclose(batch.inputs["lat"], expected.lat[start:stop], rtol=1e-6)


def test_the_dataset_has_the_values_and_their_labels(yearly_columns):
    split, expected = yearly_columns
    dataset = split.to_xarray()
    picks = {"sample": [4, 1], "lev": [0, 3]}
    np.testing.assert_array_equal(dataset.state.isel(picks), expected.state.isel(picks))
    assert dataset.time.values.tolist() == expected.time.values.tolist()


def test_a_season_is_selected_by_its_months(tmp_path):
    task = map_task(tmp_path, where={"test": {"time": {"from": 2004, "month": [6, 7]}}})
    np.testing.assert_array_equal(whole(task)["tas"], MAPS.tas[[53, 54, 65, 66]])
    assert task.split("test").segments == [2, 2]


def test_history_reaches_into_other_splits_but_not_across_missing_steps(tmp_path):
    task = map_task(tmp_path, {"a.nc": MAPS.isel(time=np.r_[0:40, 45:72])})
    gmt, split = MAPS.gmt.values.astype("f4"), task.split("test")
    assert split.inputs(0, 2, 2)["gmt"].tolist() == gmt[46:50].tolist()
    assert split.inputs(0, 1, 5)["gmt"].tolist() == gmt[[45, 45, 45, 46, 47, 48]].tolist()
    assert split.inputs(1, 2, "all")["gmt"].tolist() == gmt[45:50].tolist()
    assert "no steps between 2003-04-01 and 2003-10-01" in task.split("train").warnings[0]


@pytest.mark.parametrize(
    ("steps", "doubts"),
    [
        (np.r_[0:72], []),
        (np.r_[0:48, 60:72], ["starts at 2005-01-01, though its card says 2004"]),
        (np.r_[0:60], ["ends at 2004-12-01, though its card says 2005"]),
        (
            np.r_[0:50, 60:72],
            ["lacks run = b, time = 2004-03-01, though it has steps before and after"],
        ),
    ],
)
def test_a_scenario_that_has_lost_steps_gets_a_warning(tmp_path, steps, doubts):
    where = {"train": {"run": "a"}, "test": YEARS["test"] | {"run": "b"}}
    files = {"a.nc": MAPS, "b.nc": MAPS.isel(time=steps)}
    task = map_task(tmp_path, files, files="{run}.nc", samples=["run", "time"], where=where)
    assert task.split("test").warnings == [
        f"The split 'test' {d}. Is a file missing?" for d in doubts
    ]


def test_each_column_has_its_own_history_if_time_runs_fastest(tmp_path):
    split = column_task(tmp_path / "series", samples=["ncol", "time"]).split("test")
    assert split.segments == [2] * 7
    assert split.inputs(2, 4, 1)["sun"].tolist() == columns().sun[3:, 1].values.tolist()
    with pytest.raises(UsageError, match="not a time series"):
        next(column_task(tmp_path).batches("test", history=1))


def test_a_missing_input_is_an_error_unless_the_card_lets_it_through(tmp_path):
    data = MAPS.copy(deep=True)
    data["gmt"][50] = -999
    files = {"a.nc": data}
    with pytest.raises(DataError, match=r"a.nc: .* time = 2004-03-01.*nan_inputs = \[\"gmt\"\]"):
        whole(map_task(tmp_path, files, missing_values=[-999]))
    found = whole(map_task(tmp_path, files, missing_values=[-999], nan_inputs=["gmt"]))
    assert np.flatnonzero(np.isnan(found["gmt"])).tolist() == [2]


def test_an_undeclared_code_in_the_truth_is_refused(tmp_path, fresh_home):
    with pytest.raises(DataError, match=r"-99\.9"):
        emubench.prepare_data(map_task(tmp_path, {"a.nc": MAPS.fillna(-99.9)}))


def test_a_lost_chunk_is_never_scored_in_silence(tmp_path):
    data = MAPS.copy(deep=True)
    data.tas.encoding = {"chunks": (12, 5, 4)}
    task = map_task(tmp_path, {"a.zarr": data})
    shutil.rmtree(task.data / "a.zarr/tas/c/5")
    assert np.isnan(whole(task)["tas"][12:]).all()
    assert "lacks 1 of its 6 chunks" in task.split("test").warnings[0]


def test_a_lost_chunk_is_not_scored_as_zeros(tmp_path):
    data = MAPS.fillna(280)
    data.tas.encoding = {"chunks": (12, 5, 4), "fill_value": 0.0, "_FillValue": None}
    task = map_task(tmp_path, {"a.zarr": data})
    shutil.rmtree(task.data / "a.zarr/tas/c/5")
    with pytest.raises(DataError, match="lacks 1 of its 6 chunks"):
        whole(task)


def test_a_changed_file_is_read_anew(tmp_path):
    task = map_task(tmp_path)
    whole(task)
    (MAPS + 1).isel(time=slice(None, None, -1)).to_netcdf(task.data / "all.nc")
    np.testing.assert_array_equal(whole(task)["tas"], MAPS.tas[48:] + 1)


def shuffled_columns():
    data = columns()
    return {"a.nc": data.sel(time=slice(2003)), "b.nc": data.sel(time=[2004, 2005]).sortby("lat")}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (lambda: {"a.nc": MAPS, "b.nc": LAST}, "a.nc and .*b.nc both hold 'tas' at time = 2005-01"),
        (lambda: {"a.nc": MAPS, "b.nc": MAPS[["gmt"]] + 1}, "both hold 'gmt'"),
        (lambda: {"a.nc": FIRST, "b.nc": LAST.isel(lat=[0, 1])}, "'lat' has 5 labels .* but 2"),
        (lambda: {"a.nc": FIRST, "b.nc": LAST.assign_coords(lat=LAST.lat + 1)}, "one grid"),
        (lambda: {"a.nc": FIRST, "b.nc": LAST.rename(lat="y")}, r"\(lat, lon\) .* \(y, lon\)"),
        (
            lambda: {"a.nc": FIRST, "b.nc": LAST.assign(tas=LAST.tas.assign_attrs(units="degC"))},
            "in K in .* in degC",
        ),
        (lambda: {"x.nc": FIRST[["gmt"]], "y.nc": MAPS[["tas"]]}, "'gmt' lacks 12 of the 24"),
        (lambda: {"x.nc": MAPS[["gmt"]], "y.nc": FIRST[["tas"]]}, "'tas' lacks 12 .* 2005-01-01"),
        (lambda: {"a.nc": MAPS.isel(time=[0, 1, 1])}, "'time' = 2000-02-01 more than once"),
        (lambda: {"a.nc": MAPS, "b.csv": b"a,b\n1,2\n"}, "b.csv is a table"),
        (lambda: {"a.nc": b"<html>"}, "HTML page"),
    ],
)
def test_files_that_do_not_join_are_refused(tmp_path, files, message):
    with pytest.raises(DataError, match=message):
        map_task(tmp_path, files()).split("test")


def test_columns_in_another_order_are_joined_by_their_places(tmp_path):
    files = shuffled_columns()
    found, expected = whole(column_task(tmp_path, files)), whole(column_task(tmp_path / "plain"))
    np.testing.assert_array_equal(found["heating"], expected["heating"])
    files["b.nc"]["lat"] = files["b.nc"].lat + 1
    with pytest.raises(DataError, match=r"do not join: 'ncol' .* another 'lat'"):
        column_task(tmp_path / "moved", files).split("test")


@pytest.mark.parametrize(
    ("card", "message"),
    [
        ({"inputs": ["gmtt"]}, "Unknown variable 'gmtt'. Did you mean 'gmt'"),
        ({"samples": ["tme"]}, "Unknown dimension 'tme'. Did you mean 'time'"),
        ({"samples": []}, "needs 'samples'.* time, lat, lon"),
        ({"area": "tass"}, "Did you mean 'tas'"),
        ({"blocks": "tim"}, "Did you mean 'time'"),
        ({"blocks": "lat"}, "must lie along one of 'samples'"),
        ({"files": "*.nc4"}, r"No file in .* matches '\*.nc4'. It holds all.nc"),
        ({"files": "../*.nc"}, "inside the data's folder"),
        ({"input": ["gmt"]}, "Did you mean 'inputs'"),
        ({"inputs": ["tas"]}, "both an input and a target"),
        ({"scores": ["rsme"]}, "Did you mean 'rmse'"),
        ({"top": {"weights": {"pr": 1}}}, "Unknown target 'pr'"),
        ({"top": {"variables": {"tas": {"unit": "degC"}}}}, "is in K, but the card"),
        ({"top": {"variables": {"tas": {"shape": {"lat": 5}}}}}, "has the shape"),
        ({"top": {"variables": {"tsa": {"unit": "K"}}}}, "Did you mean 'tas'"),
        ({"where": {"test": {"tim": 2004}}}, "Did you mean 'time'"),
        ({"where": {"test": {"time": {"form": 2004}}}}, "Did you mean 'from'"),
        ({"where": {"test": {"time": {"from": "2004-13"}}}}, "Give a date such as"),
        (
            {"where": {"test": {"time": {"from": 2030}}}},
            "'test' is empty.*2000-01-01 to 2005-12-01",
        ),
        ({"where": {"test": {"time": [2004, 2030]}}}, "has no label 2030"),
        ({"where": {"test": {"lat": {"from": 0}}}}, "not among the card's 'samples'"),
        ({"where": YEARS | {"train": {"time": {"to": "2004-01"}}}}, "overlap: .* 2004-01-01"),
        ({"where": YEARS | {"ood-late": {"time": 2005}}}, "'test' and 'ood-late' overlap"),
        ({"splits": {"train": {"files": "all.nc"}, "test": {"files": "a*.nc"}}}, "overlap"),
    ],
)
def test_a_bad_card_gets_the_cause_and_the_remedy(tmp_path, fresh_home, card, message):
    with pytest.raises((DataError, UsageError), match=message):
        emubench.prepare_data(map_task(tmp_path, **card))


def test_true_areas_need_a_grid(tmp_path, fresh_home):
    with pytest.raises(DataError, match="name a variable of weights"):
        emubench.prepare_data(column_task(tmp_path, area="latitude"))


def test_a_handed_out_copy_may_lack_the_test_targets_or_the_whole_split(tmp_path, fresh_home):
    hidden, known = {"hidden_targets": True}, MAPS.isel(time=slice(48))
    files = {"x.nc": MAPS[["gmt"]], "y.nc": known[["tas"]]}
    split = emubench.prepare_data(map_task(tmp_path / "a", files, top=hidden)).split("test")
    np.testing.assert_allclose(split.inputs(0, 24)["gmt"], MAPS.gmt[48:], rtol=1e-6)
    with pytest.raises(WithheldTargetsError, match="emubench predict"):
        split.targets(0, 1)
    task = emubench.prepare_data(map_task(tmp_path / "b", {"a.nc": known}, top=hidden))
    with pytest.raises(MissingDataError):
        task.split("test")
