import random
import socket

import pytest

import emubench
from emubench.errors import DataError
from emubench.tasks.download import download, unpack
from loopback_files import mirror, tar_of

BODY, OTHER = (random.Random(seed).randbytes(400_000) for seed in (0, 1))


@pytest.fixture
def server(monkeypatch):
    with mirror(monkeypatch) as server:
        server.files["in/a.h5"] = BODY
        yield server


def fetch(server, folder, **options):
    download(f"{server.url}/replaced-by-the-mirror", ["in/a.h5"], folder, **options)
    return (folder / "in/a.h5").read_bytes()


def visible(folder):
    return sorted(path.name for path in folder.rglob("[!.]*") if path.is_file())


def interrupt(server, folder):
    server.faults = [200_000, "403"]
    with pytest.raises(DataError, match="403"):
        fetch(server, folder)
    assert visible(folder) == []


def test_a_file_is_fetched_once(server, tmp_path):
    assert fetch(server, tmp_path) == fetch(server, tmp_path) == BODY
    assert server.requests == [("/in/a.h5", None)]


def test_every_request_names_emubench(server, tmp_path):
    server.faults = [200_000]
    fetch(server, tmp_path)
    assert server.agents == {f"emubench/{emubench.__version__}"}


def test_progress_outlasts_more_breaks_than_there_are_retries(server, tmp_path):
    server.faults = ["503", *[70_000] * 5]
    assert fetch(server, tmp_path) == BODY
    starts = [int(asked[6:-1]) for _, asked in server.requests[2:]]
    assert len(starts) == 5 and starts == sorted(set(starts))


def test_a_later_command_resumes(server, tmp_path):
    interrupt(server, tmp_path)
    assert fetch(server, tmp_path) == BODY
    assert int(server.requests[-1][1][6:-1]) > 190_000


def test_a_server_that_ignores_ranges(server, tmp_path):
    server.ranges, server.faults = False, [200_000]
    assert fetch(server, tmp_path) == BODY


@pytest.mark.parametrize(
    ("etags", "changed"),
    [(True, b"x" + BODY[1:]), (False, OTHER), (False, BODY + b"more"), (False, OTHER[:1000])],
    ids=["etag", "content", "longer", "shorter"],
)
def test_a_changed_file_is_not_spliced(server, tmp_path, etags, changed):
    server.etags = etags
    interrupt(server, tmp_path)
    server.files["in/a.h5"] = changed
    assert fetch(server, tmp_path) == changed


def test_an_error_page_is_not_kept(server, tmp_path):
    server.files["in/a.h5"] = b"<html>Please log in</html>"
    with pytest.raises(DataError, match="HTML page"):
        fetch(server, tmp_path)
    assert visible(tmp_path) == []


def test_content_that_fails_verification_is_fetched_afresh(server, tmp_path):
    def verify(path):
        raise DataError(f"{path} lacks the fluxes.")

    with pytest.raises(DataError, match=r": a\.h5 lacks the fluxes"):
        fetch(server, tmp_path, verify=verify)
    assert visible(tmp_path) == []
    assert fetch(server, tmp_path) == BODY
    assert server.requests[-1][1] is None


def test_without_a_network_it_lists_what_to_fetch_by_hand(server, tmp_path, monkeypatch):
    (tmp_path / "have").write_bytes(b"by hand")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        monkeypatch.setenv("EMUBENCH_MIRROR", url)
        with pytest.raises(DataError, match="cannot be reached") as failure:
            download(url, ["have", "a", "b"], tmp_path)
    listed = str(failure.value).splitlines()[1:]
    assert listed == [f"  {url}/{name} -> {tmp_path / name}" for name in "ab"]


def unpacked(folder, archive, **options):
    folder.mkdir(exist_ok=True)
    (folder / "t.tar.gz").write_bytes(archive)
    unpack(folder / "t.tar.gz", folder, keep=lambda name: name.endswith(".nc"), **options)


def test_unpacking_flattens_filters_and_overwrites_nothing(tmp_path):
    (tmp_path / "mine.nc").write_bytes(b"mine")
    unpacked(tmp_path, tar_of({"./t/a.nc": b"a", "notes.txt": b"", "mine.nc": b"theirs"}))
    assert visible(tmp_path) == ["a.nc", "mine.nc", "t.tar.gz"]
    assert (tmp_path / "mine.nc").read_bytes() == b"mine"


@pytest.mark.parametrize("kind", ["parent", "backslash", "absolute", "link"])
def test_an_archive_that_leads_out_is_refused(tmp_path, kind):
    member = {
        "parent": {"../b.nc": b"b"},
        "backslash": {"..\\b.nc": b"b"},
        "absolute": {str(tmp_path / "b.nc"): b"b"},
        "link": {"b.nc": str(tmp_path)},
    }[kind]
    with pytest.raises(DataError, match="Nothing was unpacked"):
        unpacked(tmp_path / "data", tar_of({"a.nc": b"a"} | member))
    assert visible(tmp_path) == ["t.tar.gz"]


@pytest.mark.parametrize("damage", ["cut", "last bytes cut", "flipped bit"])
def test_a_damaged_archive_leaves_nothing(tmp_path, damage):
    archive = bytearray(tar_of({"a.nc": b"a", "b.nc": BODY}))
    if damage == "flipped bit":
        archive[100_000] ^= 1
    else:
        del archive[100_000 if damage == "cut" else -4 :]
    with pytest.raises(DataError, match="truncated or damaged"):
        unpacked(tmp_path, archive)
    assert visible(tmp_path) == ["t.tar.gz"]
