"""Where emubench keeps its files, how it writes them whole, and how it sees that they changed."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs


def home() -> Path:
    """The folder for data, caches and the default results store: `EMUBENCH_HOME`."""
    chosen = os.environ.get("EMUBENCH_HOME") or platformdirs.user_data_dir("emubench")
    return Path(chosen).expanduser().resolve()


@contextmanager
def atomic_path(final: Path) -> Iterator[Path]:
    """Yield an unused sibling path, and rename it to `final` if the block succeeds.

    The block may make a file or a folder there. A file replaces an existing file; a folder
    needs `final` to be absent or empty.

    Args:
        final: Where the file or folder is to appear. Its parents are created.

    Raises:
        OSError: If it cannot be put there. What the block made is removed.

    Examples:
        >>> with atomic_path(Path("note.txt")) as unfinished:
        ...     _ = unfinished.write_text("whole")
        >>> Path("note.txt").read_text()
        'whole'
    """
    final.parent.mkdir(parents=True, exist_ok=True)
    partial = final.with_name(f".{final.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        os.replace(partial, final)
    finally:
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)


def file_stamps(paths: Iterable[str | os.PathLike[str]]) -> list[tuple[str, int, int, int]]:
    """The path, size, and times of modification and change of every file under `paths`, sorted.

    Links to files and folders are followed, so the stamps change with what lies behind them.

    Args:
        paths: Files and folders. One that does not exist has no stamp.
    """
    stamps = []
    for path in paths:
        for file in _files(Path(path), ()):
            status = file.stat()
            stamps.append((str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return sorted(stamps)


def _files(path: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    if path.is_file():
        yield path
    elif path.is_dir() and (real := path.resolve()) not in above:  # A link may lead back up.
        for entry in path.iterdir():
            yield from _files(entry, (*above, real))
