"""Which files make up the site, and what each one depends on."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import TypeAlias

import emubench
from emubench.errors import EmubenchError
from emubench.result import Result

from . import columns, downloads, figures
from .board_data import board_data, standings
from .output import File, Provisional, write_site
from .pages import render
from .ranking import Board, rank, stands
from .sources import Sources
from .text import digest, one_line, script_json

Files: TypeAlias = Iterator[tuple[str, File]]

_PACKAGE = Path(__file__).parent


def build_site(
    out: str | os.PathLike[str],
    *,
    store: "emubench.ResultStore | None" = None,
    exports: Iterable[str | os.PathLike[str]] = (),
) -> Path:
    """Write the leaderboard into the folder `out`, and return the path of its first page.

    Results come from `store` and from `exports` (export files, or folders of them); with
    neither, from the default store. Only files whose content is out of date are written. Files
    of earlier builds that are no longer needed are removed, and no other file is touched.

    Raises `UsageError` if `out` cannot be written, or a file of someone else's is in the way.
    """
    named = [exports] if isinstance(exports, str | os.PathLike) else exports
    paths = [Path(path).expanduser() for path in named]
    if store is None and not paths:
        store = emubench.ResultStore()
    folder = Path(out).expanduser().resolve()
    write_site(folder, dict(_site_files(Sources(store, paths))))
    return folder / "index.html"


@cache
def _edition() -> str:
    """A hash of this package, since a change to it may change any file."""
    content = hashlib.sha256(emubench.__version__.encode())
    for pattern in ("*.py", "templates/*", "assets/*"):
        for path in sorted(_PACKAGE.glob(pattern)):
            content.update(path.read_bytes())
    return content.hexdigest()[:12]


def _page(key: str, template: str, root: str, **context: object) -> File:
    return File(key, partial(render, template, root=root, edition=_edition(), **context))


def _site_files(sources: Sources) -> Files:
    """In the order of writing: a page comes after what it links to."""
    results = sources.results
    hashes = {r.id: hashlib.sha256(r.model_dump_json().encode()).hexdigest() for r in results}
    boards = rank(results)
    for path in sorted((_PACKAGE / "assets").iterdir()):
        yield f"assets/{path.name}", File(_edition(), path.read_bytes)
    for board in boards:
        for name, file in _board_files(board, sources, hashes):
            yield f"boards/{board.slug}/{name}", file

    key = digest(_edition(), sorted(hashes.values()))
    unranked = [result for result in results if not stands(result) and result.withdrawn is None]
    unranked.sort(key=lambda result: (-result.created.timestamp(), result.id))
    if unranked:
        yield "unranked.html", _page(key, "unranked.html", "", results=unranked)
    yield "index.html", _page(key, "overview.html", "", boards=boards, unranked=len(unranked))


def _board_files(board: Board, sources: Sources, hashes: dict[str, str]) -> Files:
    shared = digest(
        _edition(),
        board.task.model_dump_json(),
        board.hidden_targets,
        [reference.model_dump_json() for reference in board.references],
    )
    row_keys = []
    for row in board.rows:
        row_keys.append(digest(shared, [hashes[result.id] for result in row.history]))
        if not board.hidden_targets:
            drawn = digest(_edition(), row.latest.id, sources.origin(row.latest))
            yield f"figures/{row.slug}.js", File(drawn, partial(_figures, row.latest, sources))
        page = _page(row_keys[-1], "entry.html", "../../../", board=board, row=row)
        yield f"entries/{row.slug}.html", page

    key = digest(row_keys)
    saved = {
        f"{board.slug}.{suffix}": cache(partial(write, board))
        for suffix, (_, write) in downloads.FORMATS.items()
    }
    for name, content in saved.items():
        yield name, File(key, content)
    yield (
        "downloads.js",
        File(key, lambda: _script("downloads", {n: c() for n, c in saved.items()})),
    )
    yield "standings.js", File(key, lambda: _script("standings", standings(board)))
    page = _page(
        key,
        "board.html",
        "../../",
        board=board,
        data=partial(board_data, board),
        published=columns.published(board),
        credits=list(dict.fromkeys((each.source, each.note) for each in board.task.published)),
        downloads=downloads.FORMATS,
    )
    yield "index.html", page


def _script(name: str, value: object) -> str:
    """Data as a script, because a page opened from file:// may not fetch JSON."""
    return f"emubench.{name} = {script_json(value)};\n"


def _figures(result: Result, sources: Sources) -> str:
    try:
        return _script("figures", figures.describe(result.task, sources.details(result)))
    except (EmubenchError, LookupError, ValueError) as error:
        emubench.notice(
            f"Warning: '{one_line(result.submission.name)}' (result {one_line(result.id)}) has no "
            f"figures, because its details cannot be read: {error!r}. The next build tries again."
        )
        return Provisional(_script("figures", []))
