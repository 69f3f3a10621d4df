"""Maps that come packed, in pieces, as tables, from memory, or with members."""

import gzip
import io
import lzma
import shutil
import tarfile
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import emubench
from emubench.scoring.predictions.file import is_prediction_file
from scoring_cases import WARMING, write_model
from synthetic_maps import monthly_dataset, write_monthly

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STORE = monthly_dataset().sel(ssp="ssp370", drop=True)[["tas", "pr"]].rename(y="lat", x="lon")
MEMBERS = STORE.isel(time=slice(48, None))
TRUTH = MEMBERS.isel(member_id=0, drop=True)
GIVEN = TRUTH.assign(tas=(TRUTH.tas + 1).assign_attrs(units="K"))


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    card = write_monthly(tmp_path_factory.mktemp("monthly"))
    return emubench.load_task(card, data=card.parent)


def variant(task, name, top="", bottom=""):
    card = task.data / f"{name}.toml"
    card.write_text(f'id = "{name}"\nextends = "task.toml"\n{top}\n{bottom}')
    return emubench.load_task(card, data=task.data)


def score(source, task, **options):
    return emubench.score(source, task=task, track=False, **options)


def assert_right(result, warnings=0):
    assert result.error is None
    errors = result.metrics["test/tas/rmse"], result.metrics["test/pr/rmse"]
    assert errors == pytest.approx((1, 0), abs=1e-4)
    assert len(result.warnings) == warnings, result.warnings


def one_file(folder):
    GIVEN.to_netcdf(folder / "p.nc")


def a_store(folder):
    GIVEN.to_zarr(folder / "p.zarr")
    (folder / "README.txt").write_text("Our entry")


def by_variable(folder):
    """As ClimateBench's notebooks write them: some arrays have no name but their file's."""
    GIVEN.tas.isel(lat=slice(None, None, -1)).to_netcdf(folder / "outputs_ssp370_predict_tas.nc")
    GIVEN.pr.rename(None).to_netcdf(folder / "outputs_ssp370_predict_pr.nc")
    (folder / "loss.csv").write_text("epoch,loss\n1,0.5\n")


def by_year(folder):
    for year, part in GIVEN.groupby("time.year"):
        part.to_netcdf(folder / f"{3000 - year}.nc")


def tidy(folder):
    GIVEN.to_dataframe().sample(frac=1, random_state=0).to_csv(folder / "p.csv")


@pytest.mark.parametrize(
    ("write", "packing"),
    [
        *((write, "zip") for write in (one_file, a_store, by_variable, tidy)),
        *((write, None) for write in (by_variable, by_year)),
        (by_variable, "gztar"),
    ],
)
def test_folders_and_archives(task, tmp_path, write, packing):
    source = tmp_path / "entry"
    source.mkdir()
    write(source)
    if packing:
        source = shutil.make_archive(source, packing, tmp_path, "entry")
    result = score(source, task)
    assert_right(result)
    assert result.submission.name == "entry"


@pytest.mark.parametrize(("ending", "library"), [("gz", gzip), ("xz", lzma)])
def test_a_compressed_file(task, tmp_path, ending, library):
    one_file(tmp_path)
    (tmp_path / f"p.nc.{ending}").write_bytes(library.compress((tmp_path / "p.nc").read_bytes()))
    assert_right(score(tmp_path / f"p.nc.{ending}", task))


def test_a_zipped_store_and_a_zipped_competition_csv(task, tmp_path):
    a_store(tmp_path)
    assert_right(score(shutil.make_archive(tmp_path / "p.zarr", "zip", tmp_path / "p.zarr"), task))
    model = write_model(tmp_path / "model")
    table = emubench.predict(model, task=task, out=tmp_path / "p.csv")
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.write(table, "submission.csv")
        archive.writestr("__MACOSX/._submission.csv", "x")
    assert score(tmp_path / "p.zip", task).metrics == score(table, task).metrics


def test_a_package_that_lacks_its_manifest_is_not_taken_for_predictions(tmp_path):
    np.savez(tmp_path / "weights.npz", w=[1])
    (tmp_path / "model.py").touch()
    assert not is_prediction_file(str(tmp_path))


def test_faulty_archives_are_named(task, tmp_path):
    with zipfile.ZipFile(tmp_path / "cut.zip", "w") as archive:
        archive.writestr("p.nc", b"\x89HDF")
    assert f"{tmp_path}/cut.zip/p.nc is truncated" in score(tmp_path / "cut.zip", task).error

    with tarfile.open(tmp_path / "out.tar", "w") as tar:
        tar.addfile(tarfile.TarInfo("../p.nc"), io.BytesIO())
    assert "leads out" in score(tmp_path / "out.tar", task).error

    (tmp_path / "big.nc.gz").write_bytes(gzip.compress(b"\x89HDF" + bytes(10**6)))
    small = emubench.RunOptions(limits=emubench.Limits(package_bytes=10**5))
    assert "--max-package" in score(tmp_path / "big.nc.gz", task, options=small).error

    (tmp_path / "two").mkdir()
    for name in ("first", "second"):
        GIVEN.to_netcdf(tmp_path / "two" / f"{name}.nc")
    assert "is in another file too" in score(tmp_path / "two", task).error


FLIPPED = GIVEN.isel(lat=slice(None, None, -1), time=slice(None, None, -1))


def with_cell_coordinates(data):
    lat, lon = (each.values for each in xr.broadcast(data.lat, data.lon))
    bare = data.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    return bare.assign_coords(nav_lat=(("j", "i"), lat), nav_lon=(("j", "i"), lon))


def marked(data, **attrs):
    return data.rename(lat="row").assign_coords(row=("row", data.lat.values, attrs))


