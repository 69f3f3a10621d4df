"""When the competition is open, for whom, and when its sealed scores come out."""

from datetime import UTC, datetime
from typing import Literal

from django.db.models import Max
from django.utils import timezone

from . import state
from .db.models import Team
from .refusal import Refusal

Phase = Literal["upcoming", "open", "extended", "closed"]


def deadline(team: Team | None) -> datetime | None:
    """When the competition closes for a team. An extension never shortens it."""
    closes = state.competition().config.closes
    return max(closes, team.deadline) if closes and team and team.deadline else closes


def has_closed(team: Team | None, at: datetime | None = None) -> bool:
    last = deadline(team)
    return last is not None and (at or timezone.now()) > last


def last_deadline() -> datetime | None:
    """When the last extension ends. Scores stay sealed until then, or that team would see them."""
    closes = state.competition().config.closes
    extension = Team.objects.aggregate(last=Max("deadline"))["last"]
    return max(closes, extension) if closes and extension else closes


def phase() -> Phase:
    config, now = state.competition().config, timezone.now()
    if config.opens and now < config.opens:
        return "upcoming"
    if not has_closed(None, now):
        return "open"
    last = last_deadline()
    return "extended" if last and now <= last else "closed"


def require_open(team: Team, at: datetime) -> None:
    opens, last = state.competition().config.opens, deadline(team)
    if opens and at < opens:
        raise Refusal(403, f"The competition opens on {moment(opens)}.")
    if last and at > last:
        raise Refusal(403, f"The competition closed on {moment(last)}.")


def moment(when: datetime) -> str:
    return when.astimezone(UTC).strftime("%Y-%m-%d %H:%M UTC")
