"""A submission's private snapshot and its reproducible zip.

The zip is never compressed. Weights hardly shrink, and compressors differ between systems, whereas
this way the same files give the same bytes, and `sha256sum` gives the hash that a result records.
"""

import errno
import hashlib
import os
import shutil
import stat
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from emubench.core.limits import Limits
from emubench.core.scratch import scratch_folder
from emubench.core.storage import atomic_path, home
from emubench.errors import SubmissionError, UsageError
from emubench.submission import _mlflow_models
from emubench.submission._contents import File, folder_files, zip_files
from emubench.submission.manifest import MANIFEST, Manifest, read_manifest

_CHUNK_BYTES = 2**20
_PROGRAM_STARTS = (b"#!", b"\x7fELF")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError)


@dataclass(frozen=True)
class Submission:
    """A package as it was when opened. `size_bytes` is unpacked; `sha256` is that of `archive`."""

    root: Path
    manifest: Manifest
    sha256: str
    size_bytes: int
    archive: Path


@contextmanager
def open_submission(
    source: str | os.PathLike[str], limits: Limits, task_id: str | None = None
) -> Iterator[Submission]:
    """Snapshot a folder, a zip or an MLflow model URI. The snapshot goes when the block ends.

    `task_id` serves an MLflow model, which has no manifest to name its task. Raises
    `SubmissionError` for a faulty package, and `UsageError` if there is nothing at `source`.
    """
    with _scratch() as scratch:
        yield _snapshot(os.fspath(source), scratch, limits, task_id)


def pack(
    submission: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    limits: Limits | None = None,
) -> Path:
    """Write a submission's reproducible zip, and return its path. This runs none of its code.

    Args:
        submission: A package's folder or zip.
        out: The zip, or its folder. By default it goes beside the package, under the same name.
            It replaces an earlier package, and no other file.
        limits: The largest size and number of files to accept.

    Raises:
        SubmissionError: If the package or its manifest is faulty.
        UsageError: If there is nothing at `submission`, or `out` cannot be written.
    """
    source = _locate(os.fspath(submission))
    target = Path(out).expanduser().resolve() if out else source.parent
    if target.is_dir():
        target /= f"{source.name if source.is_dir() else source.stem + '-packed'}.zip"
    if target == source or (target.exists() and not _is_package(target)):
        raise UsageError(f"Packing would overwrite {target}. Choose another file with --out.")
    with _scratch() as scratch:
        packed = _snapshot(str(source), scratch, limits or Limits(), None, leave_out=target)
        try:
            with atomic_path(target) as partial:
                shutil.move(packed.archive, partial)
        except OSError as cause:
            raise UsageError(f"Cannot write {target}: {cause.strerror}.") from None
    return target


def _snapshot(
    source: str, scratch: Path, limits: Limits, task_id: str | None, leave_out: Path | None = None
) -> Submission:
    root, archive = scratch / "package", scratch / "submission.zip"
    is_uri = _mlflow_models.is_uri(source)
    path = _mlflow_models.download(source, scratch / "download") if is_uri else _locate(source)
    try:
        with ExitStack() as stack:
            if path.is_dir():
                listed = folder_files(path, leave_out)
            else:
                listed = zip_files(stack.enter_context(zipfile.ZipFile(path)))
            size = _copy(_package_files(listed, limits), root, archive, limits)
    except SubmissionError as error:
        raise SubmissionError(f"{source}: {error}", code=error.code) from None
    except (*_DAMAGE, UnicodeDecodeError, RecursionError) as cause:
        raise SubmissionError(
            f"{source} is not a readable package: {cause}. A submission is a folder with "
            f"{MANIFEST}, or its zip as `emubench pack` makes it."
        ) from None
    except OSError as cause:
        if cause.errno in (errno.ENOSPC, errno.EDQUOT):
            raise UsageError(
                f"There is no room in {scratch.parent} for two copies of {source}. "
                "Free some space, or set EMUBENCH_HOME."
            ) from None
        raise SubmissionError(f"Cannot read {source}: {cause}.") from None

    if (root / MANIFEST).is_file():
        manifest = read_manifest(root, f"{source.removesuffix(MANIFEST).rstrip('/')}/{MANIFEST}")
    else:
        manifest = _mlflow_models.manifest(source if is_uri else path.stem, task_id)
    with archive.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    return Submission(root, manifest, sha256, size, archive)


