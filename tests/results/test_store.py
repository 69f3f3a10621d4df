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
        ({"format_version": 2}, "newer emubench"),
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
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