@pytest.mark.parametrize(
    "value",
    [
        FLIPPED,
        {"tas": FLIPPED.tas, "pr": GIVEN.pr},
        {"test": FLIPPED, "validation": TRUTH},
        xr.DataTree.from_dict({"test": FLIPPED}),
        {name: FLIPPED[name].values for name in FLIPPED.variables},
        FLIPPED.to_dataframe(),
        GIVEN.assign_coords(time=pd.period_range("2019-01", periods=72, freq="M")),
        GIVEN.assign_coords(time=pd.date_range("2019", periods=72, freq="MS", tz="Asia/Tokyo")),
        with_cell_coordinates(FLIPPED),
        marked(FLIPPED, axis="Y"),
        marked(FLIPPED, _CoordinateAxisType="Lat"),
        FLIPPED.rename(lat="Breite", lon="Laenge", time="Zeit"),
        FLIPPED.assign_coords(lat=np.radians(FLIPPED.lat).assign_attrs(units="radians")),
    ],
)
def test_coordinates_outrank_position_in_memory(task, value):
    assert_right(score(value, task))


def test_bare_arrays_from_memory(task):
    assert_right(score({name: GIVEN[name].values for name in GIVEN}, task), warnings=1)
    numbered = FLIPPED.assign_coords(time=np.arange(72)[::-1]).rename(time="sample")
    assert_right(score(numbered, task), warnings=1)
    hidden = {"tas": np.ma.masked_greater(GIVEN.tas.values, 300), "pr": GIVEN.pr.values}
    assert "NaN" in score(hidden, task).error


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (GIVEN.tas, "lacks the variable 'pr'"),
        (GIVEN.rename(lat="a", lon="b").assign_coords(a=np.arange(8) * 2.5), "another grid"),
        (marked(GIVEN, units="km"), "no lat in degrees"),
        (GIVEN.assign(pr=GIVEN.pr.where(GIVEN.lat < 70, -99.9)), "looks like a code"),
        (GIVEN.where(GIVEN.time.dt.year < 2024, 0), "exactly 0 K"),
    ],
)
def test_faults_from_memory(task, value, message):
    assert message in score(value, task).error


def test_unwritten_and_lost_pieces_are_not_scored(task, tmp_path):
    with h5py.File(tmp_path / "p.h5", "w") as file:
        file["tas"] = GIVEN.tas.values
        file.create_dataset("pr", GIVEN.pr.shape, "f4", chunks=(12, 8, 12))[:60] = GIVEN.pr[:60]
    assert "the first at sample 60" in score(tmp_path / "p.h5", task).error

    encoding = {"pr": {"chunks": (12, 4, 12), "fill_value": 0.0}}
    GIVEN.to_zarr(tmp_path / "p.zarr", zarr_format=3, encoding=encoding)
    (tmp_path / "p.zarr/pr/c/2/1/0").unlink()
    assert "lacks 1 of its 12 chunks" in score(tmp_path / "p.zarr", task).error


def test_one_file_serves_two_splits_only_by_its_labels(task):
    public = '[splits.public]\nexperiments = ["ssp370"]\nyears = [2016, 2018]'
    whole = STORE.isel(member_id=0, drop=True)
    result = score(whole, variant(task, "live", bottom=public), live_split="public")
    assert (result.metrics["public/score"], result.score) == (0, 0)

    twin = '[splits.ood-twin]\nexperiments = ["ssp370"]\nyears = [2019, 2024]'
    assert "the same values" in score(whole, variant(task, "twin", bottom=twin)).error


@pytest.fixture(scope="module")
def ensemble(task):
    return variant(task, "three", 'ensemble_size = 3\nscores = ["mae"]')


def test_members_in_any_layout(ensemble, tmp_path):
    expected = score(MEMBERS, ensemble)
    assert expected.submission.members == 3
    # With the truth's own members, mean |x - y| = sum |y_j - y_k| / 9, and CRPS is half of it.
    tas = MEMBERS.tas.astype(float)
    pairs = abs(tas - tas.rename(member_id="other")).weighted(np.cos(np.radians(tas.lat))).mean()
    assert expected.metrics["test/tas/crps"] == pytest.approx(pairs.item() / 2, rel=1e-5)

    named = MEMBERS.rename(member_id="run").assign_coords(run=("run", ["r1", "r2", "r10"]))
    named.run.attrs["standard_name"] = "realization"
    for index in range(3):
        MEMBERS.isel(member_id=index).to_netcdf(tmp_path / f"{index}.nc")
    for value in (
        {"tas": named.tas.sortby("run").transpose(..., "run"), "pr": named.pr},
        {name: MEMBERS[name].values for name in MEMBERS},
        {name: MEMBERS[name].values.swapaxes(0, 1) for name in MEMBERS},
        MEMBERS.to_dataframe(),
        tmp_path,
    ):
        assert score(value, ensemble).metrics == expected.metrics


def test_one_member_or_the_tasks_number(ensemble):
    assert score(TRUTH, ensemble).submission.members == 1
    assert (
        "has 2 members, but the task takes 3"
        in score(MEMBERS.sel(member_id=[0, 1]), ensemble).error
    )


@pytest.mark.parametrize("ending", ["nc", "npz"])
def test_an_ensemble_is_written_as_it_scores(ensemble, tmp_path, ending):
    spread = 'tas = tas[:, None] + np.random.normal(size=(len(tas), 3, 1, 1))\n    return {"tas"'
    model = write_model(tmp_path / "model", WARMING.replace('return {"tas"', spread), ensemble.id)
    file = emubench.predict(model, task=ensemble, out=tmp_path / f"p.{ending}")
    result = score(file, ensemble)
    assert result.metrics == score(model, ensemble).metrics and not result.warnings
