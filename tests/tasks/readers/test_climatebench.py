import hashlib
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import emubench
from emubench.arrays import Batch
from emubench.errors import DataError, MissingDataError, UsageError, WithheldTargetsError
from emubench.tasks.reader import PrepareOptions
from emubench.tasks.readers.climatebench import checksums, stand_in
from emubench.tasks.readers.climatebench.reader import ClimateBenchReader
from loopback_files import mirror, tar_of
from synthetic_maps import ANNUAL_CARD, annual_datasets

FILES = annual_datasets(grid=(7, 12))
INPUTS, OUTPUTS = FILES["inputs_ssp370.nc"], FILES["outputs_ssp370.nc"]
DTR = "diurnal_temperature_range"
CARD = ANNUAL_CARD.format(rows=7, columns=12, targets=["tas", "dtr", "pr"])


@pytest.fixture(autouse=True)
def server(monkeypatch):
    with mirror(monkeypatch) as server:
        yield server


def task_of(folder, outputs=OUTPUTS, inputs=INPUTS, card=CARD, also=()):
    files = {"inputs_ssp370.nc": inputs, "outputs_ssp370.nc": outputs}
    for name, dataset in (files | {name: FILES[name] for name in also}).items():
        if dataset is not None:
            dataset.to_netcdf(folder / name)
    (folder / "task.toml").write_text(card)
    return emubench.load_task(folder / "task.toml", data=folder)


def write_hdf5(dataset, path):
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        for name, array in dataset.variables.items():
            file[name] = array.values.astype(array.dtype.newbyteorder(">"))
            file[name].attrs.update(array.attrs)


def write_packed(dataset, path):
    encoding = {
        name: {"dtype": "i4", "scale_factor": float(abs(array).max()) / 2e9, "_FillValue": -(2**31)}
        for name, array in dataset.items()
    }
    dataset.astype(float).to_netcdf(path, encoding=encoding)


WRITERS = {
    "netcdf4": lambda d, path: d.to_netcdf(path),
    "netcdf3": lambda d, path: d.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "zarr2": lambda d, path: d.to_zarr(path.with_suffix(".zarr"), zarr_format=2),
    "zarr3": lambda d, path: d.to_zarr(path.with_suffix(".zarr"), consolidated=False),
    "hdf5": write_hdf5,
    "packed": write_packed,
}
CHANGES = {
    "descending": lambda d: d.isel(lat=slice(None, None, -1)),
    "from -180": lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180).sortby("lon"),
    "rounded": lambda d: d.assign_coords(lat=d.lat.round(2).astype("f4")),
    "dates": lambda d: d.assign_coords(
        time=("time", (d.time.values - 2000) * 365 + 182, {"units": "days since 2000-1-1"})
    ),
    "shuffled": lambda d: d.isel(time=np.random.default_rng(0).permutation(35), member=[1, 2, 0]),
    "units": lambda d: d.assign(
        tas=d.tas.assign_attrs(units="degC"), pr=(d.pr * 86400).assign_attrs(units="mm d-1")
    ),
    "length one": lambda d: d.expand_dims(height=[2.0]),
    "transposed": lambda d: d.transpose("lon", "time", ..., "lat"),
    "renamed": lambda d: d.rename({"lat": "Y", "lon": "LONGITUDE", "tas": "TAS", DTR: "dtr"}),
}


@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=5)
@given(left_out=st.sets(st.sampled_from(list(CHANGES))))
def test_any_mix_of_forms_reads_as_the_clean_file(tmp_path_factory, writer, left_out):
    folder, outputs = tmp_path_factory.mktemp("forms"), OUTPUTS
    for name, change in CHANGES.items():
        outputs = outputs if name in left_out else change(outputs)
    WRITERS[writer](outputs, folder / "outputs_ssp370.nc")
    found = task_of(folder, outputs=None).split("test").targets(0, 20)
    expected = OUTPUTS.sel(time=slice(2030, None)).astype(float).mean("member")
    for name, scale in (("tas", 1), (DTR, 1), ("pr", 86400)):
        np.testing.assert_allclose(found[name], expected[name] * scale, rtol=1e-6)


