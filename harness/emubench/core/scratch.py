"""The model's scratch folder on disk, for machines that cannot give it one in memory."""

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PREFIX = "emubench-scratch-"
_SECONDS_TO_LOCK = 60


@contextmanager
def scratch_folder(parent: str) -> Iterator[str]:
    """Yield an empty folder and remove it afterwards, with any that a crash left behind."""
    for old in Path(parent).glob(f"{_PREFIX}*"):
        with suppress(OSError), _locked(old):
            status = old.stat()
            if status.st_uid == os.geteuid() and time.time() - status.st_mtime > _SECONDS_TO_LOCK:
                _remove(old)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent)).resolve()
    try:
        with ExitStack() as stack:
            with suppress(OSError):  # where there are no locks, nothing is swept either
                stack.enter_context(_locked(folder))
            yield str(folder)
    finally:
        _remove(folder)


def bytes_in(folder: str) -> int:
    """The space that a folder's files take up."""
    total = 0
    with suppress(RecursionError):
        for parent, _, names in os.walk(folder):
            for name in names:
                with suppress(OSError):
                    total += os.lstat(os.path.join(parent, name)).st_blocks * 512
    return total


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def _remove(folder: Path) -> None:
    for parent, children, _ in os.walk(folder):
        for child in (Path(parent, name) for name in children):
            if not child.is_symlink():
                with suppress(OSError):
                    child.chmod(0o700)  # a read-only folder cannot be emptied
    shutil.rmtree(folder, ignore_errors=True)
