"""The live leaderboard: the static site's files, made in memory whenever the standings change."""

import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from emubench.arrays import Arrays
from emubench.result import Result
from emubench_leaderboard.output import File, write_site
from emubench_leaderboard.pages import Host
from emubench_leaderboard.ranking import Board, rank
from emubench_leaderboard.site import site_files

from . import results, schedule, standings, state
from .db.models import UNFINISHED, Desk, Submission

_TEMPLATES = Path(__file__).parent / "web" / "templates"


def host(notice: str = "", *, live: bool = True) -> Host:
    """What surrounds every page. It is the same for everyone, so pages can be shared."""
    config = state.competition().config
    context = {"title": config.title, "description": config.description, "notice": notice}
    return Host(_TEMPLATES, context | {"live": live})


class View:
    """The boards as everyone may see them, at one revision of the database."""

    def __init__(self, revision: int, phase: schedule.Phase) -> None:
        self.key, self.closed = (revision, phase), phase == "closed"
        self.results: list[Result] = []
        self._submissions: dict[str, Submission] = {}
        self._content: dict[str, bytes] = {}
        scorings, splits = {}, {}
        for name, task in state.competition().tasks.items():
            if results.is_sealed(task, closed=self.closed):
                splits[name] = task.live_split
            counts = {
                candidate.id: len(candidates)
                for candidates in standings.by_team(task).values()
                for candidate in standings.standing(task, candidates, closed=self.closed)
            }
            standing = standings.eligible(task).select_related("team").in_bulk(counts)
            for submission in standing.values():
                result = results.shown(submission, task, closed=self.closed)
                self.results.append(result)
                self._submissions[result.id] = submission
                scorings[result.id] = counts[submission.id]
        self._notice = _notice(phase)
        self._host = replace(host(self._notice), splits=splits, scorings=scorings)

    @cached_property
    def boards(self) -> dict[str, Board]:
        """The board of each task that has a row."""
        return {board.task.id: board for board in rank(self.results, self._host.splits)}

    @cached_property
    def files(self) -> dict[str, File]:
        return site_files(self, self._host)

    @cached_property
    def front_pages(self) -> list[str]:
        """The files that most visitors ask for."""
        return [path for path in self.files if path.endswith("index.html")]

    def content(self, path: str) -> bytes:
        """One of `files`."""
        if path not in self._content:
            made = self.files[path].make()
            self._content[path] = made.encode(errors="replace") if isinstance(made, str) else made
        return self._content[path]

    def rows(self, task: str) -> list[dict[str, Any]]:
        """A task's board, as the API gives it."""
        if (board := self.boards.get(task)) is None:
            return []
        return [
            {
                "rank": row.rank,
                "team": row.latest.submission.owner,
                "name": row.latest.submission.name,
                "score": row.values[board.primary_key].mean,
                "interval": row.interval,
                "tied": row.tied,
                "submitted": self._submissions[row.latest.id].received.isoformat(),
            }
            for row in board.rows
        ]

    def freeze(self, out: Path) -> Path:
        """Write these pages as a static site, and return its first page."""
        folder = out.expanduser().resolve()
        frozen = replace(self._host, context=host(self._notice, live=False).context)
        write_site(folder, site_files(self, frozen))
        return folder / "index.html"

    def origin(self, result: Result) -> str:
        """What the site's cache of figures depends on."""
        return " ".join(result.splits)

    def details(self, result: Result) -> Mapping[str, Arrays]:
        """The arrays behind a row's figures, without those of sealed splits."""
        return results.details(self._submissions[result.id].run_id, result.splits)


_lock = threading.Lock()
_latest: View | None = None


def current() -> View:
    """The boards as of now. Nothing is computed unless they have changed."""
    global _latest
    with _lock:
        key = Desk.objects.values_list("revision", flat=True).get(), schedule.phase()
        if _latest is None or _latest.key != key:
            _latest = View(*key)
        return _latest


def _notice(phase: schedule.Phase) -> str:
    competition = state.competition()
    opens, closes = competition.config.opens, competition.config.closes
    sealed = any(task.live_split != "test" for task in competition.tasks.values())
    sentences = []
    if phase == "upcoming" and opens:
        sentences.append(f"The competition opens on {schedule.moment(opens)}.")
    elif phase == "open" and closes:
        sentences.append(f"Live standings. The competition closes on {schedule.moment(closes)}.")
    elif phase == "extended" and (last := schedule.last_deadline()):
        sentences.append(f"Closed, but for extensions that end on {schedule.moment(last)}.")
    elif phase == "closed":
        sentences.append("Final standings, from each team's finals on the test split.")
        if waiting := Submission.objects.filter(status__in=UNFINISHED).count():
            sentences.append(f"They may still change: the queue holds {waiting} more.")
    if sealed and phase != "closed":
        sentences.append(f"The test scores are sealed{' until the close' if closes else ''}.")
    if outdated := standings.outdated().count():
        sentences.append(
            f"The rules or the data have changed, and earlier scores ({outdated}) are left out "
            "until the organiser rescores them."
        )
    return " ".join(sentences)
