import hashlib
import os
import stat
import struct
import tracemalloc
import unicodedata
import zipfile

import pytest

import emubench
from emubench import Limits, SubmissionError, UsageError
from emubench.submission.package import open_submission
from package_files import python_model, write_files, write_package

FILES = {
    "model.py": python_model('return {"q_abs": x["k"]}'),
    "my weights/größe.bin": bytes(range(256)) * 9,
    "run.sh": "#!/bin/sh\n",
}
CLUTTER = {
    "__MACOSX/._model.py": "x",
    ".DS_Store": "x",
    "my weights/__pycache__/a.pyc": "x",
    ".git/HEAD": "x",
    ".env": "TOKEN=x",
}


@pytest.fixture
def folder(tmp_path):
    return write_package(tmp_path / "my model", FILES)


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


def zipped(folder, extra=None, links=None, rename=str):
    path = folder.with_name("given.zip")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in reversed(contents(folder).items()):
            archive.writestr(rename(name), content)
        for name, content in (extra or {}).items():
            archive.writestr(name, content)
        for name, target in (links or {}).items():
            info = zipfile.ZipInfo(name)
            info.external_attr = (stat.S_IFLNK | 0o777) << 16
            archive.writestr(info, target)
    return path


def sha256(source, **limits):
    with open_submission(source, Limits(**limits)) as submission:
        return submission.sha256


@pytest.mark.parametrize(
    "rename",
    [
        str,
        "my model/{}".format,
        "./a/b/{}".format,
        lambda name: f"top/{name}".replace("/", "\\"),
        lambda name: unicodedata.normalize("NFD", name),
    ],
)
def test_a_folder_and_any_zip_of_it_have_one_hash(folder, rename):
    assert sha256(zipped(folder, CLUTTER, rename=rename)) == sha256(folder)


def test_a_zip_that_does_not_mark_its_utf8_names(folder):
    path = zipped(folder, rename=lambda name: name.replace("öß", "????"))
    path.write_bytes(path.read_bytes().replace(b"????", "öß".encode()))
    assert sha256(path) == sha256(folder)


def test_the_hash_follows_content_and_not_times_modes_or_clutter(folder):
    first = sha256(folder)
    write_files(folder, CLUTTER)
    os.utime(folder / "model.py", (1e9, 1e9))
    (folder / "model.py").chmod(0o700)
    assert sha256(folder) == sha256(folder / "submission.toml") == first
    (folder / "run.sh").write_text("#!/bin/SH\n")
    assert sha256(folder) != first


def test_the_snapshot_is_a_private_copy_that_goes_afterwards(folder):
    original = contents(folder)
    with open_submission(folder, Limits()) as submission:
        (folder / "model.py").write_text("changed")
        assert contents(submission.root) == original
        assert submission.size_bytes == sum(map(len, original.values()))
        assert os.access(submission.root / "run.sh", os.X_OK)
    assert not submission.root.parent.exists()


def test_pack_writes_the_zip_whose_hash_is_recorded(folder):
    path = emubench.pack(folder)
    assert path == folder.with_name("my model.zip")
    assert hashlib.sha256(path.read_bytes()).hexdigest() == sha256(folder) == sha256(path)
    with zipfile.ZipFile(path) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == contents(folder)
        assert {info.compress_type for info in archive.infolist()} == {zipfile.ZIP_STORED}


def test_packing_into_the_folder_does_not_pack_the_earlier_zip(folder):
    first = emubench.pack(folder, out=folder / "out.zip").read_bytes()
    assert emubench.pack(folder, out=folder / "out.zip").read_bytes() == first


def test_pack_overwrites_nothing_else(folder):
    source = zipped(folder)
    for given, out in ((folder, folder / "model.py"), (source, source)):
        before = out.read_bytes()
        with pytest.raises(UsageError, match="overwrite"):
            emubench.pack(given, out=out)
        assert out.read_bytes() == before


def test_a_large_file_is_streamed(folder):
    with (folder / "table.npy").open("wb") as file:
        file.truncate(2**26)
    tracemalloc.start()
    try:
        sha256(folder)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["../x", "a/../../x", "..\\x", "{}/x", "C:\\x", ".git/../../x"])