def test_members_of_unequal_length_are_averaged_where_present(tmp_path):
    short = OUTPUTS.where((OUTPUTS.member != 2) | (OUTPUTS.time < 2040))
    split = task_of(tmp_path, short).split("test")
    expected = short.tas.sel(time=slice(2030, None)).astype(float).mean("member")
    np.testing.assert_allclose(split.targets(0, 20)["tas"], expected, rtol=1e-12)
    assert "over 2 members" in split.references()[0].description


def test_the_reference_is_one_member_against_the_rest(tmp_path):
    (reference,) = task_of(tmp_path).split("test").references()
    tas = OUTPUTS.tas.sel(time=slice(2030, None)).astype(float)
    errors = tas - (tas.sum("member") - tas) / 2
    rmse = np.sqrt((errors**2).weighted(np.cos(np.radians(tas.lat))).mean(["lat", "lon"]))
    assert reference.metrics["tas/rmse"] == pytest.approx(rmse.mean().item())
    assert "not a lower bound" in reference.description


def spoiled(value):
    outputs = OUTPUTS.copy(deep=True)
    outputs.pr[1, 20, 3, 3] = value
    return outputs


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (OUTPUTS.sel(time=slice(2047)), "lacks 2048 to 2049"),
        (OUTPUTS.where(OUTPUTS.time != 2035), "for every member in 2035"),
        (OUTPUTS.drop_vars("pr"), "lacks the variable 'pr'"),
        (OUTPUTS.assign(pr=OUTPUTS.pr * 86400), "look like mm/day"),
        (OUTPUTS.assign(pr=OUTPUTS.pr * 0), "is all zero"),
        (spoiled(np.nan), r"1 NaN or infinite value\(s\), in 2035"),
        (spoiled(-999), r"1 fill value\(s\) \(-999\), in 2035"),
        (None, "is missing"),
    ],
)
def test_faulty_outputs_are_named(tmp_path, outputs, message):
    with pytest.raises(DataError, match=f"outputs_ssp370.nc.*{message}"):
        task_of(tmp_path, outputs).split("test").targets(0, 20)


def test_faulty_inputs_are_named(tmp_path):
    inputs = INPUTS.assign(CH4=INPUTS.CH4.where(INPUTS.time != 2040))
    with pytest.raises(DataError, match=r"inputs_ssp370.nc: 'CH4'.*NaN.*2040"):
        task_of(tmp_path, inputs=inputs).dataset("test")


def test_a_series_cannot_stand_for_a_map_unless_it_is_zero(tmp_path):
    with pytest.raises(DataError, match="Only zeros"):
        task_of(tmp_path, inputs=INPUTS.assign(BC=INPUTS.CH4)).split("test").inputs(0, 1)


def test_history_runs_through_historical_and_then_repeats(tmp_path):
    split = task_of(tmp_path, also=["inputs_historical.nc"]).split("test")
    inputs = split.inputs(0, 2, history=47)
    assert inputs["year"].tolist() == [1985, 1985, *range(1985, 2032)]
    maps = np.concatenate([FILES["inputs_historical.nc"].SO2[[0, 0, *range(30)]], INPUTS.SO2[:17]])
    np.testing.assert_array_equal(inputs["SO2"], np.float32(maps))
    assert split.inputs(0, 2, "all")["year"].tolist() == list(range(1985, 2032))


def test_history_is_never_shortened_by_a_lost_file(tmp_path):
    with pytest.raises(MissingDataError, match=r"inputs_historical\.nc"):
        task_of(tmp_path).split("test").inputs(0, 1, history=20)


def test_participants_can_predict_without_the_hidden_outputs(tmp_path):
    card = f"hidden_targets = true\n{CARD}"
    given = ["inputs_ssp585.nc", "outputs_ssp585.nc"]
    split = task_of(tmp_path, None, card=card, also=given).split("test")
    assert split.inputs(0, 20)["year"][-1] == 2049
    np.testing.assert_array_equal(split.coordinates.lat, OUTPUTS.lat)
    with pytest.raises(WithheldTargetsError, match="emubench predict"):
        split.targets(0, 20)


