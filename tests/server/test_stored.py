"""A server's home and backup as their first format stored them. They must keep opening."""

import csv
import json
import shutil
import zipfile
from pathlib import Path

import pytest

from server.hosted import Client, Server, running_postgres

STORED = Path(__file__).parents[1] / "stored"
BOARD = json.loads((STORED / "server-v1" / "board.json").read_text())


@pytest.fixture
def config(tmp_path):
    (tmp_path / "v1").symlink_to(STORED / "v1")
    (tmp_path / "course").mkdir()
    return Path(shutil.copy(STORED / "server-v1" / "competition.toml", tmp_path / "course"))


def test_a_stored_home_keeps_its_board_its_users_and_its_queue(config):
    server = Server(config)
    with zipfile.ZipFile(STORED / "server-v1" / "home.zip") as archive:
        archive.extractall(server.home)
    with server:
        for row, then in zip(server.rows("stored"), BOARD, strict=True):
            assert all(row[key] == then[key] for key in ("rank", "team", "name", "tied"))
            assert row["score"] == pytest.approx(then["score"], rel=1e-12)
        owls = Client(server, token="sample")
        assert owls.post("/api/v1/tokens", name="Owls", password="a sample password").ok
        waiting, picked = owls.get("/api/v1/submissions").json()["submissions"]
        assert picked["picked"]
        assert owls.wait(waiting["id"])["live_score"] == pytest.approx(picked["live_score"])


def test_a_stored_backup_restores_into_postgres(config):
    with running_postgres() as (url, _):
        server = Server(config, database=url)
        restored = server.command("server", "restore", STORED / "server-v1" / "backup.zip")
        assert restored.returncode == 0, restored.stderr
        server.add_teams("newcomer")
        marks = csv.DictReader(server.command("server", "marks").stdout.splitlines())
    live = {line["team"]: float(line["live_score"]) for line in marks if line["rank"]}
    assert live == {row["team"]: row["score"] for row in BOARD}


def test_the_migrations_match_the_tables_and_a_newer_database_is_refused(config):
    server = Server(config)
    server.python("""
        from django.core.management import call_command
        from django.db import connection
        from django.db.migrations.recorder import MigrationRecorder
        call_command("makemigrations", "--check", "--dry-run", verbosity=0)
        MigrationRecorder(connection).record_applied("competition", "9999_future")
    """)
    refused = server.command("server", "add-user", "ada")
    assert refused.returncode == 2 and "newer emubench" in refused.stderr
