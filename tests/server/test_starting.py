"""What an organiser may get wrong, the deployment behind a proxy, and the demo."""

import re
import socket

import pytest
import requests

from emubench.errors import EmubenchError, UsageError
from emubench_server import verifying
from emubench_server.config import read_config
from emubench_server.web import listening
from server.hosted import FUTURE, Client, Server, package, write_config
from worker_models import eventually


@pytest.mark.parametrize(
    ("top", "table", "cause"),
    [
        ("daly_limit = 2", "", "Did you mean 'daily_limit'"),
        ("", "closes = 2030-01-01T00:00:00Z", "Move 'closes' above"),
        ("closes = 2030-01-01T23:59:00", "", "offset from UTC"),
        ("closes = 2030-01-01", "", "offset from UTC"),
        ("opens = 2031-01-01T00:00:00Z\ncloses = 2030-01-01T00:00:00Z", "", "before 'closes'"),
        ('signup = "code"', "", "needs a 'join_code'"),
        ('url = "https://example.org/bench"', "", "without a path"),
        ('rules = "rules.md"', "", "Cannot read the rules"),
        ("", 'live_split = "pubic"', "Did you mean 'public'"),
        ("", 'live_split = "train"', "Unknown live_split"),
        ("", 'handout = "."', "would give away"),
        ("", 'handout = "DATA"', "would give away"),
        ("", '[[tasks]]\ntask = "DATA/task.toml"\ndata = "DATA"', "listed twice"),
        ("", '[[tasks]]\ntask = "climate-monthly"\ndata = "nowhere"', "nowhere"),
    ],
)
def test_a_wrong_competition_names_the_cause(tmp_path, card, top, table, cause):
    config = write_config(tmp_path, card, top, table.replace("DATA", str(card.parent)))
    with pytest.raises(EmubenchError, match=cause):
        verifying.verified_competition(config)


def test_withheld_targets_stop_the_start(tmp_path, card):
    own = tmp_path / "task.toml"
    own.write_text(f'id = "x"\nextends = "{card}"\n[splits.test]\nexperiments = ["ssp245"]')
    config = tmp_path / "competition.toml"
    config.write_text(f'title = "x"\n[[tasks]]\ntask = "task.toml"\ndata = "{card.parent}"')
    with pytest.raises(EmubenchError, match="withheld"):
        verifying.verified_competition(config)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_the_same(tmp_path, encoding):
    text = (
        'title = "Été"\r\ncloses = "2030-01-01 12:00+01:00"\r\n[[tasks]]\r\ntask = "a\\task.toml"'
    )
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    config = read_config(tmp_path / "c.toml")
    assert (config.title, config.tasks[0].task) == ("Été", "a/task.toml")
    assert config.closes.isoformat() == "2030-01-01T12:00:00+01:00"


def test_no_server_starts_without_a_sandbox(monkeypatch):
    monkeypatch.setenv("EMUBENCH_ISOLATION", "none")
    with pytest.raises(UsageError, match="only in a sandbox"):
        verifying.require_sandbox()


def test_a_bare_port_is_on_loopback_and_a_taken_one_is_explained():
    with listening.bound("0") as first:
        assert first.family == socket.AF_INET and listening.is_loopback(first)
        first.listen()
        with pytest.raises(UsageError, match="Cannot listen"):
            listening.bound(listening.address(first).removeprefix("http://"))
    with pytest.raises(UsageError, match="HOST:PORT"):
        listening.bound("localhost")


def test_the_documented_deployment(tmp_path, card):
    top = f'url = "https://bench.example.org"\nopens = {FUTURE}'
    server = Server(write_config(tmp_path, card, top))
    checked = server.command("server", "check", server.config)
    assert checked.returncode == 0 and "no issues" in checked.stdout

    proxied = {"Host": "bench.example.org", "X-Forwarded-Proto": "https"}
    with server:
        plain = requests.get(f"{server.url}/team", allow_redirects=False)
        assert plain.headers["Location"] == "https://bench.example.org/team"
        login = requests.get(f"{server.url}/login", headers=proxied)
        assert "max-age" in login.headers["Strict-Transport-Security"]
        assert "Secure" in login.headers["Set-Cookie"]
        other_host = proxied | {"Host": "other.example.org"}
        assert requests.get(server.url, headers=other_host).status_code == 400

        (team,) = server.add_teams("early")
        files = {"file": ("entry.zip", package())}
        early = team.ask("POST", "/api/v1/submissions", files=files, headers=proxied)
        assert early.status_code == 403 and "opens on 2999-01-01" in early.json()["message"]
        second = server.command("server", "run", server.config, "--bind", "0")
        assert second.returncode == 2 and "running" in second.stderr


def test_the_demo_needs_nothing(tmp_path):
    server = Server(tmp_path / "unused.toml")
    server.start(["demo"])
    try:
        token = eventually(lambda: re.search(r"emu_\S+", server.log.read_text()))[0]
        assert Client(server, "organiser", token).sign_in().get("/organiser").ok
        eventually(lambda: len(server.rows("aerosol-optics-lw")) == 2, 200)
    finally:
        server.stop()
    assert [path.name for path in server.home.iterdir()] == ["server-demo"]
