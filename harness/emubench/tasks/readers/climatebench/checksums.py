"""Which archive each file of a folder came from, so that a score can say whether it matched."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from filelock import FileLock

from emubench.core.progress import notice
from emubench.core.storage import atomic_path
from emubench.errors import DataError
from emubench.result import Checksums

# Four independent projects record these MD5s. They have not been checked against Zenodo itself,
# which is why another checksum gets a warning and not a refusal.
KNOWN = {
    "train_val.tar.gz": "9bf0ebd9662667cc1ed78fd3eb5cad4e",
    "test.tar.gz": "a09a3ddc8c24e1d6d4b1ee4be5936510",
}
RECORD = "checksums.json"
_FORMAT_VERSION = 1


class _Origin(TypedDict):
    archive: str
    md5: str
    size: int
    modified: int


def check_archive(archive: Path) -> str:
    """An archive's MD5, with a warning if it is not the known one."""
    try:
        with archive.open("rb") as file:
            md5 = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    except OSError as cause:
        raise DataError(f"Cannot read {archive}: {cause.strerror}.") from None
    if md5 != KNOWN[archive.name]:
        notice(
            f"Warning: {archive} does not match the known checksum: its MD5 is {md5}, not "
            f"{KNOWN[archive.name]}. Its data may differ from the published data, and every "
            "result will say so. To fetch it afresh, prepare an empty folder."
        )
    return md5


def record(archive: Path, md5: str, unpacked: Sequence[Path]) -> None:
    """Note that these files, which lie beside the archive, came out of it."""
    path = archive.with_name(RECORD)
    try:
        with FileLock(path.with_name(f".{RECORD}.lock")):
            origins = _origins(path) | {
                file.name: _Origin(
                    archive=archive.name,
                    md5=md5,
                    size=file.stat().st_size,
                    modified=file.stat().st_mtime_ns,
                )
                for file in unpacked
            }
            with atomic_path(path) as partial:
                content = {"format_version": _FORMAT_VERSION, "files": origins}
                partial.write_text(json.dumps(content, indent=2))
    except OSError as cause:
        raise DataError(f"Cannot write {path}: {cause.strerror}.") from None


def verdict(folder: Path, files: Sequence[Path]) -> Checksums:
    """`mismatched` if any file came from another archive; `matched` if all are as unpacked."""
    origins, untouched = _origins(folder / RECORD), 0
    for file in files:
        origin, status = origins.get(file.name), file.stat()
        if origin is None or origin["size"] != status.st_size:
            continue
        # A copy gets a new time. That leaves a match unproven, but does not mend a mismatch.
        if origin["md5"] != KNOWN.get(origin["archive"]):
            return "mismatched"
        if origin["modified"] == status.st_mtime_ns:
            untouched += 1
    return "matched" if files and untouched == len(files) else "unknown"


def _origins(path: Path) -> dict[str, _Origin]:
    """A record that is absent, damaged or of a newer format proves nothing."""
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] != _FORMAT_VERSION:
            return {}
        return {
            name: _Origin(
                archive=str(row["archive"]),
                md5=row["md5"],
                size=row["size"],
                modified=row["modified"],
            )
            for name, row in stored["files"].items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