def _locate(source: str) -> Path:
    path = Path(source).expanduser().absolute()
    if not (os.path.isdir(path) or os.path.isfile(path)):
        raise UsageError(f"There is no folder or file at {source}.")
    return (path.parent if path.name == MANIFEST else path).resolve()


def _package_files(listed: Iterable[File], limits: Limits) -> list[File]:
    """The files within the limits, named from the manifest's folder and sorted."""
    files: list[File] = []
    folders = size = 0
    for file in listed:
        if file.open:
            files.append(file)
        else:
            folders += 1
        if max(len(files), folders) > limits.package_files:
            raise SubmissionError(
                f"The package has more than {limits.package_files:,} files or folders. Remove "
                "what the model does not need, or raise the limit `package_files`.",
                code="size",
            )
        size += file.size
        _check_size(size, limits)

    markers = {MANIFEST, _mlflow_models.MARKER}
    inner = files
    while not markers & {file.name for file in inner}:
        tops = {file.name.partition("/")[0] for file in inner}
        if len(tops) != 1 or "/" not in inner[0].name:
            raise _no_manifest(files)
        inner = [replace(file, name=file.name.partition("/")[2]) for file in inner]
    return sorted(inner, key=lambda file: file.name)


def _no_manifest(files: list[File]) -> SubmissionError:
    like = (file.name for file in files if MANIFEST in file.name.lower())
    found = ", ".join(islice(like, 3))
    remedy = f"It has {found}; check the name and place." if found else "`emubench new` writes one."
    return SubmissionError(f"There is no {MANIFEST} at the top of the package. {remedy}")


def _check_size(size: int, limits: Limits) -> None:
    if size > limits.package_bytes:
        raise SubmissionError(
            f"The package unpacks to more than {limits.package_bytes:,} bytes. Remove what the "
            "model does not need, or raise the limit `package_bytes`.",
            code="size",
        )


def _copy(files: list[File], root: Path, archive: Path, limits: Limits) -> int:
    """Stream each file once, into both the snapshot and the zip. Returns the bytes read."""
    size = 0
    with zipfile.ZipFile(archive, "w") as packed:
        for file in files:
            assert file.open
            path = root / file.name
            path.parent.mkdir(parents=True, exist_ok=True)
            with file.open() as source, path.open("xb") as copy:
                chunk = source.read(_CHUNK_BYTES)
                # Not every zip keeps permissions, so they follow from the content.
                mode = 0o755 if chunk.startswith(_PROGRAM_STARTS) else 0o644
                info = zipfile.ZipInfo(file.name)
                info.create_system, info.external_attr = 3, (stat.S_IFREG | mode) << 16
                info.file_size = file.size
                with packed.open(info, "w") as member:
                    while chunk:
                        size += len(chunk)
                        _check_size(size, limits)
                        copy.write(chunk)
                        member.write(chunk)
                        chunk = source.read(_CHUNK_BYTES)
                if copy.tell() != file.size:
                    raise SubmissionError(f"{file.name!r} is damaged, or still being written.")
            path.chmod(mode)
    return size


def _is_package(path: Path) -> bool:
    with suppress(zipfile.BadZipFile, OSError), zipfile.ZipFile(path) as archive:
        return MANIFEST in archive.namelist()
    return False


@contextmanager
def _scratch() -> Iterator[Path]:
    """A private folder. It is not in the temporary folder, which may be held in memory."""
    parent = home() / "snapshots"
    with ExitStack() as stack:
        try:
            parent.mkdir(parents=True, exist_ok=True)
            folder = stack.enter_context(scratch_folder(str(parent)))
        except OSError as cause:
            raise UsageError(
                f"Cannot write in {parent}: {cause.strerror}. Set EMUBENCH_HOME."
            ) from None
        yield Path(folder)
