"""Scoring from a notebook, and what a result shows there."""

import pickle
import runpy
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import emubench
from scoring_cases import made_up, write_model
from synthetic_maps import write_monthly


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    card = write_monthly(tmp_path_factory.mktemp("monthly"))
    return emubench.load_task(card, data=card.parent)


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    return write_model(tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="module")
def model(package):
    return runpy.run_path(package / "model.py")["Model"]()


@pytest.fixture(scope="module")
def official(task, package):
    return emubench.score(package, task=task, track=False)


def test_a_function_scores_as_its_package_but_never_ranks(task, model, official):
    result = emubench.score(model.predict, task=task)
    assert result.metrics == official.metrics and result.board == official.board
    assert (result.ranks, result.isolation, result.timing) == (False, "in process", None)
    assert emubench.ResultStore().get(result.run_id) == result


def test_a_function_gets_its_history_and_its_two_steps(task, model, official):
    result = emubench.score(
        lambda latest: model.predict(latest).values(),
        preprocess=lambda inputs: {name: values[2:] for name, values in inputs.items()},
        postprocess=lambda outputs, inputs: dict(zip(("tas", "pr"), outputs, strict=True)),
        history=2,
        task=task,
        track=False,
    )
    assert result.metrics == official.metrics


def test_predictions_score_as_the_model_that_made_them(task, model, official):
    arrays = model.predict(next(task.batches("test", batch_size=1000)).inputs)
    where = task.split("test").coordinates
    months = xr.date_range("2019-01", periods=72, freq="MS")
    labelled = xr.Dataset(
        {name: (("time", "lat", "lon"), values) for name, values in arrays.items()},
        {"time": months, "lat": where.lat, "lon": where.lon},
    )
    for predictions in (arrays, labelled.isel(lat=slice(None, None, -1)).transpose()):
        result = emubench.score(predictions, task=task, track=False)
        assert result.metrics == official.metrics and result.submission.predictions_only


def test_a_model_that_raises_gives_a_failed_result(task):
    result = emubench.score(lambda inputs: inputs["<ozone>"], task=task, track=False)
    assert result.status == "failed" and "KeyError" in result.error
    assert "&lt;ozone&gt;" in result._repr_html_() and "<ozone>" not in result._repr_html_()
    with pytest.raises(emubench.UsageError, match="no figures"):
        result.plot()


def test_wrong_calls_name_their_cause(task, package, model):
    for submission, arguments, cause in [
        (42, {"task": task}, "int is no model"),
        (model, {}, "Pass task="),
        (package, {"task": task, "preprocess": abs}, "for a model in memory"),
        (model, {"task": task, "scheduler": "tcp://127.0.0.1:1"}, "scored locally"),
        (model, {"task": "aerosol-optics-lw", "history": 3}, "not a time series"),
    ]:
        with pytest.raises(emubench.UsageError, match=cause):
            emubench.score(submission, track=False, **arguments)


def test_without_tracking_mlflow_is_never_loaded(task, fresh_home):
    code = """
import sys, emubench
model = lambda inputs: {"tas": inputs["rsdt"], "pr": inputs["BC"]}
assert emubench.score(model, task=sys.argv[1], data=sys.argv[2], track=False).score
assert "mlflow" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code, task.card_path, task.data], check=True)
    assert {path.name for path in fresh_home.iterdir()} == {"cache"}


def test_results_become_data_frames(task, model, official):
    validation = emubench.score(model, task=task, split="validation", track=False)
    table = validation.to_pandas()
    assert table.columns.tolist() == ["validation"] and table.index[0] == "score"
    assert table.loc["tas/rmse", "validation"] == validation.metrics["validation/tas/rmse"]
    frame = emubench.results_frame([official, validation, made_up(status="failed", metrics={})])
    expected = [official.score, validation.metrics["validation/score"], np.nan]
    np.testing.assert_array_equal(frame["primary_score"], expected)
    assert frame["ranks"].tolist() == [True, False, False]


def test_a_result_plots_its_maps_also_from_the_store_and_after_pickling(task, model):
    result = emubench.score(model, task=task)
    stored = emubench.ResultStore().get(result.run_id)
    truth = task.dataset("test").tas.isel(member=0).mean("sample")
    for each in (result, stored, *pickle.loads(pickle.dumps([result, stored]))):
        first = each.plot().axes[0]
        assert first.get_title() == "tas (K): true mean"
        np.testing.assert_allclose(first.collections[0].get_array(), truth, rtol=1e-5)


@pytest.mark.parametrize("board", ["aerosol-optics-sw", "climart-pristine-sw", "climatebench"])
def test_published_results_plot(board, request):
    folder = request.config.rootpath / "leaderboard" / "results" / board
    result, _ = emubench.read_export(sorted(folder.iterdir())[0])[0]
    titles = [axes.get_title() for axes in result.plot().axes]
    assert all(any(title.startswith(name) for title in titles) for name in result.task.units)
