"""Stores that another version of MLflow made."""

import sqlite3
from contextlib import closing

import pytest
from alembic import command
from mlflow.store.db.utils import _get_alembic_config
from mlflow.store.tracking.dbmodels.initial_models import Base
from sqlalchemy import create_engine

import emubench
from scoring_cases import made_up

EARLIER = "770bee3ae1dd"


def query(file, statement):
    with closing(sqlite3.connect(file)) as connection, connection:
        return connection.execute(statement).fetchall()


def test_an_older_store_is_backed_up_and_migrated_and_a_newer_one_left_alone(tmp_path, capsys):
    file = tmp_path / "mlflow.db"
    uri = f"sqlite:///{file}"
    Base.metadata.create_all(create_engine(uri))
    command.upgrade(_get_alembic_config(uri), EARLIER)
    query(file, "INSERT INTO experiments (name, lifecycle_stage) VALUES ('kept', 'active')")

    store = emubench.ResultStore(uri)
    assert store.client.get_experiment_by_name("kept")
    assert [store.add(made_up())] == store.results()
    (backup,) = tmp_path.glob("*.backup")
    message = capsys.readouterr().err
    assert "was migrated" in message and str(backup) in message
    assert query(backup, "SELECT * FROM alembic_version") == [(EARLIER,)]
    assert ("kept",) in query(backup, "SELECT name FROM experiments")

    query(file, "UPDATE alembic_version SET version_num = 'of-the-future'")
    before = file.read_bytes()
    with pytest.raises(emubench.TrackingError, match=f"newer MLflow.*{backup.name}"):
        emubench.ResultStore(uri).results()
    assert file.read_bytes() == before
