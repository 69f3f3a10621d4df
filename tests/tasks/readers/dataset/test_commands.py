"""A `dataset` task in every command, and the drafting of its card."""

import pickle
import re
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import emubench
from emubench.cli import build_app
from emubench.errors import MissingDataError, UsageError
from emubench.tasks.readers.dataset.describe import describe_data
from own_data import YEARS, column_task, columns, land_maps, map_task, scores, table, table_task
from package_files import python_model, write_package

MODELS = {
    map_task: "{'tas': 280 + x['gmt'][:, None, None] * np.arange(20).reshape(5, 4) / 10}",
    column_task: "{'heating': 1e-6 * (x['state'] - 249)}",
    table_task: "{'flow': x['rain'] / 3}",
}


def package(folder, make):
    files = {"model.py": python_model(f"return {MODELS[make]}")}
    return write_package(folder / "model", files, task="own")


def expected(task, make):
    return scores(task, lambda batch: eval(MODELS[make], {"np": np, "x": batch.inputs}))["score"]


@pytest.mark.parametrize(
    ("make", "out"), [(map_task, "p.nc"), (column_task, "p.nc"), (table_task, "p.csv")]
)
def test_a_model_and_its_shuffled_predictions_get_one_score(tmp_path, make, out):
    task, model, out = make(tmp_path), package(tmp_path, make), tmp_path / out
    result = emubench.score(model, task=task, track=False)
    assert result.score == pytest.approx(expected(task, make)), result.error
    assert result.replicates is not None and result.warnings == []
    emubench.predict(model, task=task, out=out)
    if make is table_task:
        pd.read_csv(out)[::-1].to_csv(out, index=False)
    else:
        xr.load_dataset(out).sortby(["time", "lat"], ascending=False).to_netcdf(out)
    from_file = emubench.score(out, task=task, track=False)
    assert from_file.score == pytest.approx(result.score), from_file.error


def test_a_prediction_may_be_nan_only_where_the_truth_is(tmp_path):
    task, prediction = map_task(tmp_path), land_maps()[["tas"]] + 0.5
    prediction.to_netcdf(tmp_path / "p.nc")
    result = emubench.score(tmp_path / "p.nc", task=task, track=False)
    assert result.metrics["test/tas/mae"] == pytest.approx(0.5)
    assert result.unscored == pytest.approx({"test/tas": 0.1})
    prediction.where(prediction.lat < 60).to_netcdf(tmp_path / "p.nc")
    assert "NaN" in emubench.score(tmp_path / "p.nc", task=task, track=False).error


def test_explain_finds_the_input_that_a_model_uses(tmp_path):
    task = column_task(tmp_path, where={"validation": YEARS["train"], "test": YEARS["test"]})
    used, unused = emubench.explain(package(tmp_path, column_task), task=task, repeats=1).inputs
    assert (used.input, unused.input, unused.mean) == ("state", "sun", 0) and used.mean > 0.5


def test_a_cluster_gives_the_same_score(tmp_path):
    from dask_cluster import running_cluster

    task = column_task(tmp_path, top={"batch_size": 4})
    with running_cluster(tmp_path, workers=1) as cluster:
        model = package(tmp_path, column_task)
        result = emubench.score(model, task=task, scheduler=cluster.address, track=False)
    assert result.score == pytest.approx(expected(task, column_task)), result.error


def test_a_task_travels_without_its_open_files(tmp_path):
    task = map_task(tmp_path)
    task.split("test")
    assert len(pickle.dumps(task)) < 20_000
    assert pickle.loads(pickle.dumps(task)).split("test").size == 24


def test_hidden_targets_leave_no_details(tmp_path):
    task = map_task(tmp_path, top={"hidden_targets": True})
    metric = task.metric(task.split("test"))
    assert metric.details(metric.empty()) == {}


def test_a_handed_out_card_serves_new_and_check_without_the_data(tmp_path, fresh_home):
    task, handout = column_task(tmp_path), tmp_path / "handout.toml"
    describe_data(task.card_path, data=task.data, out=handout)
    variables = task.inputs, task.targets
    shutil.rmtree(task.data)
    bare = emubench.load_task(handout)
    assert (bare.inputs, bare.targets) == variables
    assert (bare.card.digest(), bare.card.batch_size) == (task.card.digest(), task.card.batch_size)
    starter = emubench.new_submission(tmp_path / "mine", task=handout, framework="python")
    assert emubench.check(starter, task=handout).shapes == {"heating": (11, 5)}
    with pytest.raises(MissingDataError, match=r"shape of 'state'.*data describe"):
        emubench.check(starter, task=task.card_path)


