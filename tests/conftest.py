import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

import emubench
from emubench.results import mlflow_store

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def session_home(tmp_path_factory):
    """Keep tests out of the user's own data and results. Generated data is shared in here."""
    path = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EMUBENCH_HOME", str(path))
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        yield path


@pytest.fixture(scope="session", autouse=True)
def one_migration(tmp_path_factory):
    """MLflow's migrations take seconds, so each new store of this process is a copy of one."""
    empty, create = tmp_path_factory.mktemp("empty") / "mlflow.db", mlflow_store._create

    def copy(file):
        if not empty.exists():
            create(empty)
        with emubench.atomic_path(file) as partial:
            shutil.copy(empty, partial)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mlflow_store, "_create", copy)
        yield


@pytest.fixture(scope="module", autouse=True)
def no_rows_of_other_files(session_home):
    """A scoring warns if it replaces a row, and must not meet those of an earlier test file."""
    if (session_home / "mlflow.db").exists():
        client = emubench.ResultStore().client
        for experiment in client.search_experiments():
            for run in client.search_runs([experiment.experiment_id]):
                client.delete_run(run.info.run_id)


@pytest.fixture
def fresh_home(tmp_path, monkeypatch):
    """An empty home, for tests that register data or count results."""
    monkeypatch.setenv("EMUBENCH_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("EMUBENCH_TEST_DATA"):
        pytest.skip("EMUBENCH_TEST_DATA does not point at the real data")
    return Path(os.environ["EMUBENCH_TEST_DATA"]).resolve()
