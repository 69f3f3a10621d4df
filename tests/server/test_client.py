"""`emubench login` and `submit`, against several tasks that are scored on a Dask cluster."""

import io
import json
import re
import subprocess
import sys
import zipfile
from contextlib import ExitStack

import pytest

import emubench
from dask_cluster import running_cluster
from emubench_server.client.remote import origin
from server.hosted import TASK, Server, package, write_config
from worker_models import eventually


@pytest.fixture(scope="module")
def server(tmp_path_factory, card):
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "second.toml").write_text(f'id = "second"\nextends = "{card}"')
    (folder / "open.toml").write_text(f'id = "open"\nextends = "{card}"\nhidden_targets = false')
    top = f'daily_limit = 20\nrows_per_team = 2\n[environments]\nown = "{sys.prefix}"'
    table = f'live_split = "public"\n[[tasks]]\ntask = "second.toml"\ndata = "{card.parent}"'
    table += f'\n[[tasks]]\ntask = "open.toml"\ndata = "{card.parent}"\nlive_split = "public"'
    with ExitStack() as stack:
        cluster = stack.enter_context(running_cluster(folder, workers=0))
        config = write_config(folder, card, top, table)
        running = stack.enter_context(Server(config, "--scheduler", cluster.address))
        (team,) = running.add_teams("Owls")
        first = team.submit(package(body="scored and print('ran')"))
        eventually(lambda: "cluster has no worker" in team.entry(first)["waiting"])
        cluster.add_worker(), cluster.add_worker()
        cluster.wait_for_workers(2)
        running.team, running.first = team, team.wait(first)
        yield running


@pytest.fixture
def participant(server, tmp_path):
    """Runs commands as on another machine, which has neither the card nor Django."""
    blocked = tmp_path / "blocked"
    blocked.mkdir()
    (blocked / "django.py").write_text("raise ImportError")

    def run(*arguments, token=server.team.token, **options):
        variables = {"EMUBENCH_HOME": str(tmp_path / "home"), "EMUBENCH_TOKEN": token}
        variables["PYTHONPATH"] = str(blocked)
        return server.command(*arguments, variables=variables, cwd=tmp_path, **options)

    return run


def folder_of(content, path):
    zipfile.ZipFile(io.BytesIO(content)).extractall(path)
    return path


def test_a_cluster_gives_the_score_of_one_machine(server, card, tmp_path):
    folder = folder_of(package(), tmp_path / "entry")
    local = emubench.score(folder, task=card, data=card.parent, split="public", track=False)
    assert server.first["task"] == TASK  # read from the manifest
    assert server.first["metrics"] == pytest.approx(local.metrics, rel=1e-12)
    log = (server.home / "server" / "logs" / f"{server.first['id']}.txt").read_text()
    assert re.search(r"--- tcp://127.0.0.1:\d+\nran", log)


def test_open_targets_give_figures_of_the_live_split_alone(server):
    team = server.team
    entry = team.result(package("drawn", task="open"))
    assert team.get(f"/api/v1/submissions/{entry['id']}/log").status_code == 403
    page = re.search(r'href="(boards/open[^"]+/entries/[^"]+)\.html"', team.get("/").text)[1]
    figures = team.get(f"/{page.replace('entries', 'figures')}.js").text
    assert '"public"' in figures and '"test"' not in figures and "ood-between" not in figures


def test_login_then_submit(server, participant, tmp_path):
    folder_of(package("mine", task="second"), tmp_path / "my entry")
    submit = ("submit", "my entry", "--to", f"{server.url}/team", "--environment", "own")
    assert "emubench login" in participant(*submit, token="").stderr
    assert participant("login", server.url, input="Owls\nwrong\n").returncode == 2
    signed = participant("login", server.url, input=f"owls\n{server.team.token}\n")
    assert "as Owls" in signed.stdout
    assert (tmp_path / "home" / "logins.json").stat().st_mode & 0o077 == 0

    done = participant(*submit, "--json", token="")
    entry = json.loads(done.stdout)
    assert (done.returncode, entry["status"], entry["task"]) == (0, "scored", "second")
    assert "Accepted" in done.stderr and "error" not in entry
    assert server.rows("second")[0]["score"] == entry["metrics"]["test/score"]


def test_a_failure_has_status_one_wherever_it_shows(server, participant, card, tmp_path):
    folder_of(package(body="1 / 0"), tmp_path / "entry")
    before = len(server.team.get("/api/v1/submissions").json()["submissions"])
    for flags, uploads in [(["--task", card], 0), ([], 1)]:
        done = participant("submit", "entry", "--to", server.url, "--json", *flags)
        entry = json.loads(done.stdout)
        assert (done.returncode, entry["status"]) == (1, "failed")
        assert "ZeroDivisionError" in entry["error"] and "metrics" not in entry
        assert entry["code"] == "exception"
        assert len(server.team.get("/api/v1/submissions").json()["submissions"]) == before + uploads


def test_wrong_usage_has_status_two(server, participant, tmp_path):
    folder_of(package(), tmp_path / "entry")
    for flags, token, cause in [
        (["--task", "secnod"], server.team.token, "Did you mean 'second'"),
        ([], "emu_revoked", "unknown or was revoked"),
    ]:
        done = participant("submit", "entry", "--to", server.url, *flags, token=token)
        assert done.returncode == 2 and cause in done.stderr


def test_predictions_are_scored_as_a_file_or_a_zarr_store(server, participant, card, tmp_path):
    folder = folder_of(package(), tmp_path / "entry")
    splits = "public,test,ood-between"
    for name in ("file.nc", "store.zarr"):
        emubench.predict(folder, out=tmp_path / name, task=card, data=card.parent, split=splits)
        arguments = ("submit", name, "--to", server.url, "--task", TASK, "--no-wait", "--json")
        entry = server.team.wait(json.loads(participant(*arguments).stdout)["id"])
        assert entry["name"] == name.partition(".")[0]
        assert entry["metrics"] == pytest.approx(server.first["metrics"])
    assert len(server.rows()) == 2  # of three names
    assert "which task" in server.team.upload(b"a,b", "table.csv").json()["message"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("bench.example.org", "https://bench.example.org"),
        ("localhost:8000", "http://localhost:8000"),
        (" HTTP://Bench.example.org:80/boards/x ", "http://bench.example.org:80"),
    ],
)
def test_an_address_may_be_typed_loosely(typed, meant):
    assert origin(typed) == meant


def test_loading_the_commands_imports_nothing_heavy():
    code = "import sys, emubench_server.cli; print({'django', 'requests'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
