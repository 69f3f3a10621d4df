"""An organiser's maps: masks, members, areas, blanks, and what the fingerprint makes of them."""

import numpy as np
import pytest
import xarray as xr
import zarr

import emubench
from emubench.core.storage import file_stamps
from emubench.errors import DataError
from emubench.tasks.fingerprint import fingerprint

YEARS, LAT, LON = np.arange(2015, 2035), np.linspace(-75, 75, 6), np.arange(8) * 45.0
CARD = """\
id = "tiny"
extends = "climatebench"
targets = ["tas"]
drop_splits = ["late-century"]
{top}
[options]
member = {member!r}
[splits.train]
experiments = ["a"]
[splits.test]
experiments = ["b"]
years = [2025, 2034]
"""
NOISE = np.random.default_rng(0).normal(0, 0.1, (3, 20, 6, 8))
TRUTH = xr.Dataset(
    {"tas": (("member", "time", "lat", "lon"), np.linspace(1, 3, 20)[:, None, None] + NOISE)},
    {"member": ["r10", "r2", "r1"], "time": YEARS, "lat": LAT, "lon": LON},
)
LAND = TRUTH.lon < 100

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*Zarr")


def task_of(folder, truth=TRUTH, member="mean", top="", **zarr_options):
    folder.mkdir(exist_ok=True)
    forcings = {name: ("time", np.zeros(20)) for name in ("CO2", "CH4", "SO2", "BC")}
    for name in "ab":
        xr.Dataset(forcings, {"time": YEARS}).to_netcdf(folder / f"inputs_{name}.nc")
        if zarr_options:
            truth.to_zarr(folder / f"outputs_{name}.zarr", **zarr_options)
        else:
            truth.to_netcdf(folder / f"outputs_{name}.nc")
    (folder / "task.toml").write_text(CARD.format(member=member, top=top))
    return emubench.load_task(folder / "task.toml", data=folder)


def score(task, predictions):
    return emubench.score(predictions, task=task, track=False)


def fingerprint_of(task):
    return fingerprint(task, [task.split("test")])


@pytest.mark.parametrize(("member", "label"), [(0, "r1"), (2, "r10"), ("r2", "r2")])
def test_a_member_is_chosen_by_natural_order_or_by_name(tmp_path, member, label):
    found = task_of(tmp_path, member=member).split("test").targets(0, 10)["tas"]
    np.testing.assert_array_equal(found, TRUTH.tas.sel(member=label)[10:])


def test_members_under_a_cf_name_and_an_unknown_label(tmp_path):
    truth = TRUTH.rename(member="run")
    truth.run.attrs["standard_name"] = "realization"
    split = task_of(tmp_path, truth, "r10").split("test")
    assert list(split.member_scores()) == [0, 1]
    with pytest.raises(DataError, match="Unknown member 'r3'"):
        task_of(tmp_path / "other", truth, "r3").split("test")


@pytest.mark.parametrize("sea", [np.nan, 5.0, 1e20])
def test_a_mask_is_left_out_whatever_is_predicted_there(tmp_path, sea):
    task = task_of(tmp_path, TRUTH.where(LAND))
    result = score(task, (TRUTH.mean("member") + 1).where(LAND, sea))
    assert result.metrics["test/tas/rmse"] == pytest.approx(1)
    assert result.unscored["test/tas"] == pytest.approx(5 / 8)
    assert result.references and not result.warnings


def test_a_prediction_must_cover_the_land(tmp_path):
    result = score(task_of(tmp_path, TRUTH.where(LAND)), TRUTH.mean("member").where(TRUTH.lon < 50))
    assert "60 NaN values" in result.error


def one_cell(value):
    return TRUTH.where((TRUTH.time != 2030) | (TRUTH.lat != 15) | (TRUTH.lon != 0), value)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (one_cell(np.nan).where(LAND), r"3 NaN or infinite value\(s\), in 2030"),
        (TRUTH.where(LAND | (TRUTH.time == 2030)), "values in 2030 at cells that are NaN"),
        (TRUTH.where(TRUTH.time != 2030, 0), "blank for every member in 2030"),
        (TRUTH.where(TRUTH.time != 2030, 0).where(LAND), "blank for every member in 2030"),
        (one_cell(-99.9), r"3 fill value\(s\) \(-99.9\), in 2030"),
        (TRUTH.where(LAND, 9999), "declare them as `_FillValue`"),
        (TRUTH + 287, "absolute temperatures"),
    ],
)
def test_missing_or_absolute_truth_is_refused(tmp_path, truth, message):
    with pytest.raises(DataError, match=message):
        fingerprint_of(task_of(tmp_path, truth))