def test_an_organisers_own_target_and_weights(tmp_path):
    card = CARD.replace("'dtr', 'pr'", "'psl'")
    card += '[options.extra_targets]\npsl = "Pa"\n[weights]\ntas = 0\n"psl/nrmse_global" = 2\n'
    outputs = OUTPUTS.assign(psl=OUTPUTS.tas.assign_attrs(units="hPa"))
    found = task_of(tmp_path, outputs, card=card).split("test").references()[0].metrics
    assert found["psl/rmse"] == pytest.approx(100 * found["tas/rmse"])
    assert found["score"] == pytest.approx(
        found["tas/nrmse_spatial"] + 2 * found["tas/nrmse_global"]
    )


def prepared(folder, **options):
    task = emubench.load_task("climatebench", data=folder)
    task.reader.prepare(folder, PrepareOptions(**options))
    return task


@pytest.fixture(scope="module")
def synthetic(tmp_path_factory):
    return prepared(tmp_path_factory.mktemp("stand-in"), stand_in=True, size=6)


def test_the_stand_in_has_the_published_quirks(synthetic):
    def stored(name):
        return xr.load_dataset(synthetic.data / f"{name}.nc")

    outputs = stored("outputs_ssp370")
    assert outputs.pr90.dims == ("member", "time", "lat", "lon")
    assert (outputs.pr90.dtype, outputs.pr.dtype, outputs.time.dtype) == ("f8", "f4", "i8")
    assert outputs["quantile"] == 0.9 and not outputs.pr.attrs and abs(outputs.pr).max() < 1e-3
    assert outputs.lat[[0, -1]].values.tolist() == [-90, 90]
    assert outputs.tas.isnull().any() and outputs.tas.notnull().any("member").all()
    assert stored("inputs_ssp370").SO2.dims == ("time", "latitude", "longitude")
    assert stored("inputs_1pctCO2").SO2.dims == ("time",)
    assert stored("outputs_hist-GHG").time[-1] > stored("inputs_hist-GHG").time[-1]
    assert not (synthetic.data / "inputs_piControl.nc").exists()


def test_the_stand_in_has_the_published_members_years_and_types(synthetic):
    files = {path.stem: xr.load_dataset(path) for path in synthetic.data.glob("*.nc")}
    threes = {"historical", "hist-GHG", "hist-aer", "ssp245", "ssp370", "ssp370-lowNTCF"}
    for name, dataset in files.items():
        kind, _, experiment = name.partition("_")
        assert not any(variable.attrs for variable in dataset.variables.values())
        if kind == "outputs":
            assert dataset.sizes["member"] == (3 if experiment in threes else 1)
        else:
            wanted = "f4" if experiment in ("1pctCO2", "abrupt-4xCO2") else "f8"
            assert all(variable.dtype == wanted for variable in dataset.values())
    for name in ("inputs_1pctCO2", "outputs_1pctCO2"):
        assert files[name].time.values.tolist() == list(range(1, 151))
    assert files["inputs_abrupt-4xCO2"].time.values.tolist() == list(range(1, 501))
    assert files["outputs_abrupt-4xCO2"].sizes["time"] == 487
    assert files["outputs_ssp370-lowNTCF"].time[[0, -1]].values.tolist() == [2015, 2054]


def test_the_years_that_abrupt_4xco2_lacks_are_left_out(synthetic, tmp_path):
    card = tmp_path / "gaps.toml"
    card.write_text(
        'id = "gaps"\nextends = "climatebench"\n[splits.train]\nexperiments = ["abrupt-4xCO2"]'
    )
    task = emubench.load_task(card, data=synthetic.data)
    stored = xr.load_dataset(synthetic.data / "outputs_abrupt-4xCO2.nc").tas[0]
    parts = [task.dataset(name) for name in ("train", "validation")]
    assert sorted(np.concatenate([part.year for part in parts])) == stored.time.values.tolist()
    np.testing.assert_array_equal(parts[0].tas[:, 0], stored.sel(time=parts[0].year.values))
    # The years without outputs still have forcings, which are the history of later ones.
    after = parts[0].year.values.tolist().index(162)
    assert task.split("train").inputs(after, after + 1, 3)["year"].tolist() == [159, 160, 161, 162]

    card.write_text(
        'id = "gaps"\nextends = "climatebench"\n'
        '[splits.test]\nexperiments = ["abrupt-4xCO2"]\nyears = [141, 170]'
    )
    with pytest.raises(DataError, match="lacks 151 to 160"):
        emubench.load_task(card, data=synthetic.data).split("test")


