import json
import shutil

import h5py
import numpy as np
import pytest

import emubench
import synthetic_climart
from emubench.physics import rrtmg
from emubench.tasks.readers.climart import layout, stand_in, weather
from rrtmg_check import require_rrtmg

YEARS, SIZE = (1990, 1991, 2008), 96


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    require_rrtmg()
    path = tmp_path_factory.mktemp("stand-in")
    stand_in.write(path, YEARS, SIZE)
    return path


@pytest.fixture
def copy(root, tmp_path):
    return shutil.copytree(root, tmp_path / "copy")


def read(root, folder, year):
    with h5py.File(root / folder / f"{year}.h5") as file:
        return {name: file[name][:] for name in file}


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_the_layout_is_the_published_one(root):
    outputs = dict.fromkeys(("rsdc", "rsuc", "rldc", "rluc"), (50,)) | {
        "hrsc": (49,),
        "hrlc": (49,),
    }
    inputs = {"globals": (82,), "levels": (50, 4), "layers": (49, 45)}
    folders = {"inputs": inputs, "outputs_pristine": outputs, "outputs_clear_sky": outputs}
    for folder, shapes in folders.items():
        with h5py.File(root / folder / "1990.h5") as file:
            found = {k: (v.shape, v.dtype, v.chunks) for k, v in file.items()}
        assert found == {k: ((SIZE, *shape), np.float32, None) for k, shape in shapes.items()}
    assert layout.kind(root) == "stand-in"


def test_the_published_faults_are_there(root):
    fill = np.float32(9.96921e36)
    assert (read(root, "outputs_pristine", 1991)["hrsc"] == fill).all()
    clear, pressure = read(root, "outputs_clear_sky", 1991), read(root, "inputs", 1991)["levels"]
    net = clear["rluc"].astype(float) - clear["rldc"]
    expected = 9.761357e-3 * np.diff(net) / np.diff(pressure[..., 2])
    np.testing.assert_allclose(clear["hrlc"], expected, rtol=1e-5)
    row = np.arange(SIZE) * 8192 // SIZE // 128
    np.testing.assert_allclose(read(root, "inputs", 1990)["globals"][:, 81], np.sin(row), atol=1e-6)
    assert np.load(root / "statistics.npz")["outputs_pristine_rsdc_spatial_mean"].shape == (49,)


def test_statistics_cover_the_training_years_alone(root):
    statistics, layers = np.load(root / "statistics.npz"), read(root, "inputs", 1990)["layers"]
    np.testing.assert_allclose(statistics["layers_std"][:7], layers[..., :7].std((0, 1), float))
    np.testing.assert_allclose(statistics["layers_spatial_mean"], layers.mean(0, float))
    assert (statistics["layers_max"][15:24] == layers[..., 15:24].max()).all()


def test_pinatubo_dims_the_clear_sky_only(root):
    def transmitted(sky, year):
        down = read(root, f"outputs_{sky}", year)["rsdc"]
        return down[:, 26].sum() / down[:, 0].sum()  # at the tropopause

    quiet, volcanic = (
        transmitted("pristine", y) - transmitted("clear_sky", y) for y in (1990, 1991)
    )
    assert abs(quiet) < 0.003 and volcanic > 0.01
    assert transmitted("pristine", 1991) == pytest.approx(transmitted("pristine", 1990), abs=0.005)


def test_the_future_is_warmer_and_the_past_has_less_co2():
    past, now, future = (
        weather.columns(year, np.arange(0, 8192, 16), np.random.default_rng(0))
        for year in (1850, 2010, 2098)
    )
    assert 3 < (future["globals"] - now["globals"])[:, 1].mean() < 7
    ppm = [columns["layers"][0, 0, 7] * 28.964 / 44.01 * 1e6 for columns in (past, now)]
    assert ppm == pytest.approx([284.3, 388.7], rel=0.005)


@pytest.mark.realdata
def test_inputs_have_the_published_magnitudes_and_units(real_data):
    published = np.load(real_data / "climart" / "statistics.npz")
    offsets = json.loads((real_data / "climart" / "META_INFO.json").read_text())["feature_by_var"]
    years = [
        weather.columns(year, np.arange(0, 8192, 13), np.random.default_rng(year))
        for year in stand_in.DEFAULT_YEARS
        if year in layout.TRAINING_YEARS
    ]
    arrays = {array: np.concatenate([year[array] for year in years]) for array in years[0]}
    for array, values in arrays.items():
        for name, place in offsets[array].items():
            ours = values[..., place["start"] : place["end"]].astype(float)
            low, high, mean, std = (
                published[f"{array}_{key}"][place["start"]] for key in ("min", "max", "mean", "std")
            )
            margin = 0.05 * (high - low)
            assert low - margin <= ours.min() and ours.max() <= high + margin, name
            assert abs(ours.mean() - mean) < 0.5 * std, name
            assert ours.mean() == pytest.approx(mean, rel=0.5) or name.endswith("_cord"), name
            # Dust storms and volcanoes make most of the published spread of aerosols.
            least = 0.1 if array == "layers" and place["start"] > 14 else 0.45
            assert least < ours.std() / std < 1.5, name
    profile, expected = arrays["levels"].mean(0, dtype=float), published["levels_spatial_mean"]
    np.testing.assert_allclose(profile[:, 2], expected[:, 2], rtol=0.08)
    np.testing.assert_allclose(profile[:, 1], expected[:, 1], atol=5)


