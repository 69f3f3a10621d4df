"""Listing the files of a folder or a zip in one form, and refusing those that lead out."""

import io
import os
import posixpath
import stat
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO

from emubench.errors import SubmissionError

# What editors, archivers and tools leave beside a model. `.env` tends to hold secrets.
_CLUTTER = frozenset(
    {
        *("__MACOSX", ".DS_Store", "Thumbs.db", "desktop.ini", "__pycache__", ".git", ".env"),
        *(".venv", ".idea", ".vscode", ".ipynb_checkpoints"),
        *(".mypy_cache", ".pytest_cache", ".ruff_cache"),
    }
)
_MAX_LINK_DEPTH = 20
_MAX_NAME_LENGTH = 1000
_UTF8_FLAG, _ENCRYPTED_FLAG = 0x800, 0x1


@dataclass(frozen=True)
class File:
    """A file of a package. A folder has no `open`; it is listed so that it counts to the limit."""

    name: str
    size: int = 0
    open: Callable[[], IO[bytes]] | None = None


def folder_files(root: Path, leave_out: Path | None = None) -> Iterator[File]:
    """The files under `root`. A link that stays inside stands for what it points at."""
    root = root.resolve()

    def walk(folder: Path, prefix: str, above: tuple[Path, ...]) -> Iterator[File]:
        for path in sorted(folder.iterdir()):
            if _is_clutter(path.name) or path == leave_out:
                continue
            name = prefix + _portable(path.name)
            real = Path(os.path.realpath(path))
            if not real.is_relative_to(root):
                raise _leads_out(name)
            if not real.exists() or real in above:
                raise _leads_nowhere(name)
            if real.is_dir():
                yield File(name)
                yield from walk(real, f"{name}/", (*above, real))
            elif real.is_file():
                yield File(name, real.stat().st_size, partial(io.FileIO, real))
            else:
                raise SubmissionError(f"{name!r} is not an ordinary file. Remove it.")

    return walk(root, "", (root,))


def zip_files(archive: zipfile.ZipFile) -> Iterator[File]:
    """The files in a zip. A link that stays inside stands for what it points at."""
    members: dict[str, zipfile.ZipInfo] = {}
    links: dict[str, str] = {}
    children: dict[str, set[str]] = {".": set()}
    for info in archive.infolist():
        written = _member_name(info)
        if PureWindowsPath(written).anchor or ".." in written.split("/"):
            raise SubmissionError(
                f"The path {written!r} leads out of the package. Make the zip with `emubench pack`."
            )
        name = posixpath.normpath(written)
        if written.endswith("/") or name == "." or any(map(_is_clutter, name.split("/"))):
            continue
        if info.flag_bits & _ENCRYPTED_FLAG:
            raise SubmissionError(f"{name!r} is encrypted. Make the zip without a password.")
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # zipfile unpacks the other kinds without a bound on memory.
            raise SubmissionError(
                f"{name!r} has an unusual compression. Make the zip with `emubench pack`."
            )
        if members.setdefault(name, info) is not info:
            raise SubmissionError(f"{name!r} occurs twice. Make the zip with `emubench pack`.")
        if stat.S_ISLNK(info.external_attr >> 16):
            with archive.open(info) as link:
                links[name] = _portable(os.fsdecode(link.read(4 * _MAX_NAME_LENGTH + 1)))
        while name != ".":
            parent = posixpath.dirname(name) or "."
            children.setdefault(parent, set()).add(name)
            name = parent
    if both := sorted(members.keys() & children.keys()):
        raise SubmissionError(f"{both[0]!r} is both a folder and a file or link. Remake the zip.")

    def resolve(path: str, name: str, depth: int = 0) -> str:
        real = "."
        if depth > _MAX_LINK_DEPTH:
            raise _leads_nowhere(name)
        for part in path.split("/"):
            parent, real = real, posixpath.normpath(f"{real}/{part}")
            if real == ".." or (real in links and PureWindowsPath(links[real]).anchor):
                raise _leads_out(name)
            if real in links:
                real = resolve(f"{parent}/{links[real]}", name, depth + 1)
        return real

    def walk(folder: str, prefix: str, above: tuple[str, ...]) -> Iterator[File]:
        for child in sorted(children[folder]):
            name = prefix + posixpath.basename(child)
            real = resolve(child, name)
            if real in members:
                yield File(name, members[real].file_size, partial(archive.open, members[real]))
            elif real in children and real not in above:
                yield File(name)
                yield from walk(real, f"{name}/", (*above, real))
            else:
                raise _leads_nowhere(name)

    return walk(".", "", (".",))


def _member_name(info: zipfile.ZipInfo) -> str:
    name = info.filename
    if not info.flag_bits & _UTF8_FLAG:
        # macOS writes UTF-8 without saying so.
        with suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return _portable(name.replace("\\", "/"))


def _portable(name: str) -> str:
    """One spelling of a name, so that a package has one hash on every system."""
    if len(name) > _MAX_NAME_LENGTH:
        raise SubmissionError(f"The path {name[:60]!r}... is too long. Shorten it.")
    if "\\" in name or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise SubmissionError(f"The name {name!r} cannot be used on every system. Rename the file.")
    return unicodedata.normalize("NFC", name)


def _is_clutter(name: str) -> bool:
    return name in _CLUTTER or name.startswith("._")


def _leads_out(name: str) -> SubmissionError:
    return SubmissionError(f"The link {name!r} leads out of the package. Put a copy in its place.")


def _leads_nowhere(name: str) -> SubmissionError:
    return SubmissionError(f"The link {name!r} is broken or leads in a circle. Remove it.")
