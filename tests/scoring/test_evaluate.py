import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import scores
import xarray as xr

import emubench
from scoring_cases import WARMING, write_model
from synthetic_maps import monthly_dataset, write_annual, write_monthly


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    card = write_monthly(tmp_path_factory.mktemp("monthly"))
    return emubench.load_task(card, data=card.parent)


@pytest.fixture(scope="module")
def scored(task, tmp_path_factory):
    model = write_model(tmp_path_factory.mktemp("model"))
    return model, emubench.score(model, task=task)


def edited(task, folder, text):
    """The task under a card with more top-level keys."""
    (folder / "task.toml").write_text(text + "\n" + task.card_path.read_text())
    return emubench.load_task(folder / "task.toml", data=task.data)


def test_the_score_is_that_of_a_peer_library(scored):
    model, result = scored
    data = monthly_dataset().sel(ssp="ssp370", member_id=0, time=slice("2019", "2024"))
    inputs = {"CO2": data.CO2.values, "rsdt": data.rsdt.values, "month": data.time.dt.month.values}
    predicted = runpy.run_path(model / "model.py")["Model"]().predict(inputs)
    weights = np.cos(np.radians(data.y))
    for name in ("tas", "pr"):
        truth = data[name].astype(float)
        expected = scores.continuous.rmse(truth.copy(data=predicted[name]), truth, weights=weights)
        assert result.metrics[f"test/{name}/rmse"] == pytest.approx(float(expected), rel=1e-6)


def test_mlflow_holds_the_metrics_provenance_log_and_package(scored, tmp_path):
    model, result = scored
    client = emubench.ResultStore().client
    run = client.get_run(result.run_id)
    assert client.get_experiment(run.info.experiment_id).name == "tiny-monthly"
    assert run.data.metrics["test/score"] == result.score
    assert run.data.params["data_fingerprint"] == result.data.fingerprint
    folder = Path(client.download_artifacts(result.run_id, "", str(tmp_path)))
    assert "loading the small model" in (folder / "log.txt").read_text()
    packed = emubench.pack(model, out=tmp_path / "again.zip")
    assert (folder / "package.zip").read_bytes() == packed.read_bytes()


def test_a_result_has_timing_references_and_replicates(task, scored):
    result = scored[1]
    timing = result.timing
    assert (timing.batch_size, timing.passes) == (task.card.batch_size, 10)
    assert timing.samples_per_second == pytest.approx(timing.batch_size / timing.median_seconds)
    assert timing.load_seconds > 0 and timing.peak_memory_bytes > 2**20
    assert result.ranks and result.data.kind == "custom"
    assert len(result.replicates.values) == 6
    assert all("test/score" in reference.metrics for reference in result.references)
    assert len(result.references) == 2


def test_the_batch_size_changes_neither_score_nor_fingerprint(task, scored, tmp_path):
    model, result = scored
    again = emubench.score(model, task=edited(task, tmp_path, "batch_size = 7"))
    assert again.metrics == pytest.approx(result.metrics, rel=1e-9)
    assert again.board == result.board


def test_the_model_gets_no_target_and_never_the_same_sample_twice_while_timed(task, tmp_path):
    guard = """
    assert sorted(inputs) == ["BC", "CH4", "CO2", "SO2", "month", "rsdt", "year"]
    if len(self.seen) < 12 * len(inputs["SO2"]):
        fresh = [row.tobytes() for row in inputs["SO2"]]
        assert not set(fresh) & set(self.seen)
        self.seen += fresh
    """
    result = emubench.score(write_model(tmp_path, guard + WARMING), task=task)
    assert result.error is None


@pytest.mark.parametrize("history", [3, "all"])
def test_history_leads_the_batch(task, scored, tmp_path, history):
    trim = "" if history == "all" else "\n    inputs = {k: v[3:] for k, v in inputs.items()}"
    start = (2015, 1) if history == "all" else "(inputs['year'][3] - 1, 10)"
    body = f"\n    assert (inputs['year'][0], inputs['month'][0]) == {start}{trim}{WARMING}"
    result = emubench.score(write_model(tmp_path, body, history=history), task=task)
    assert result.metrics == scored[1].metrics


def test_a_failure_is_tracked_without_metrics(task, tmp_path):
    result = emubench.score(write_model(tmp_path, "return 1 / 0"), task=task)
    assert (result.status, result.metrics, result.ranks) == ("failed", {}, False)
    assert "ZeroDivisionError" in result.error and "model.py" in result.error
    assert result.code == "exception"
    store = emubench.ResultStore()
    assert store.client.get_run(result.run_id).info.status == "FAILED"
    assert store.get(result.run_id) == result


