import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

import emubench
import synthetic_climart

TASK = "climart-clear-sw"


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch, fresh_home):
    """Every test here downloads from this loopback server, and from nowhere else."""
    root = synthetic_climart.write(tmp_path / "remote", {1990: 6, 1999: 5, 2005: 4}, label=False)
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=root)

        def log_request(self, *arguments):
            asked.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("EMUBENCH_MIRROR", f"http://127.0.0.1:{httpd.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield SimpleNamespace(root=root, asked=asked)
        httpd.shutdown()


def test_only_the_chosen_years_and_sky_are_fetched_and_only_once(server):
    emubench.prepare_data(TASK, years=[1990])
    task = emubench.prepare_data(TASK, years=[2005, 1990])
    assert server.asked == [
        f"/{folder}/{year}.h5"
        for year in (1990, 2005)
        for folder in ("inputs", "outputs_clear_sky")
    ]
    assert (task.data / "inputs/2005.h5").read_bytes() == (
        server.root / "inputs/2005.h5"
    ).read_bytes()
    assert (task.split("train").size, task.kind) == (6, "custom")


@pytest.mark.parametrize("fault", ["absent", "truncated", "another layout"])
def test_a_bad_download_never_gets_its_name(server, tmp_path, fault):
    remote = server.root / "inputs/1999.h5"
    if fault == "absent":
        remote.unlink()
    else:
        other = (server.root / "outputs_pristine/1999.h5").read_bytes()
        remote.write_bytes(remote.read_bytes()[:-99] if fault == "truncated" else other)
    with pytest.raises(emubench.DataError, match=r"by hand(?s:.*)inputs/1999\.h5"):
        emubench.prepare_data(TASK, data=tmp_path / "local", years=[1990, 1999])
    assert {path.name for path in (tmp_path / "local").glob("*/*.h5")} == {"1990.h5"}


def test_a_failure_points_at_other_sources_and_not_at_the_same_address(server):
    with pytest.raises(emubench.DataError, match=r"be gone.*EMUBENCH_MIRROR.*--data") as failure:
        emubench.prepare_data(TASK, years=[2007])
    assert "http" not in str(failure.value)


def test_published_files_never_join_a_stand_in(server, tmp_path):
    synthetic_climart.write(tmp_path / "local", {2005: 3})
    with pytest.raises(emubench.DataError, match="must not be mixed"):
        emubench.prepare_data(TASK, data=tmp_path / "local", years=[1990])
    assert not server.asked


def test_files_already_there_are_registered_without_a_download(server):
    emubench.prepare_data(TASK, data=server.root)
    assert emubench.load_task("climart-pristine-lw").data == server.root
    assert not server.asked


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "choose what to download"),
        ({"years": [1990, 1992, 1993]}, "no year 1992-1993. Choose --years from 1850-1852,"),
        ({"years": [1990], "size": 10}, "Add --stand-in"),
    ],
)
def test_unclear_requests_download_nothing(server, options, message):
    with pytest.raises(emubench.UsageError, match=message):
        emubench.prepare_data(TASK, **options)
    assert not server.asked