@pytest.mark.realdata
def test_metadata_has_the_published_form(root, real_data):
    ours, theirs = (
        json.loads((folder / "META_INFO.json").read_text())
        for folder in (root, real_data / "climart")
    )
    for section in ("feature_by_var", "input_dims", "variables"):
        assert ours[section] == {key: theirs[section][key] for key in ours[section]}
    ours, theirs = np.load(root / "statistics.npz"), np.load(real_data / "climart/statistics.npz")
    shapes = {key: theirs[key].shape for key in theirs if "all_sky" not in key}
    assert {key: ours[key].shape for key in shapes} == shapes


def test_an_interruption_leaves_whole_years_and_resumes(root, tmp_path, monkeypatch):
    real = stand_in.piece

    def interrupted(year, size, start):
        if year == 1991:
            raise KeyboardInterrupt
        return real(year, size, start)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stand_in, "piece", interrupted)
        stand_in.write(tmp_path, YEARS, SIZE)
    assert {path.name for path in tmp_path.glob("*/*")} == {"1990.h5"}
    finished = (tmp_path / "inputs/1990.h5").stat().st_mtime_ns
    (tmp_path / "inputs/.1991.h5.0123abcd.partial").write_text("left by a kill")

    stand_in.write(tmp_path, YEARS)
    assert (tmp_path / "inputs/1990.h5").stat().st_mtime_ns == finished
    assert {path.name for path in tmp_path.glob("*/*")} == {f"{year}.h5" for year in YEARS}
    for folder in layout.FOLDERS:
        np.testing.assert_equal(read(tmp_path, folder, 1991), read(root, folder, 1991))


def test_processes_give_the_same_values_as_one(tmp_path, monkeypatch):
    require_rrtmg()
    monkeypatch.setattr(stand_in, "_COLUMNS_WORTH_A_POOL", 1)
    monkeypatch.setattr(stand_in.joblib, "cpu_count", lambda: 2)
    stand_in.write(tmp_path, [2008], 1030)
    for folder, arrays in stand_in.piece(2008, 1030, 1024).items():
        np.testing.assert_equal(
            {k: v[1024:] for k, v in read(tmp_path, folder, 2008).items()}, arrays
        )


@pytest.mark.parametrize("other", ["year", "damaged", "statistics"])
def test_other_data_is_never_overwritten_or_joined(tmp_path, other):
    if other == "statistics":
        np.savez(tmp_path / "statistics.npz", layers_mean=np.zeros(45))
    else:
        synthetic_climart.write(tmp_path, {2007: 4}, label=other == "damaged")
        if other == "damaged":
            (tmp_path / "inputs/2007.h5").write_text("half a download")
    before = contents(tmp_path)
    with pytest.raises(emubench.DataError, match="never overwrites"):
        stand_in.write(tmp_path, [2007, 2008], 4)
    assert contents(tmp_path) == before


def test_another_size_is_refused_for_old_years_and_taken_for_new_ones(copy):
    with pytest.raises(emubench.UsageError, match="already has 1990 with 96 columns"):
        stand_in.write(copy, [1990], 8)
    stand_in.write(copy, [1979], 8)
    assert len(read(copy, "inputs", 1979)["globals"]) == 8
    statistics = np.load(copy / "statistics.npz")
    assert statistics["layers_min"][7] < statistics["layers_max"][7]


def test_without_rrtmg_it_says_why_and_writes_nothing(tmp_path, monkeypatch, fresh_home):
    def unavailable():
        raise rrtmg.UnavailableError("No wheel for this machine.")

    monkeypatch.setattr(rrtmg, "require", unavailable)
    with pytest.raises(emubench.UsageError, match="No wheel for this machine"):
        emubench.prepare_data("climart-clear-lw", data=tmp_path / "new", stand_in=True)
    assert not (tmp_path / "new").exists()


def test_preparing_registers_it_for_all_four_tasks(root, fresh_home):
    emubench.prepare_data("climart-clear-lw", stand_in=True, years=[2005], size=5)
    task = emubench.load_task("climart-pristine-sw")
    assert (task.kind, task.split("validation").size) == ("stand-in", 5)
