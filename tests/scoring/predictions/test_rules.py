"""The six rules for reading files, each on the kinds of file that have broken it."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import emubench
from emubench.errors import DataError, UsageError
from own_data import columns, land_maps, map_task, own_task, table, table_task, whole
from package_files import python_model, write_package
from synthetic_maps import monthly_dataset, write_monthly

pytestmark = pytest.mark.filterwarnings("ignore")

MAPS, TABLE = land_maps(), table()
KEYS = ["station", "date"]
OFF_BY_ONE = TABLE[KEYS].assign(flow=TABLE.flow + 1)[50:].sample(frac=1, random_state=0)


def score(given, task, folder=None, **options):
    """`given` is a dict of files to write into `folder`, or what `score` takes."""
    if folder is not None:
        (folder := folder / "mine").mkdir(exist_ok=True)
        for name, content in given.items():
            if isinstance(content, str):
                (folder / name).write_text(content, "utf-8")
            else:
                content.to_netcdf(folder / name)
        given = folder if len(given) > 1 else folder / name
    return emubench.score(given, task=task, track=False, **options)


def assert_error(result, rmse, warning=None):
    assert result.error is None
    assert result.metrics[f"test/{result.task.targets[0].name}/rmse"] == pytest.approx(
        rmse, abs=1e-4
    )
    assert [warning in each for each in result.warnings] == ([True] if warning else [])


# 1. One reader


def test_the_cards_options_serve_predictions_too(tmp_path):
    headed = {"flow": "Q (m3/s)", "date": "Tag"}
    style = {"index": False, "sep": ";", "decimal": ",", "date_format": "%d/%m/%y"}
    files = {"a.csv": TABLE.rename(columns=headed).to_csv(**style).encode()}
    rename = {old: new for new, old in headed.items()}
    options = {"rename": rename, "date_format": "%d/%m/%y", "decimal": ",", "samples": KEYS}
    task = table_task(tmp_path, files, **options)
    like_the_data = OFF_BY_ONE.rename(columns=headed)
    assert_error(score({"p.csv": like_the_data.to_csv(**style)}, task, tmp_path), 1)
    assert_error(score(like_the_data, task), 1)
    plain = OFF_BY_ONE.to_csv(index=False, float_format="%.3f")
    assert_error(score({"p.csv": plain}, task, tmp_path), 1)


@pytest.mark.parametrize("stated_by", ["name", "attribute"])
def test_a_files_name_or_attribute_labels_a_prediction(tmp_path, stated_by):
    def files(**runs):
        if stated_by == "name":
            return {f"tas_{name}.nc": data for name, data in runs.items()}
        return {f"{i}.nc": d.assign_attrs(run=n) for i, (n, d) in enumerate(runs.items())}

    pattern = "tas_{run}.nc" if stated_by == "name" else "*.nc"
    where = {"train": {"run": "a"}, "test": {"run": ["b", "c"]}}
    data = files(a=MAPS, b=MAPS + 5, c=MAPS + 9)
    task = map_task(tmp_path, data, files=pattern, samples=["run", "time"], where=where)
    assert_error(score(files(c=MAPS + 10, b=MAPS + 6), task, tmp_path), 1)
    assert "It is for run a" in score(files(a=MAPS), task, tmp_path).error


def test_tables_for_each_station_and_files_without_labels(tmp_path):
    def by_station(rows):
        return {f"{n}.txt": r.drop(columns="station").to_csv() for n, r in rows.groupby("station")}

    data = {name: text.encode() for name, text in by_station(TABLE).items()}
    task = table_task(tmp_path, data, files="{station}.txt", samples=KEYS)
    assert_error(score(by_station(OFF_BY_ONE), task, tmp_path), 1)

    parts = {f"{n}.nc": xr.Dataset({"x": ("n", [n, 0.0]), "y": ("n", [-n, 1.0])}) for n in (2, 10)}
    task = own_task(tmp_path / "b", parts, ["y"], inputs=["x"], samples=["n"], splits={"test": {}})
    given = {name: part + 1 for name, part in parts.items()}
    assert_error(score(given, task, tmp_path / "b"), 1, "order along 'n'")


def test_arrays_serve_a_table_and_a_target_may_lack_a_sample_dimension(tmp_path):
    assert_error(
        score(OFF_BY_ONE.set_index(KEYS).to_xarray(), table_task(tmp_path, samples=KEYS)), 1
    )
    data = columns().assign(mean=lambda d: d.sun.mean("ncol"))
    options = {"inputs": ["sun"], "samples": ["time", "ncol"]}
    task = own_task(tmp_path / "b", {"a.nc": data}, ["mean"], **options)
    assert_error(score(data[["mean"]] + 1, task), 1)


# 2. No label is ignored


@pytest.mark.parametrize(
    "names", [["NA", "EU"], ["401012", "A5040517"], ["007", "7"], ["1e3", "1000"], ["None", "-"]]
)
def test_text_stays_text(tmp_path, names):
    rows = TABLE.assign(station=names * 40)
    task = table_task(tmp_path, {"a.csv": rows}, samples=KEYS)
    assert task.split("test").segments == [15, 15]
    model = {"model.py": python_model("return {'flow': x['rain']}")}
    model = write_package(tmp_path / "model", model, task="own")
    given = rows.assign(flow=rows.flow + 1)[::-1].to_csv(index=False)
    assert_error(score({"p.csv": given}, task, tmp_path), 1)
    if names[0] == "NA":
        written = emubench.predict(model, task=task, out=tmp_path / "own.csv")
        assert_error(score(written, task), np.sqrt(((rows.rain - rows.flow)[50:] ** 2).mean()))


def test_ids_are_text_in_all_files_if_they_are_in_one(tmp_path):
    files = {f"{i}.csv": TABLE[i::2].assign(station=name) for i, name in enumerate(["01", "A1"])}
    task = table_task(tmp_path, files, samples=KEYS, where={"test": {"station": "01"}})
    assert whole(task)["flow"].tolist() == TABLE.flow[::2].tolist()


@pytest.mark.parametrize(
    "labels",
    [
        {"name": ("ncol", np.array(list("gfedcba"), "S"))},
        {"id": ("ncol", np.arange(7) * 11, {"cf_role": "timeseries_id"})},
    ],
)
def test_names_in_a_plain_variable_label_their_dimension(tmp_path, labels):
    data = columns().drop_vars(["lat", "lon"]).assign(labels)
    files = {"a.nc": data.isel(time=slice(5)), "b.nc": data.isel(time=[5], ncol=np.r_[3:7, :3])}
    task = own_task(tmp_path, files, ["sun"], inputs=["state"], samples=["time"])
    given = data.assign(sun=data.sun + 1).isel(ncol=slice(None, None, -1))
    assert_error(score({"p.nc": given}, task, tmp_path), 1)


def test_places_outrank_numbers_that_only_count(tmp_path):
    data = columns().assign_coords(ncol=range(7))
    task = own_task(tmp_path, {"a.nc": data}, ["sun"], inputs=["state"], samples=["time"])
    given = (data[["sun"]] + 1).sortby("lat").assign_coords(ncol=range(7))
    assert_error(score(given, task), 1, "matched by lat, lon, but its 'ncol' differs")


def test_files_that_number_other_points_alike_get_a_warning(tmp_path):
    first, later = columns().isel(time=slice(5)), columns().isel(time=[5], ncol=slice(1, None))
    files = {
        f"{i}.nc": d.assign_coords(ncol=range(d.ncol.size)) for i, d in enumerate([first, later])
    }
    task = own_task(tmp_path, files, ["sun"], inputs=["state"], samples=["time", "ncol"])
    assert "The files were joined by 'ncol', but 'lat' differs." in task.split("test").warnings


def test_a_scalar_coordinate_chooses_or_must_agree(tmp_path):
    def at(level, data=MAPS):
        return data.assign_coords(plev=((), level, {"units": "hPa"}))

    task = map_task(tmp_path, {"a.nc": at(500)})
    assert_error(score(xr.concat([at(850), at(500, MAPS + 1)], "plev").tas, task), 1)
    assert_error(score(MAPS.tas.assign_coords(plev=((), 5e4, {"units": "Pa"})), task), 0)
    assert "It is for plev 850, but the task has 500" in score(at(850), task).error
    files = {"a.nc": at(500).isel(time=slice(60)), "b.nc": at(850).isel(time=slice(60, 72))}
    with pytest.raises(DataError, match=r"is for plev 500 in .*, but for 850"):
        map_task(tmp_path / "two", files).split("test")


def test_a_tolerance_is_smaller_than_the_spacing(tmp_path):
    data = MAPS.fillna(280).assign_coords(lat=47 + np.arange(5) / 1000)
    task = map_task(tmp_path, {"a.nc": data})
    assert_error(score(data.assign_coords(lat=data.lat.astype("f4")), task), 0)
    assert "lacks 1 of the 5" in score(data.assign_coords(lat=data.lat + 0.001), task).error


def test_one_month_of_each_year_is_no_yearly_series(tmp_path):
    task = map_task(tmp_path, where={"test": {"time": {"month": 1}}})
    assert "lacks 6 of the 6" in score(MAPS.isel(time=slice(5, None, 12)), task).error


def test_files_that_have_lost_their_bounds_join_by_their_stamps(tmp_path):
    edges = xr.date_range("2000-01-01", periods=73, freq="MS", calendar="noleap")
    data = MAPS.assign_coords(time=edges[1:])
    bounded = data[["tas"]].assign(time_bnds=(("time", "nv"), np.c_[edges[:-1], edges[1:]]))
    found = whole(map_task(tmp_path, {"x.nc": data[["gmt"]], "y.nc": bounded}))
    np.testing.assert_allclose(found["gmt"], MAPS.gmt[48:], rtol=1e-6)


@pytest.mark.parametrize("form", [None, "%Y%m%d%H%M"])
def test_stamps_of_a_flux_tower_are_dates(tmp_path, form):
    dates = pd.date_range("2001-12-31 23:00", periods=80, freq="30min")
    rows = TABLE.assign(date=dates.strftime("%Y%m%d%H%M"))
    where = {"test": {"date": {"from": 2002}}}
    task = table_task(tmp_path, {"a.csv": rows}, samples=["date"], where=where, date_format=form)
    assert_error(score(pd.DataFrame({"time": dates, "flow": rows.flow + 1})[::-1], task), 1)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (OFF_BY_ONE.assign(date="soon"), "line 2, column 'date': 'soon' is not a date"),
        (OFF_BY_ONE.assign(date=45317), "line 2, column 'date': 45317 looks like a spreadsheet's"),
        (OFF_BY_ONE.assign(flow=["950", "1,281"] * 15), "line 3, column 'flow': '1,281' may have"),
        (OFF_BY_ONE.assign(flow=["950", "1.281"] * 15), "line 3, column 'flow': '1.281' may have"),
        (OFF_BY_ONE.assign(note=["", "x" * 200_000] * 15), "line 3: a cell has over 131,072"),
    ],
)
def test_a_cell_that_cannot_be_read_is_named_in_data_and_predictions(tmp_path, rows, cause):
    text = rows.to_csv(index=False, sep="\t")
    assert cause in score({"p.tsv": text}, table_task(tmp_path, samples=KEYS), tmp_path).error
    data = {"a.tsv": rows.assign(rain=1).to_csv(index=False, sep="\t").encode()}
    with pytest.raises(DataError, match=cause):
        whole(table_task(tmp_path / "data", data, where={"test": {"date": {"from": 2024}}}))


# 3. Position is the last resort


def test_a_label_that_is_left_out_is_not_made_up_from_the_order(tmp_path):
    task, rows = table_task(tmp_path, samples=KEYS), OFF_BY_ONE.sort_values(KEYS)
    assert "Add 'station'" in score(rows[["date", "flow"]].reset_index(drop=True), task).error
    assert_error(score(rows.flow.to_numpy(), task), 1, "order along 'row'")
    assert "is due" in score(rows.flow.to_numpy()[1:], task).error


def test_files_are_not_paired_by_their_count_in_silence(tmp_path):
    def task(folder, names):
        files = {name: xr.Dataset({name[0]: ("n", [1.0, 2])}) for name in names.split()}
        options = {"inputs": ["x"], "samples": ["n"], "where": {"test": {"n": {"to": 3}}}}
        return own_task(tmp_path / folder, files, ["y"], **options).split("test")

    assert task("whole", "x1.nc x2.nc y1.nc y2.nc").warnings == []
    assert "by their order alone" in task("letters", "xa.nc xb.nc ya.nc yb.nc").warnings[0]
    with pytest.raises(DataError, match=r"y3.nc goes with .*x2.nc, but by its name with .*x3.nc"):
        task("lost", "x1.nc x2.nc x3.nc y1.nc y3.nc")


def test_a_repeated_input_does_not_double_the_samples(tmp_path):
    data = columns().isel(time=0, drop=True).drop_vars(["lat", "lon"])
    files = {"in.nc": data[["state", "sun"]], "out.nc": data[["state", "heating"]]}
    options = {"inputs": ["state", "sun"], "samples": ["ncol"], "splits": {"test": {}}}
    found = whole(own_task(tmp_path, files, ["heating"], **options))
    np.testing.assert_array_equal(found["heating"], data.heating.T)


# 4. A property is checked on all of the data


def test_an_area_that_changes_in_any_step_is_refused(tmp_path):
    weight = xr.ones_like(MAPS.tas).where(MAPS.time != MAPS.time[55], MAPS.lat + 90)
    task = map_task(tmp_path, {"a.nc": MAPS.assign(weight=weight)}, area="weight")
    with pytest.raises(DataError, match=r"varies both .* time = 2004-08-01"):
        score(MAPS, task)


def test_a_target_that_the_area_does_not_fit_is_named(tmp_path):
    data = MAPS.assign(zonal=MAPS.tas.mean("lat"))
    options = {"inputs": ["gmt"], "samples": ["time"], "area": "latitude"}
    task = own_task(tmp_path, {"a.nc": data}, ["tas", "zonal"], **options)
    assert_error(score(data, task), 0, "does not fit 'zonal'")


def test_a_decimal_mark_and_a_code_are_found_anywhere(tmp_path):
    flow = ["1,250"] * 3000 + ["0,5"]
    rows = pd.DataFrame({"rain": 1, "flow": flow}).to_csv(sep=";", index=False).encode()
    found = whole(table_task(tmp_path, {"a.csv": rows}, splits={"test": {}}))
    assert set(found["flow"]) == {1.25, 0.5}
    rows = TABLE.assign(flow=(TABLE.flow / 1000).where(TABLE.index != 70, -99.9))
    with pytest.raises(DataError, match=r"-99\.9 1 time\(s\), first in sample 20"):
        score(OFF_BY_ONE, table_task(tmp_path, {"a.csv": rows}, top={"batch_size": 1}))


# 5. A suspicion never changes or drops a value


@pytest.mark.parametrize(
    ("value", "rows", "warning"),
    [(9900, [60], None), (9999, [60], "9999"), (-6999, [60, 70], "-6999"), (-99, [60, 70], "-99")],
)
def test_a_value_that_may_be_real_is_scored(tmp_path, value, rows, warning):
    data = TABLE.assign(flow=TABLE.rain / 20 if value < 0 else TABLE.rain)
    data.loc[rows, "flow"] = value
    result = score(data.assign(flow=0.0), table_task(tmp_path, {"a.csv": data}))
    assert_error(result, np.sqrt((data.flow[50:] ** 2).mean()), warning)


@pytest.mark.parametrize("value", [-999, -99.9, 1e20])
def test_the_card_overrules_a_refusal(tmp_path, value):
    files = {"a.nc": MAPS.fillna(value) - 280 * MAPS.tas.notnull()}
    files["a.nc"]["gmt"] = MAPS.gmt
    with pytest.raises(DataError, match=r'trusted = \["tas"\]'):
        score(files["a.nc"], map_task(tmp_path, files))
    result = score(files["a.nc"], map_task(tmp_path, files, top={"trusted": ["tas"]}))
    assert result.metrics["test/tas/rmse"] == 0 and "looks like a code" in result.warnings[0]
    with pytest.raises(UsageError, match="Did you mean 'tas'"):
        map_task(tmp_path, files, top={"trusted": ["tass"]})


def test_the_card_overrules_a_refusal_of_a_built_in_layout(tmp_path):
    card, data = write_monthly(tmp_path), monthly_dataset()
    data["pr"] = data.pr.where(data.x > 20, 9999)
    data.to_zarr(tmp_path / "store.zarr", mode="w", zarr_format=2)
    with pytest.raises(DataError, match=r'trusted = \["pr"\]'):
        emubench.load_task(card, data=tmp_path).split("test").targets(0, 1)
    card.write_text(f'trusted = ["pr"]\n{card.read_text()}')
    assert emubench.load_task(card, data=tmp_path).split("test").targets(0, 1)["pr"].max() == 9999


@pytest.mark.parametrize(
    ("name", "warning"), [("flow_pred", "not 'flow_pred'"), ("mine", "is the truth itself")]
)
def test_a_prediction_beside_the_copied_truth_is_pointed_out(tmp_path, name, warning):
    task = table_task(tmp_path, samples=KEYS)
    assert_error(score(TABLE.assign(**{name: TABLE.flow + 1}), task), 0, warning)
    assert_error(score(TABLE, task), 0)


# 6. Only what is scored must be predicted


LAND = (MAPS.tas + 1).stack(cell=["lat", "lon"]).dropna("cell")


@pytest.mark.parametrize(
    "given", [LAND.reset_index("cell"), LAND.unstack(), LAND.to_series()], ids=range(3)
)
def test_land_alone_may_be_given(tmp_path, given):
    assert_error(score(given, map_task(tmp_path)), 1)
    lacking = score(given[:-1] if given.ndim == 1 else given[:, :-1], map_task(tmp_path))
    assert "the first is for time 200" in lacking.error


def test_what_has_no_weight_needs_no_prediction(tmp_path):
    data = MAPS.fillna(285).assign(land=MAPS.tas[0].drop_vars("time").notnull() * 1.0)
    task = map_task(tmp_path, {"a.nc": data}, area="land")
    assert_error(score(MAPS + 1, task), 1)
    replayed = score(lambda x: {"tas": MAPS.tas.values[48:] + 1}, task)
    assert_error(replayed, 1, "works on a batch of 24, but not of 8")
    # The largest error counts every cell, whatever its weight.
    assert (
        "NaN" in score(MAPS, map_task(tmp_path, {"a.nc": data}, area="land", scores=["max"])).error
    )


def test_other_columns_are_not_read_once_the_labels_tell_the_rows_apart(tmp_path):
    task = table_task(tmp_path, {"a.csv": TABLE.assign(remark="", frozen=True)}, samples=KEYS)
    given = OFF_BY_ONE.assign(remark="31/31/31", frozen="?", rain="much")
    assert_error(score({"p.csv": given.to_csv()}, task, tmp_path), 1)


# Limits


def test_a_table_that_unpacks_past_the_limit_is_refused(tmp_path):
    (tmp_path / "p.csv.gz").write_bytes(gzip.compress(b"flow\n" + b"1\n" * 10**6))
    small = emubench.RunOptions(limits=emubench.Limits(package_bytes=10**6))
    error = score(tmp_path / "p.csv.gz", table_task(tmp_path), options=small).error
    assert "unpacks to over 1,000,000 bytes" in error


def test_a_table_scores_the_same_from_the_sandbox(tmp_path):
    task, isolated = table_task(tmp_path, samples=KEYS), emubench.RunOptions(require_isolation=True)
    text = OFF_BY_ONE.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    assert_error(score({"p.csv": text}, task, tmp_path, options=isolated), 1)
    cut = {"p.csv": text[: text.rindex("\n", 0, -1)]}
    assert "lacks 1 scored value" in score(cut, task, tmp_path, options=isolated).error