def test_the_card_of_a_table_needs_no_shapes(tmp_path, fresh_home):
    card = table_task(tmp_path).card_path
    assert emubench.check(package(tmp_path, table_task), task=card).shapes == {"flow": (11,)}


def test_a_card_extends_another_and_its_batch_size_still_follows_the_data(tmp_path):
    task = map_task(tmp_path)
    (tmp_path / "child.toml").write_text('id = "child"\nextends = "task.toml"\n')
    child = emubench.load_task(tmp_path / "child.toml", data=task.data)
    assert (child.card.dataset, child.card.batch_size) == ("own", 8192)


def test_a_built_in_layout_takes_no_variables(tmp_path):
    (card := tmp_path / "t.toml").write_text(
        'id = "t"\nextends = "climsim"\nvariables.x.unit = "K"'
    )
    with pytest.raises(UsageError, match=r"Remove \[variables\]"):
        emubench.load_task(card)


SCENARIOS = {f"run_{name}.nc": land_maps() + index for index, name in enumerate(["a", "b"])}
HEADED = table().rename(columns={"flow": "Flow (m3/s)"})


@pytest.mark.parametrize(
    ("files", "target", "options"),
    [
        ({"a.nc": land_maps()}, "tas", {"samples": ["time"], "area": "latitude"}),
        ({"a.zarr": land_maps()}, "tas", {"files": "*.zarr", "inputs": ["gmt"]}),
        (SCENARIOS, "tas", {"files": "*_{scenario}.nc", "samples": ["scenario", "time"]}),
        ({"a.nc": columns()}, "heating", {"samples": ["time", "ncol"], "area": "area"}),
        ({"a.csv": HEADED}, "Flow", {"samples": ["station", "date"], "inputs": ["rain"]}),
        ({"train.csv": table()[:50], "test.csv": table()[50:]}, "flow", {"inputs": ["rain"]}),
        ({"a.parquet": table()[["rain", "flow"]]}, "flow", {"inputs": ["rain"]}),
    ],
)
def test_a_draft_works_as_it_is(tmp_path, fresh_home, files, target, options):
    data, card = map_task(tmp_path, files, top={"batch_size": 1}).data, tmp_path / "draft.toml"
    run = CliRunner().invoke(build_app(), ["data", "describe", str(data), "--out", str(card)])
    assert run.exit_code == 0, run.output
    draft = tomllib.loads(card.read_text("utf-8"))
    assert draft["targets"] == [target] and options.items() <= draft["options"].items()
    task = emubench.prepare_data(card, data=data)
    assert task.split("train").size > task.split("test").size > 0
    assert target in CliRunner().invoke(build_app(), ["tasks", task.id]).stdout


def test_a_draft_marks_its_guesses_and_takes_no_other_variables_area(tmp_path):
    data = land_maps()
    sea = data.tas.isnull().any("time").where(lambda mask: mask)
    ocean = xr.Dataset({"hfds": data.gmt * sea, "area": sea})
    text = describe_data(map_task(tmp_path, {"hfds.nc": ocean, "tas.nc": data}).data)
    assert tomllib.loads(text)["options"]["area"] == "latitude"
    for key in ("targets", "files", "inputs", "samples", "area", "nan_inputs", r"\[splits.test"):
        assert re.search(rf"(?m)^# EDIT.*\n(#.*\n)*{key}", text), key

    files = {"fx.nc": sea.fillna(2).to_dataset(name="areacella"), "tas.nc": data}
    assert 'area = "areacella"' in describe_data(map_task(tmp_path / "fixed", files).data)


def test_a_folder_of_text_files_gets_a_draft(tmp_path):
    files = {
        f"{name}.txt": rows.drop(columns="station") for name, rows in table().groupby("station")
    }
    options = tomllib.loads(describe_data(table_task(tmp_path, files).data))["options"]
    assert (options["files"], options["samples"]) == ("{site}.txt", ["site", "date"])


def test_describing_overwrites_nothing(tmp_path):
    task = map_task(tmp_path)
    with pytest.raises(UsageError, match="exists"):
        describe_data(task.data, out=task.card_path)


def test_a_draft_over_files_that_do_not_join_says_so(tmp_path):
    files = {"a.nc": land_maps(), "b.nc": land_maps(lat=(-60.0, -30.0, 0.0, 30.0, 60.0))}
    assert "does not work yet" in describe_data(map_task(tmp_path, files).data)
