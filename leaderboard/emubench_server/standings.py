"""Which of a team's submissions stand on the board: its best live ones, or its finals."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from django.db.models import QuerySet

from . import state
from .db.models import Submission, Team
from .state import HostedTask

FINALS = 2


class Candidate(NamedTuple):
    """A scored submission, in as few columns as choosing needs."""

    id: str
    team: int
    name: str
    live_score: float
    test_score: float
    picked: bool


def eligible(task: HostedTask) -> QuerySet:
    """The submissions that have a score under the task's present rules and data."""
    return Submission.objects.filter(task=task.info.id, board=task.board, withdrawn="")


def outdated() -> QuerySet:
    """The submissions that were scored under other rules or data, and so need rescoring."""
    tasks = state.competition().tasks
    scored = Submission.objects.filter(task__in=list(tasks), withdrawn="").exclude(board="")
    return scored.exclude(board__in=[task.board for task in tasks.values()])


def by_team(task: HostedTask, team: Team | None = None) -> dict[int, list[Candidate]]:
    """Each team's candidates, best live score first. Of equal ones, the earlier leads."""
    found = eligible(task) if team is None else eligible(task).filter(team=team)
    rows = found.order_by("received", "id").values_list(*Candidate._fields)
    badness = task.primary.badness
    teams = defaultdict(list)
    for candidate in sorted(map(Candidate._make, rows), key=lambda c: badness(c.live_score)):
        teams[candidate.team].append(candidate)
    return teams


def finals(candidates: list[Candidate]) -> list[Candidate]:
    """Those that the team picked, filled up with its best live ones. No test score decides it."""
    return sorted(candidates, key=lambda candidate: not candidate.picked)[:FINALS]


def standing(task: HostedTask, candidates: list[Candidate], *, closed: bool) -> list[Candidate]:
    """One team's rows, best first."""
    if closed:
        badness = task.primary.badness
        candidates = sorted(finals(candidates), key=lambda each: badness(each.test_score))
    return _first_of_each_name(candidates)[: state.competition().config.rows_per_team]


def _first_of_each_name(candidates: Iterable[Candidate]) -> list[Candidate]:
    first: dict[str, Candidate] = {}
    for candidate in candidates:
        first.setdefault(candidate.name, candidate)
    return list(first.values())
