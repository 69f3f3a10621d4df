"""Telling cheaply whether files have changed."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path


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