@pytest.mark.parametrize("give_size", [False, True])
def test_a_stand_in_of_the_first_release_is_kept_and_completed(tmp_path, give_size):
    shutil.unpack_archive(Path(__file__).parents[2] / "stored/v1-home/class.zip", tmp_path)
    folder = tmp_path / "home/data/climatebench-stand-in"
    before = {path.name: xr.load_dataset(path) for path in folder.iterdir()}
    for name in ("outputs_hist-aer.nc", "inputs_abrupt-4xCO2.nc"):
        (folder / name).unlink()
    untouched = (folder / "outputs_ssp245.nc").stat().st_mtime_ns
    size = before["outputs_ssp245.nc"].sizes["lat"] if give_size else None
    prepared(folder, stand_in=True, size=size)
    assert (folder / "outputs_ssp245.nc").stat().st_mtime_ns == untouched
    for name, then in before.items():
        now = xr.load_dataset(folder / name)
        assert now.attrs == then.attrs
        xr.testing.assert_allclose(now, then, rtol=1e-6, atol=1e-13)


def test_both_recipes_give_the_same_test_split():
    for experiment in ("historical", "ssp245"):
        old, new = (stand_in.generate(experiment, 4, version) for version in (1, 2))
        assert all(old[kind].equals(new[kind]) for kind in ("inputs", "outputs"))


def test_the_stand_in_lags_its_forcing_and_members_differ():
    tas = stand_in.generate("abrupt-4xCO2", 12)["outputs"].tas.mean(["member", "lat", "lon"])
    assert tas[0] < tas[10:20].mean() / 2 and tas[10:20].mean() < tas[-10:].mean() - 0.5
    members = stand_in.generate("ssp245", 12)["outputs"].tas
    assert 0.2 < members.std("member").mean() < 1


def test_the_splits_of_the_built_in_task(synthetic):
    train, validation = (synthetic.split(name).coordinates for name in ("train", "validation"))
    assert set(validation.year % 10) == {0, 1} and set(train.year % 10) == set(range(2, 10))
    assert train.year.size + validation.year.size == 3 * 165 + 3 * 86
    assert (synthetic.split("test").size, synthetic.split("late-century").size) == (21, 51)


def test_further_experiments_on_request(synthetic, tmp_path):
    (tmp_path / "more.toml").write_text(
        'id = "more"\nextends = "climatebench"\n'
        '[splits.train]\nexperiments = ["1pctCO2", "ssp370-lowNTCF"]'
    )
    data = emubench.load_task(tmp_path / "more.toml", data=synthetic.data).dataset("train")
    assert data.sizes == {"sample": 120 + 32, "member": 3, "lat": 6, "lon": 9}
    assert not data.SO2[:120].any() and data.tas[:120, 1:].isnull().all()


def test_only_the_published_shape_is_published(synthetic, tmp_path, monkeypatch):
    task = emubench.load_task("climatebench", data=tmp_path)
    for name in ("inputs_ssp245.nc", "outputs_ssp245.nc"):
        shutil.copy(synthetic.data / name, tmp_path)
    assert task.kind == "stand-in"
    for path in tmp_path.iterdir():
        xr.load_dataset(path).drop_attrs().to_netcdf(path)
    assert task.kind == "custom"
    monkeypatch.setattr(ClimateBenchReader, "published_grid", (6, 9))
    assert task.kind == "published"
    xr.load_dataset(path).isel(time=slice(1, None)).to_netcdf(path)
    assert task.kind == "custom"


def test_a_stand_in_replaces_only_a_stand_in(synthetic, tmp_path, server):
    folder = shutil.copytree(synthetic.data, tmp_path / "copy")
    (folder / "outputs_ssp245.nc").unlink()
    with pytest.raises(MissingDataError, match="not a published"):
        prepared(folder)
    assert prepared(folder, stand_in=True).split("test").shapes["tas"] == (6, 9)
    assert prepared(folder, stand_in=True, size=4).split("train").shapes["tas"] == (4, 6)
    task_of(tmp_path)
    with pytest.raises(DataError, match="not part of a stand-in"):
        prepared(tmp_path, stand_in=True)
    with pytest.raises(UsageError, match="--stand-in"):
        prepared(tmp_path, size=4)
    assert not server.requests


