import shutil

import numpy as np
import pytest
import xarray as xr

import emubench
from emubench.errors import DataError, MissingDataError, UsageError, WithheldTargetsError
from emubench.tasks.readers.climsim import published
from emubench.tasks.readers.climsim.stacking import write_climsim_stacking
from loopback_files import mirror
from own_data import scored, scores
from package_files import python_model, write_package
from synthetic_climsim import TARGETS, write_climsim

# From the authors' code, for each column's mean over the 20 training steps: MAE, RMSE and bias.
CHECK_VALUES = [
    (4.823387, 5.739526, 0.055738),
    (5.799163, 7.195354, -0.018177),
    (182.939411, 210.020827, 5.388860),
    (24.525227, 26.367452, -3.057809),
    (7.002462, 7.759951, 0.694029),
    (104.889722, 122.504733, 0.211466),
    (77.837838, 91.753347, 2.664216),
    (84.663046, 99.935930, 2.819425),
    (36.046277, 41.766272, -0.388603),
    (20.981954, 25.884336, -0.342247),
]


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    return emubench.load_task("climsim", data=write_climsim(tmp_path_factory.mktemp("climsim")))


@pytest.fixture
def copy(task, tmp_path):
    return emubench.load_task(task, data=shutil.copytree(task.data, tmp_path / "copy"))


def zeros(batch):
    return {name: np.zeros_like(values) for name, values in batch.targets.items()}


@pytest.mark.realdata
@pytest.mark.parametrize("batch_size", [1000, 3072])
def test_the_check_values_of_the_authors_code(real_data, batch_size):
    task = emubench.load_task("climsim", data=real_data / "climsim")
    train = task.split("train").targets(0, 7680)
    means = {name: v.reshape(20, 384, *v.shape[1:]).mean(axis=0) for name, v in train.items()}

    def predict(batch):
        return {name: v[np.arange(batch.start, batch.stop) % 384] for name, v in means.items()}

    expected = {"score": 54.95085}
    for name, values in zip(TARGETS, CHECK_VALUES, strict=True):
        expected |= dict(zip((f"{name}/{k}" for k in ("mae", "rmse", "bias")), values, strict=True))
    found = scores(task, predict, batch_size=batch_size)
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert task.kind == "custom"


def test_models_get_physical_units(task):
    stored = [np.load(task.data / f"val_{side}.npy").astype(float) for side in ("input", "target")]
    batch = task.split("validation").batch(380, 390)
    np.testing.assert_allclose(batch.inputs["state_t"], 250 + 100 * stored[0][380:390, :60])
    np.testing.assert_allclose(
        batch.inputs["pbuf_SOLIN"], 300 + 1400 * stored[0][380:390, 121], 1e-5
    )
    np.testing.assert_allclose(batch.targets["cam_out_PRECC"], stored[1][380:390, 123] / 1e6, 1e-6)


def test_heating_is_scored_in_watts_over_time_for_each_column_and_level(task):
    grid, data = xr.load_dataset(task.data / published.GRID), task.dataset("test")
    surface = data.state_ps.values.reshape(4, 384, 1).astype(float)
    thickness = np.diff(grid.P0.values * grid.hyai.values + grid.hybi.values * surface)
    area = (grid.area / grid.area.mean()).values[:, None]
    error = -data.ptend_t.values.reshape(4, 384, 60) * 1004.64 * thickness / 9.80616 * area
    metric, sums = scored(task, zeros, batch_size=500)
    found = metric.scores(sums)
    assert found["ptend_t/rmse"] == pytest.approx(np.sqrt((error**2).mean(axis=0)).mean())
    by_level = metric.details(sums)["ptend_t/level_mae"]
    np.testing.assert_allclose(by_level, np.abs(error).mean(axis=(0, 1)), rtol=1e-6)
    assert {spec.unit for spec in task.info.metrics} == {"W m-2"}


def test_a_model_in_the_stacked_form_needs_two_lines(task, tmp_path):
    steps = {step: f"climsim_stacking:{step}" for step in ("preprocess", "postprocess")}
    files = {"model.py": python_model("return np.c_[x / 2, x[:, :4] + 1]")}
    folder = write_package(tmp_path, files, task="climsim", **steps)
    write_climsim_stacking(folder, data=task.data)
    result = emubench.score(folder, task=task, track=False)
    assert result.error is None and result.score < 1e-5 * scores(task, zeros)["score"]
    (folder / "climsim_stacking.py").write_text("# mine")
    with pytest.raises(UsageError, match="would be lost"):
        write_climsim_stacking(folder, data=task.data)


def test_the_files_are_downloaded_checked_and_resumed(task, tmp_path, fresh_home, monkeypatch):
    with mirror(monkeypatch) as server:
        server.files |= {path.name: path.read_bytes() for path in task.data.iterdir()}
        whole = server.files["val_target.npy"]
        server.files["val_target.npy"] = whole[:-100]
        with pytest.raises(DataError, match=r"val_target\.npy.*truncated"):
            emubench.prepare_data("climsim", data=tmp_path / "new")
        server.files["val_target.npy"], server.faults = whole, [300_000]
        ready = emubench.prepare_data("climsim", data=tmp_path / "new")
    assert {path.name: path.read_bytes() for path in ready.data.glob("[!.]*")} == server.files
    assert len(server.requests) == 11 + 2


def test_only_arrays_of_the_published_length_are_published_data(task, monkeypatch):
    assert task.kind == "custom"
    monkeypatch.setattr(published, "ROWS", dict.fromkeys(published.ROWS, 4 * 384))
    assert task.kind == "published"


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("scoring_input.npy", lambda array: array[1:], "not whole steps"),
        ("scoring_target.npy", lambda array: array[384:], "rows of its inputs"),
        ("scoring_input.npy", lambda array: array[:, :100], r"not floats of \(rows, 124\)"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(copy, file, change, message):
    np.save(copy.data / file, change(np.load(copy.data / file)))
    with pytest.raises(DataError, match=message):
        copy.split("test")


def test_what_is_absent_is_named(copy):
    (copy.data / "scoring_target.npy").unlink()
    with pytest.raises(WithheldTargetsError, match=r"scoring_target\.npy"):
        copy.split("test").targets(0, 1)
    (copy.data / "input_max.nc").unlink()
    with pytest.raises(MissingDataError, match="data prepare climsim"):
        copy.split("test")
