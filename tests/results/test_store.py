import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import requests

import emubench
from emubench import ResultStore, UsageError
from emubench.result import REPLACES_ROW, SubmissionInfo
from emubench.results.bundle import write_bundle
from scoring_cases import made_up, write_model
from synthetic_maps import write_monthly
from worker_models import eventually

DETAILS = {"test": {"tas/truth": np.arange(6.0).reshape(2, 3)}}


@pytest.fixture(scope="module")
def empty_database(tmp_path_factory):
    """Creating a store takes seconds, so tests copy this one."""
    file = tmp_path_factory.mktemp("empty") / "mlflow.db"
    assert ResultStore(f"sqlite:///{file}").results() == []
    return file


@pytest.fixture
def new_store(empty_database, tmp_path):
    def make(name):
        (tmp_path / name).mkdir()
        return ResultStore(f"sqlite:///{shutil.copy(empty_database, tmp_path / name)}")

    return make


@pytest.fixture
def store(new_store):
    return new_store("störe with spaces")


def test_nothing_is_written_to_the_working_directory(fresh_home, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    ResultStore().add(made_up(), DETAILS)
    assert list((tmp_path / "work").iterdir()) == []


def test_searches_are_paged(store, monkeypatch):
    added = [store.add(made_up(score)) for score in (0.3, 0.1, 0.2, 0.5, 0.4)]
    store.client.set_terminated(store.client.create_run(store.experiment("other")).info.run_id)
    monkeypatch.setattr("emubench.results.store._PAGE", 2)
    assert store.results() == store.results("climate-monthly-open") == added
    assert store.results("climatebench") == []


def test_more_metrics_and_longer_text_than_mlflow_takes_at_once(store):
    metrics = {f"test/level_{n}": n / 7 for n in range(1100)}
    added = store.add(made_up(metrics=metrics, command="x" * 9000, name="名前 " * 100))
    assert store.results() == [added]
    assert store.client.get_run(added.run_id).data.metrics == metrics


def test_a_metric_may_have_a_name_that_mlflow_refuses(store):
    names = ["T (K)", "T [K]", "kg//m", "..", "\u00b0C", "x" * 300]
    added = store.add(made_up(metrics={f"test/{name}/rmse": n for n, name in enumerate(names)}))
    assert store.results() == [added]
    assert sorted(store.client.get_run(added.run_id).data.metrics.values()) == list(range(6))


def test_a_result_is_found_by_run_or_name(store):
    first, second = store.add(made_up(name="a")), store.add(made_up(name="a"))
    assert store.get(first.run_id[:8]) == first
    assert store.get("a") == second
    with pytest.raises(UsageError, match="No result matches"):
        store.get("zzz")


@pytest.mark.parametrize("name", ["export.zip", "export"])
def test_export_and_import_keep_everything_and_double_nothing(store, new_store, tmp_path, name):
    kept, gone = store.add(made_up(name="../kept"), DETAILS), store.add(made_up(name="gone"))
    assert not store.withdraw(gone.run_id, "trained on the test split").ranks
    out = store.export(store.results(), tmp_path / name)
    other = new_store("other")
    other.import_file(out), other.import_file(out)

    def portable(results):
        return [result.model_copy(update={"run_id": None}) for result in results]

    assert portable(other.results()) == portable(store.results())
    assert other.results()[1].withdrawn == "trained on the test split"
    assert len(other.client.search_runs([other.experiment(kept.task.id)])) == 2
    assert other.details(other.results()[0])["test"]["tas/truth"].tolist() == [[0, 1, 2], [3, 4, 5]]


def test_bad_exports_are_refused_before_anything_is_stored(store, new_store, tmp_path):
    out = store.export([store.add(made_up(name=name)) for name in "ab"], tmp_path / "export")
    other, last = new_store("other"), sorted(out.rglob("result.json"))[-1]
    stored = json.loads(last.read_text())
    for change, message in [
        ({"format_version": 4}, "newer emubench"),
        ({"metrics": {"test/score": float("nan")}}, "finite number"),
        ({"id": "../x"}, "id: String should match"),
    ]:
        last.write_text(json.dumps(stored | change))
        with pytest.raises(UsageError, match=message):
            other.import_file(out)
    assert other.results() == []


def test_a_moved_store_opens_whole(store, tmp_path):
    added = store.add(made_up(), DETAILS)
    (tmp_path / "störe with spaces").rename(tmp_path / "moved")
    moved = ResultStore(f"sqlite:///{tmp_path}/moved/mlflow.db")
    assert moved.results() == [added] and moved.details(added)


def test_mlflow_ui_shows_the_runs_and_a_server_takes_new_ones(store, tmp_path, monkeypatch):
    local = store.add(made_up(name="local"))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    words = ["ui", "--backend-store-uri", store.uri, "--port", str(port), "--workers", "1"]
    server = subprocess.Popen(
        [sys.executable, "-m", "mlflow", *words],
        cwd=tmp_path,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        start_new_session=True,
    )

    def is_up():
        assert server.poll() is None
        with suppress(requests.ConnectionError):
            return requests.get(url, timeout=300).ok

    try:
        eventually(is_up, 600)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
        remote = ResultStore()
        assert remote.client.get_run(local.run_id).info.run_name == "local"

        card = write_monthly(tmp_path / "data")
        result = emubench.score(write_model(tmp_path / "model"), task=card, data=card.parent)
        assert remote.client.get_run(result.run_id).info.artifact_uri.startswith("mlflow-artifacts")
        assert remote.results() == [local, result]
        assert remote.details(result)["test"]["tas/truth"].shape == (8, 12)
        out = remote.export([result], tmp_path / "export", packages=True)
        assert len(list(out.rglob("*.*"))) == 4

        next(tmp_path.glob(f"mlartifacts/*/{result.run_id}/artifacts/result.json")).unlink()
        assert remote.results() == [local]
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def entry(score, sha, **declared):
    submission = SubmissionInfo(name="it's 100%", sha256=sha, framework="python", **declared)
    return made_up(score, submission=submission)


def keep(store, result):
    return store.keep(result, {}, "", None)


def test_a_scoring_says_which_row_it_replaces(store, capsys):
    first = keep(store, entry(0.1, "a"))
    assert keep(store, entry(0.2, "b", authors=["Another"])).warnings == first.warnings == []
    (warning,) = keep(store, entry(0.3, "c")).warnings
    assert warning.startswith(REPLACES_ROW) and f"{first.run_id[:8]} (score 0.1)" in warning
    assert store.results()[-1].warnings == [warning]

    capsys.readouterr()
    assert keep(store, entry(0.3, "c")).warnings == []
    assert "an earlier scoring of the same submission" in capsys.readouterr().err


def test_another_seed_joins_a_row_and_another_model_replaces_all_its_seeds(store):
    seeds = [keep(store, entry(n / 10, str(n), seed=n, identity="ridge")) for n in (1, 2)]
    assert [seed.warnings for seed in seeds] == [[], []]
    assert store.standing(seeds[0]) == seeds
    other = keep(store, entry(0.5, "x", seed=3, identity="forest"))
    assert all(seed.run_id[:8] in other.warnings[0] for seed in seeds)
    assert store.standing(other) == [other]


def test_an_entry_is_withdrawn_whole_and_no_other_with_it(store):
    first, second = store.add(entry(0.1, "a")), store.add(entry(0.2, "b"))
    theirs = store.add(entry(0.3, "c", owner="another team"))
    assert store.standing(store.withdraw(second.run_id)) == [first]
    assert [r.id for r in store.withdraw_entry(second.run_id, "copied")] == [first.id]
    assert [result for result in store.results() if result.ranks] == [theirs]


@pytest.mark.parametrize("created", ["2026-03-01T12:00:00", "2026-03-01T14:00:00+02:00"])
def test_a_time_is_read_as_utc(store, new_store, tmp_path, created):
    out = store.export([store.add(made_up(name="old"))], tmp_path / "export")
    (file,) = out.rglob("result.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"created": created}))
    other = new_store("other")
    other.add(made_up(name="new")), other.import_file(out)
    assert other.results()[0].created.isoformat() == "2026-03-01T12:00:00+00:00"


@pytest.mark.parametrize("damaged", ["result.json", "details.npz"])
def test_a_damaged_pending_result_blocks_no_other(store, fresh_home, capsys, damaged):
    for name in "abc":
        write_bundle(fresh_home / "pending" / name, made_up(name=name), DETAILS)
    file = fresh_home / "pending" / "a" / damaged
    file.write_bytes(file.read_bytes()[:90])
    assert [result.submission.name for result in store.import_file()] == ["b", "c"]
    assert str(file) in capsys.readouterr().err and store.pending() == 1


def test_exporting_again_keeps_the_packages(store, tmp_path):
    (package := tmp_path / "package.zip").write_bytes(b"the weights")
    result = store.keep(made_up(), DETAILS, "the log", package)
    store.export([result], tmp_path / "export", packages=True)
    store.export([store.withdraw(result.run_id, "late")], tmp_path / "export")
    ((again, details),) = emubench.read_export(tmp_path / "export")
    assert again.withdrawn == "late" and details
    assert next(tmp_path.glob("export/*/*/package.zip")).read_bytes() == b"the weights"


def test_a_lost_record_is_restored_by_importing_it(store, tmp_path, capsys):
    result = store.add(made_up())
    out = store.export([result], tmp_path / "export")
    next((tmp_path / "störe with spaces").rglob("result.json")).unlink()
    assert store.results() == [] and result.run_id in capsys.readouterr().err
    store.import_file(out)
    assert [again.id for again in store.results()] == [result.id]


def test_the_advice_for_a_deleted_experiment_works(store):
    added = store.add(made_up())
    store.client.delete_experiment(store.experiment(added.task.id))
    with pytest.raises(emubench.TrackingError) as error:
        store.add(made_up())
    advice = str(error.value).split("`")[1]
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    subprocess.run(advice, shell=True, check=True, env=os.environ | {"PATH": path})
    assert store.results() == [added]
