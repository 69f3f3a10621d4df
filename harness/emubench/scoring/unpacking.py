"""Unpacking a stranger's upload, with the zip read only inside the sandbox."""

import errno
import os
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, Field

from emubench.core.limits import Limits
from emubench.core.watching import Cancel, on_cancel, watched
from emubench.errors import SubmissionError, UsageError
from emubench.scoring.predictions.file import is_prediction_file
from emubench.submission.manifest import MANIFEST, read_manifest
from emubench.worker import unzipping
from emubench.worker.confined import ConfinedParser
from emubench.worker.options import RunOptions

# A manifest is parsed outside the sandbox, and its text goes onto a board.
_MANIFEST_BYTES = 2**15


@dataclass(frozen=True)
class Unpacked:
    """What to give to `score`. `name` and `task` are the manifest's, and empty without one."""

    path: Path
    predictions_only: bool
    name: str = ""
    task: str = ""


class _Entry(BaseModel):
    name: str | None
    size: int = Field(0, ge=0)
    folder: bool = False


class _Piece(BaseModel):
    piece: int = Field(gt=0, le=unzipping.PIECE_BYTES)


def unpack(
    upload: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    options: RunOptions | None = None,
    cancel: Cancel | None = None,
) -> Unpacked:
    """Unpack an upload into plain files, and say what it holds. This runs none of its code.

    Args:
        upload: A file. If its name does not end in `.zip`, it is taken as predictions and left
            as it is; `score` reads those in the sandbox where isolation is required.
        out: A folder to create.
        options: The limits, and whether isolation is required.
        cancel: A `threading.Event`. Setting it stops the work.

    Raises:
        SubmissionError: If the zip is damaged or too large, leads out of its folder, or has a
            faulty manifest.
        UsageError: If `out` cannot be written, or the required isolation is not available.
        CancelledError: If `cancel` was set.
    """
    path, folder, options = Path(upload).absolute(), Path(out).absolute(), options or RunOptions()
    if path.suffix.lower() == ".zip":
        try:
            folder.mkdir(parents=True)
            with (
                watched(None, cancel),
                ConfinedParser(unzipping.__name__, path, options) as parser,
                on_cancel(parser.interrupt),
                parser.exchange(),
            ):
                parser.channel.send({"path": str(path)})
                _receive_files(parser, folder, options.limits)
        except OSError as error:
            if error.errno == errno.ENAMETOOLONG:
                raise SubmissionError(f"{path} holds a name that is too long.") from None
            raise UsageError(f"Cannot unpack into {folder}: {error.strerror}.") from None
        path = _content_of(folder)
    if (path / MANIFEST).is_file():
        if (path / MANIFEST).stat().st_size > _MANIFEST_BYTES:
            raise SubmissionError(f"{MANIFEST} has over {_MANIFEST_BYTES:,} bytes. Shorten it.")
        manifest = read_manifest(path)
        return Unpacked(path, False, manifest.name, manifest.task)
    if path.is_file() and path.suffix.lower() == ".zip":
        raise SubmissionError(f"{upload} holds only another zip, {path.name!r}. Send that one.")
    predictions_only = is_prediction_file(str(path))
    if path.is_file() and not predictions_only:
        raise SubmissionError(
            f"{path.name!r} is neither a package nor a prediction file. A package has a "
            f"{MANIFEST}, which `emubench new` writes."
        )
    return Unpacked(path, predictions_only)


def _receive_files(parser: ConfinedParser, folder: Path, limits: Limits) -> None:
    files = folders = size = 0
    while (entry := _Entry.model_validate(parser.receive())).name is not None:
        if {"", ".", ".."} & set(entry.name.split("/")):
            raise ValueError("a path that leads out")
        files, folders, size = files + (not entry.folder), folders + entry.folder, size + entry.size
        if max(files, folders) > limits.package_files or size > limits.package_bytes:
            raise SubmissionError(
                f"The package unpacks to more than {limits.package_bytes:,} bytes or "
                f"{limits.package_files:,} files. Remove what the model does not need.",
                code="size",
            )
        if entry.folder:
            (folder / entry.name).mkdir()
        else:
            _receive_file(parser, folder / entry.name, entry.size)


def _receive_file(parser: ConfinedParser, path: Path, size: int) -> None:
    with path.open("xb") as file:
        while file.tell() < size:
            piece = bytearray(_Piece.model_validate(parser.receive()).piece)
            if file.tell() + len(piece) > size:
                raise ValueError("more than was announced")
            parser.channel.receive_into(memoryview(piece))
            file.write(piece)


def _content_of(folder: Path) -> Path:
    """The folder without those that merely enclose it, or its only file."""
    while folder.is_dir() and not (folder / MANIFEST).is_file():
        inside = list(folder.iterdir())
        if len(inside) != 1:
            break
        folder = inside[0]
    return folder