@pytest.fixture(scope="module")
def archives(synthetic):
    files = {path.name: path.read_bytes() for path in synthetic.data.iterdir()}
    test = {name: files.pop(name) for name in ("inputs_ssp245.nc", "outputs_ssp245.nc")}
    return {"train_val.tar.gz": tar_of(files), "test.tar.gz": tar_of(test)}


def test_prepare_downloads_what_was_not_put_there_by_hand(server, archives, tmp_path, fresh_home):
    with pytest.raises(DataError, match=f"by hand(.|\n)*{tmp_path / 'train_val.tar.gz'}"):
        prepared(tmp_path)
    (tmp_path / "train_val.tar.gz").write_bytes(archives["train_val.tar.gz"])
    server.files, server.requests = archives, []
    emubench.prepare_data("climatebench", data=tmp_path)
    assert server.requests == [("/test.tar.gz", None)]
    assert emubench.load_task("climatebench").split("test").size == 21


def test_archives_with_other_checksums_are_used_with_a_warning(server, archives, tmp_path, capsys):
    server.files = archives
    task = prepared(tmp_path / "data")
    assert "does not match the known checksum" in capsys.readouterr().err
    for name in archives:
        (task.data / name).unlink()
    copy = shutil.copytree(task.data, tmp_path / "copy", copy_function=shutil.copyfile)
    truth = task.split("test").targets(0, 21)
    np.savez(tmp_path / "truth.npz", **truth)
    result = emubench.score(tmp_path / "truth.npz", task="climatebench", data=copy, track=False)
    assert result.data.checksums == "mismatched"
    assert any("checksums" in warning for warning in result.warnings)


def test_a_match_holds_only_for_the_files_as_unpacked(server, archives, tmp_path, monkeypatch):
    known = {name: hashlib.md5(content).hexdigest() for name, content in archives.items()}
    monkeypatch.setattr(checksums, "KNOWN", known)
    server.files = archives
    task = prepared(tmp_path)
    assert task.reader.checksums(tmp_path) == "matched"
    with h5py.File(tmp_path / "outputs_ssp245.nc", "r+") as file:
        file["tas"][0, 0, 0, 0] += 1
    assert task.reader.checksums(tmp_path) == "unknown"
    (tmp_path / "outputs_ssp245.nc").unlink()
    monkeypatch.setattr(ClimateBenchReader, "_is_published", lambda reader, file: True)
    assert prepared(tmp_path).reader.checksums(tmp_path) == "matched"
    (tmp_path / checksums.RECORD).write_text('{"format_version": 1, "files": []}')
    assert task.reader.checksums(tmp_path) == "unknown"


def test_an_archive_with_the_wrong_content_is_not_unpacked(server, archives, tmp_path):
    server.files = archives | {"test.tar.gz": tar_of({"outputs_ssp245.nc": b"<html>"})}
    with pytest.raises(DataError, match=r"outputs_ssp245\.nc in .*test\.tar\.gz is an HTML"):
        prepared(tmp_path)
    assert not list(tmp_path.glob("*ssp245*"))


def test_an_organisers_card_never_downloads(server, tmp_path):
    task = task_of(tmp_path)
    with pytest.raises(MissingDataError, match=r"lacks inputs_historical\.nc"):
        task.reader.prepare(tmp_path, PrepareOptions())
    assert not server.requests


@pytest.mark.realdata
def test_check_values(real_data):
    folder = real_data / "cmip6-annual"
    task = emubench.load_task(folder / "task.toml", data=folder)
    other = xr.load_dataset(folder / "outputs_ssp585.nc").sel(time=slice(2080, 2099)).mean("member")
    split = task.split("test")
    metric = split.metric()
    sums = metric.empty()
    predictions = {"tas": other.tas.values, "pr": other.pr.values * 86400}
    metric.add(sums, Batch(0, 20, {}, split.targets(0, 20)), predictions)
    found = metric.scores(sums)
    for name, expected in (
        ("tas", [0.527110, 0.478637, 2.920296]),
        ("pr", [2.375706, 0.746969, 6.110554]),
    ):
        values = [found[f"{name}/nrmse_{part}"] for part in ("spatial", "global", "total")]
        assert values == pytest.approx(expected, abs=1e-5)
    assert (task.kind, task.split("validation").size) == ("custom", 32)