def test_a_broken_manifest_is_tracked_if_the_task_is_known(task, tmp_path):
    (tmp_path / "submission.toml").write_text("name = ")
    result = emubench.score(tmp_path, task=task)
    assert "not valid TOML" in result.error and result.code == "package"
    with pytest.raises(emubench.SubmissionError, match="not valid TOML"):
        emubench.score(tmp_path)


def test_a_manifest_cannot_choose_its_own_card(task, tmp_path):
    with pytest.raises(emubench.UsageError, match="Pass it with --task"):
        emubench.score(write_model(tmp_path, task=task.card_path), data=task.data)


def test_one_split_alone_is_not_official(task, scored):
    result = emubench.score(scored[0], task=task, split="test", name="renamed")
    assert result.metrics == scored[1].metrics
    assert not result.ranks and result.submission.name == "renamed"


def test_a_model_in_the_wrong_unit_gets_its_bad_score_and_a_hint(task, tmp_path):
    body = WARMING.replace('"tas": tas,', '"tas": tas - 273.15,')
    result = emubench.score(write_model(tmp_path, body), task=task)
    assert result.metrics["test/tas/rmse"] > 250
    assert any("Add 273.15" in warning for warning in result.warnings)


def test_hidden_targets_keep_maps_out_of_the_store(task, scored, tmp_path):
    store = emubench.ResultStore()
    assert store.details(scored[1])["test"]["tas/truth"].shape == (8, 12)
    hidden = emubench.score(scored[0], task=edited(task, tmp_path, "hidden_targets = true"))
    artifacts = {file.path for file in store.client.list_artifacts(hidden.run_id)}
    assert artifacts == {"result.json", "log.txt", "package.zip"}


def test_an_edited_card_starts_a_new_board(task, scored, tmp_path):
    result = emubench.score(scored[0], task=edited(task, tmp_path, 'weights = {"tas/rmse" = 1}'))
    assert result.score > scored[1].score and result.board != scored[1].board


def test_ood_splits_are_scored_or_reported_as_not_run(tmp_path):
    card = write_annual(tmp_path / "data")
    rule = '\n[splits.ood-{0}]\nexperiments = ["{0}"]\nyears = [2040, 2049]\n'
    card.write_text(card.read_text() + rule.format("ssp245") + rule.format("ssp119"))
    body = 'return {"tas": 0 * inputs["SO2"] + 1, "pr": 0 * inputs["SO2"] + 0.1}'
    model = write_model(tmp_path / "model", body, task="tiny-annual")
    result = emubench.score(model, task=card, data=card.parent)
    assert (result.splits, result.not_run) == (["test", "ood-ssp245"], ["ood-ssp119"])
    for ending in ("nc", "zarr", "npz"):
        file = emubench.predict(model, task=card, data=card.parent, out=tmp_path / f"p.{ending}")
        assert emubench.score(file, task=card, data=card.parent).metrics == result.metrics

    xr.load_dataset(tmp_path / "p.nc").to_netcdf(tmp_path / "top.nc")
    partial = emubench.score(tmp_path / "top.nc", task=card, data=card.parent)
    assert "no group named 'ood-ssp245'" in partial.error


def test_the_fingerprint_follows_the_values_and_not_the_chunks(task, scored, tmp_path):
    def board_of(dataset):
        shutil.rmtree(tmp_path / "store.zarr", ignore_errors=True)
        dataset.chunk(time=17).to_zarr(tmp_path / "store.zarr", zarr_format=2)
        return emubench.score(scored[0], task=task, data=tmp_path).board

    data = monthly_dataset()
    assert board_of(data) == scored[1].board
    data["tas"][2, -1, 0, 3, 3] += 0.5
    assert board_of(data) != scored[1].board
    data["SO2"][2, -1, 3, 3] = np.nan
    with pytest.raises(emubench.DataError, match=r"'SO2'.*1 NaN"):
        board_of(data)


def test_importance_is_zero_for_unused_inputs(task, tmp_path):
    body = """
    tas = 255 + 45 * (inputs["rsdt"] - 200) / 200
    return {"tas": tas, "pr": np.ones_like(tas)}
    """
    model = write_model(tmp_path / "model", body.replace("45 *", "10 *").replace("255", "275"))
    found = emubench.explain(model, task=task, repeats=2)
    assert (
        found.baseline
        == emubench.score(model, task=task, split="validation").metrics["validation/score"]
    )
    assert {each.input for each in found.inputs if each.mean != 0} == {"rsdt"}
    assert found.inputs[0].input == "rsdt" and found.inputs[0].mean > 0
    assert found.plot(tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