def test_a_blank_member_does_not_dilute_the_mean(tmp_path):
    truth = TRUTH.where((TRUTH.member != "r2") | (TRUTH.time < 2030), 0)
    found = task_of(tmp_path, truth).split("test").targets(5, 10)["tas"]
    np.testing.assert_allclose(found, TRUTH.tas.drop_sel(member="r2")[:, 15:].mean("member"))


def test_the_baseline_year_may_be_zero(tmp_path):
    task = task_of(tmp_path, TRUTH - TRUTH.isel(time=0, drop=True))
    assert not task.dataset("train").tas[0].isnull().any()


@pytest.mark.parametrize(
    ("truth", "doubt"),
    [(TRUTH + 14, "looks absolute"), (TRUTH.where(LAND, 0), "zero at 62% of its cells")],
)
def test_doubts_are_kept_with_the_cached_fingerprint(tmp_path, truth, doubt):
    task = task_of(tmp_path, truth)
    for _ in range(2):
        (warning,) = score(task, truth.mean("member")).warnings
        assert doubt in warning


def test_uneven_rows_weigh_by_their_area(tmp_path):
    lat = [-60, -22.5, -7.5, 7.5, 22.5, 60]
    edges = np.array([-90, -30, -15, 0, 15, 30, 90])
    truth = TRUTH.assign_coords(lat=lat)
    with_bounds = truth.assign(lat_bnds=(("lat", "nv"), np.c_[edges[:-1], edges[1:]]))
    task = task_of(tmp_path, with_bounds, top='scores = ["mae"]')
    result = score(task, truth.mean("member") + (abs(truth.lat) > 30))
    assert result.metrics["test/tas/rmse"] == pytest.approx(0.5**0.5)
    assert result.metrics["test/tas/mae"] == pytest.approx(0.5)
    assert result.data.fingerprint != fingerprint_of(task_of(tmp_path / "midpoints", truth))


def test_only_an_ensemble_task_hashes_the_other_members(tmp_path):
    other = TRUTH + (TRUTH.member == "r10")
    for top, differ in (("", False), ("ensemble_size = 4", True)):
        ours, theirs = (
            fingerprint_of(task_of(tmp_path / f"{differ}{index}", truth, 0, top))
            for index, truth in enumerate((TRUTH, other))
        )
        assert (ours != theirs) == differ


def test_an_ensemble_needs_every_member_throughout(tmp_path):
    short = TRUTH.where((TRUTH.member != "r2") | (TRUTH.time < 2033))
    with pytest.raises(DataError, match="lacks a member in 2033 to 2034"):
        fingerprint_of(task_of(tmp_path, short, top="ensemble_size = 4"))


def test_a_lost_tile_of_a_store(tmp_path):
    encoding = {"tas": {"chunks": (3, 5, 6, 4), "fill_value": 0.0}}
    task = task_of(tmp_path, zarr_format=3, encoding=encoding)
    (tmp_path / "outputs_b.zarr/tas/c/0/3/0/1").unlink()
    with pytest.raises(DataError, match="lacks 1 of its 8 chunks"):
        fingerprint_of(task)


def test_a_change_behind_a_linked_folder_is_seen(tmp_path):
    task = task_of(tmp_path / "data", zarr_format=2)
    array = task.data / "outputs_b.zarr" / "tas"
    array.symlink_to(array.rename(tmp_path / "elsewhere"))
    before = fingerprint_of(task)
    zarr.open_array(tmp_path / "elsewhere", mode="r+")[:, -1] = NOISE[:, 0]
    assert fingerprint_of(task) != before


def test_stamps_survive_a_link_that_leads_back_up(tmp_path):
    (tmp_path / "file").write_text("abc")
    (tmp_path / "loop").symlink_to(tmp_path)
    assert [stamp[:2] for stamp in file_stamps([tmp_path])] == [(str(tmp_path / "file"), 3)]
