"""The site's folder. A ledger lists the files that builds wrote, and what each was made from."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import emubench
from emubench.errors import UsageError

LEDGER = ".emubench-site.json"
_FORMAT_VERSION = 1


class Provisional(str):
    """Content to write for now, and to make again in the next build."""


class File(NamedTuple):
    """A file of the site. `make` is called only if `key` differs from the last build's."""

    key: str
    make: Callable[[], str | bytes]


def write_site(out: Path, files: Mapping[str, File]) -> None:
    """Bring `out` up to date with `files`, touching nothing that a build did not write."""
    try:
        _update(out, files)
    except OSError as error:
        raise UsageError(
            f"Cannot write the site to {out}: {error}. Choose a folder that you can write to."
        ) from error


def _update(out: Path, files: Mapping[str, File]) -> None:
    ledger = _read_ledger(out)
    for name in files:
        if name not in ledger and (out / name).exists():
            raise UsageError(
                f"{out / name} was not written by a leaderboard build, and this one would "
                "replace it. Move it, or choose another folder with --out."
            )
    due = [name for name, file in files.items() if ledger.get(name) != _stamp(out / name, file)]
    stale = [name for name in ledger if name not in files]
    if not due and not stale:
        return

    # Claim the names first, so that the build after an interrupted one knows them as its own.
    ledger |= dict.fromkeys(due, "unfinished")
    _write_ledger(out, ledger)
    try:
        for name in stale:
            _remove(out, name)
            del ledger[name]
        with emubench.progress("Building the leaderboard", len(due)) as advance:
            for name in due:
                content = files[name].make()
                _write(out / name, content)
                if not isinstance(content, Provisional):
                    ledger[name] = _stamp(out / name, files[name])
                advance(1)
    finally:
        _write_ledger(out, ledger)


def _stamp(path: Path, file: File) -> str:
    """With the size in it, a deleted or truncated file is written again."""
    try:
        return f"{file.key} {path.stat().st_size}"
    except FileNotFoundError:
        return "absent"


def _write(path: Path, content: str | bytes) -> None:
    data = content.encode(errors="replace") if isinstance(content, str) else content
    with emubench.atomic_path(path) as partial:
        partial.write_bytes(data)


def _remove(out: Path, name: str) -> None:
    path = out / name
    # The ledger is only a file in the folder: whatever it says, stay inside.
    if path.parent.resolve().is_relative_to(out) and path.is_file():
        path.unlink()
        with suppress(OSError):  # Raised by the first folder that is not empty.
            for folder in path.parents:
                if folder == out:
                    break
                folder.rmdir()


def _read_ledger(out: Path) -> dict[str, str]:
    path = out / LEDGER
    if not path.exists():
        return {}
    with suppress(ValueError, KeyError, TypeError):
        ledger = json.loads(path.read_bytes())
        if ledger["format_version"] == _FORMAT_VERSION:
            return dict(ledger["files"])
    raise UsageError(
        f"{path} is damaged or from a newer emubench, so the site's files cannot be told from "
        "yours. Build into an empty folder."
    )


def _write_ledger(out: Path, files: dict[str, str]) -> None:
    ledger = {"format_version": _FORMAT_VERSION, "files": files}
    _write(out / LEDGER, json.dumps(ledger, indent=0, sort_keys=True))
