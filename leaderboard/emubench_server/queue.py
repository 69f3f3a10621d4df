"""Whose turn it is, why the others wait, and what becomes of work that was cut short."""

from collections import Counter
from typing import Any, Literal

from django.db.models import F
from django.utils import timezone

from emubench.errors import Code

from .admission import NO_QUOTA_USED
from .db.models import Desk, Status, Submission, Team, exclusively

Setback = Literal["crashes", "interruptions", "faults"]

STARTING = "The scorer is starting."
NO_RESULT = {"run_id": "", "board": "", "live_score": None, "test_score": None}

# How many setbacks of each kind end a submission, and what its team is told then.
_PATIENCE: dict[Setback, tuple[int, str]] = {
    "crashes": (2, "The scorer died twice while it ran this model, as when memory runs out."),
    "interruptions": (20, "The server went down again and again while it ran this model."),
    "faults": (3, "The server could not score this. The organiser can see why, and rescore it."),
}


def turns() -> list[str]:
    """The ids of the queued submissions, in the order in which they will be scored.

    Every team's first comes before any team's second. The team that was served longest ago leads.
    """
    queued = Submission.objects.filter(status=Status.QUEUED).order_by("received", "id")
    seen: Counter[int] = Counter()
    team_order: dict[int, tuple[float, int]] = {}
    keys = {}
    for identifier, team, served in queued.values_list("id", "team", "team__last_served"):
        team_order.setdefault(team, (served.timestamp() if served else 0, len(team_order)))
        keys[identifier] = seen[team], team_order[team]
        seen[team] += 1
    return sorted(keys, key=keys.__getitem__)


class Line:
    """The queue at one moment."""

    def __init__(self) -> None:
        self.places = {identifier: place for place, identifier in enumerate(turns(), 1)}
        self.busy = Submission.objects.filter(status=Status.RUNNING).exists()
        self.desk = Desk.objects.get()

    def reason(self, submission: Submission) -> str:
        """Why a queued submission is not running yet."""
        ahead = self.places.get(submission.id, 1) - 1
        if ahead:
            count = "1 submission is" if ahead == 1 else f"{ahead} submissions are"
            place = f"{count} ahead of it; teams take turns."
        else:
            place = "It is next, after the one being scored." if self.busy else "It is next."
        return " ".join(filter(None, [submission.stage, self.desk.pause, place]))


def pause(reason: str, detail: str = "") -> None:
    """Say why nothing is being scored, or with an empty reason that scoring goes on."""
    Desk.objects.update(pause=reason, pause_detail=storable(detail))


def claim() -> Submission | None:
    """Mark the next submission as running, and return it."""
    if not Submission.objects.filter(status=Status.QUEUED).exists():
        return None
    with exclusively():
        if not (order := turns()):
            return None
        chosen = Submission.objects.filter(id=order[0])
        chosen.update(status=Status.RUNNING, stage="Starting", fraction=None)
        submission = chosen.select_related("team").get()
        Team.objects.filter(id=submission.team_id).update(last_served=timezone.now())
    return submission


def update(submission: Submission, **fields: Any) -> bool:
    """Change a running submission. Returns False, with nothing changed, if it was cancelled."""
    current = Submission.objects.filter(
        id=submission.id, round=submission.round, status=Status.RUNNING
    )
    return bool(current.update(**fields))


def finish(submission: Submission, status: str, **fields: Any) -> bool:
    """Give a running submission its verdict. Returns False if it was cancelled."""
    blank = {"stage": "", "fraction": None, "error": "", "code": "", "hidden_error": ""}
    with exclusively(changes_boards=True):
        return update(submission, status=status, **blank | fields)


def put_back(submission: Submission, why: str = "") -> None:
    """Queue a running submission again, through no fault of its own."""
    update(submission, status=Status.QUEUED, stage=why, fraction=None)


def set_back(
    submission: Submission, kind: Setback, detail: str = "", error: str = "", code: Code = "other"
) -> None:
    """Try a running submission again, or end it if that keeps happening. No quota is used."""
    most, message = _PATIENCE[kind]
    with exclusively():
        update(submission, server_error=storable(detail), **{kind: F(kind) + 1})
        if getattr(submission, kind) + 1 < most:
            put_back(submission, "Its scoring was interrupted, and will start again.")
        elif submission.run_id:  # A rescoring that came to nothing leaves the earlier score.
            finish(submission, Status.SCORED)
        else:
            error = f"{storable(error) or message}\n{NO_QUOTA_USED}"
            finish(submission, Status.FAILED, error=error, code=code, charged=False)


def recover(kind: Setback | None, detail: str = "") -> None:
    """Deal with whatever was running when the scorer ended."""
    for submission in Submission.objects.filter(status=Status.RUNNING):
        if kind is None:
            put_back(submission)
        else:
            set_back(submission, kind, detail)


def storable(text: str) -> str:
    """A model can print anything, but PostgreSQL takes neither NUL nor half a character."""
    return text.replace("\0", "").encode(errors="replace").decode()