def test_a_path_that_leads_out_is_refused(folder, tmp_path, name):
    with pytest.raises(SubmissionError, match="leads out"):
        sha256(zipped(folder, {name.format(tmp_path): "x"}))
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize("as_zip", [False, True])
@pytest.mark.parametrize(
    ("links", "message"),
    [
        ({"a": "../outside"}, "leads out"),
        ({"a": "{}/outside"}, "leads out"),
        ({"my weights/z": "..", "a": "my weights/z/../outside"}, "leads out"),
        ({"a": "absent"}, "broken"),
        ({"a": "b", "b": "a"}, "circle"),
        ({"my weights/up": ".."}, "circle"),
    ],
)
def test_a_bad_link_is_refused(folder, tmp_path, as_zip, links, message):
    (tmp_path / "outside").write_text("private")
    links = {name: target.format(tmp_path) for name, target in links.items()}
    archive = zipped(folder, links=links)
    for name, target in links.items():
        (folder / name).symlink_to(target)
    with pytest.raises(SubmissionError, match=message):
        sha256(archive if as_zip else folder)


def test_a_link_that_stays_inside_counts_as_a_copy(folder, tmp_path):
    links = {"best": "my weights", "latest.bin": "best/größe.bin"}
    archive = zipped(folder, links=links)
    for name, target in links.items():
        (folder / name).symlink_to(target)
    copies = dict.fromkeys(["best/größe.bin", "latest.bin"], FILES["my weights/größe.bin"])
    assert (
        sha256(folder) == sha256(archive) == sha256(write_package(tmp_path / "c", FILES | copies))
    )


def test_a_zip_cannot_write_through_a_link_or_name_a_file_twice(folder):
    with pytest.raises(SubmissionError, match="both a folder and"):
        sha256(zipped(folder, {"a/x": "x"}, {"a": "my weights"}))
    with pytest.raises(SubmissionError, match="twice"):
        sha256(zipped(folder, {"./model.py": "other"}))


def test_a_pipe_is_refused_and_not_waited_on(folder):
    os.mkfifo(folder / "pipe")
    with pytest.raises(SubmissionError, match="not an ordinary file"):
        sha256(folder)


@pytest.mark.parametrize("as_zip", [False, True])
def test_limits_hold_exactly(folder, as_zip):
    source, size = zipped(folder) if as_zip else folder, sum(map(len, contents(folder).values()))
    assert sha256(source, package_bytes=size, package_files=4)
    with pytest.raises(SubmissionError, match=f"more than {size - 1:,} bytes"):
        sha256(source, package_bytes=size - 1)
    with pytest.raises(SubmissionError, match="more than 3 files") as raised:
        sha256(source, package_files=3)
    assert raised.value.code == "size"


def test_a_zip_that_understates_a_size_is_refused(folder):
    path = zipped(folder, {"big": bytes(1_234_567)})
    path.write_bytes(path.read_bytes().replace(struct.pack("<I", 1_234_567), struct.pack("<I", 9)))
    with pytest.raises(SubmissionError, match="not a readable package"):
        sha256(path, package_bytes=100_000)


def test_a_zip_that_could_exhaust_memory_is_refused(folder):
    with pytest.raises(SubmissionError, match="too long"):
        sha256(zipped(folder, {"a/" * 1000 + "x": ""}))
    with zipfile.ZipFile(path := zipped(folder), "a", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("zeros", bytes(1000))
    with pytest.raises(SubmissionError, match="unusual compression"):
        sha256(path)


def test_a_damaged_zip_never_gives_another_package(folder):
    path = zipped(folder)
    whole, expected = path.read_bytes(), sha256(path)
    for index in range(0, len(whole), 7):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 0x55]) + whole[index + 1 :])
        try:
            found = sha256(path)
        except SubmissionError as error:
            assert "given.zip" in str(error)
        else:
            assert found == expected, index


def test_what_is_not_a_package(folder, tmp_path):
    with pytest.raises(UsageError, match="no folder or file"):
        sha256(tmp_path / "absent")
    with pytest.raises(SubmissionError, match="not a readable package"):
        sha256(folder / "model.py")
    (folder / "submission.toml").rename(folder / "Submission.toml.txt")
    with pytest.raises(SubmissionError, match=r"no submission\.toml.*Submission\.toml\.txt"):
        sha256(folder)
    (tmp_path / "empty").mkdir()
    with pytest.raises(SubmissionError, match="emubench new"):
        sha256(tmp_path / "empty")
