"""Users, teams and tokens, and the limits on guessing at them."""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from django.contrib.auth.hashers import make_password
from django.contrib.auth.password_validation import validate_password
from django.core.exceptions import ValidationError
from django.utils import timezone

from emubench_leaderboard.text import one_line

from . import schedule, state
from .db.models import LONGEST_NAME, Attempt, Named, Team, Token, User, exclusively, name_key
from .refusal import Refusal

TOKEN_PREFIX = "emu_"
MOST_TOKENS = 50

_WINDOW = timedelta(minutes=15)
# A whole class may share one address, so its limits are wide.
_FAILURES_PER_NAME, _FAILURES_PER_ADDRESS, _SIGNUPS_PER_ADDRESS = 10, 100, 300


def add_user(name: str, team: str | None, *, organiser: bool) -> User:
    """An approved user without a password. Without `team`, they get one named after them."""
    with exclusively():
        user = User(name=name, organiser=organiser)
        user.set_unusable_password()
        _save(user)
        known = None if team is None else Team.objects.filter(key=name_key(team)).first()
        _enter(user, known or _save(Team(name=name if team is None else team)))
    return user


def find_user(name: str) -> User | None:
    return User.objects.filter(key=name_key(name)).first() if "\0" not in name else None


def sign_up(name: str, password: str, code: str, address: str) -> User:
    """A new participant, without a team as yet."""
    config = state.competition().config
    if config.signup == "closed":
        raise Refusal(403, "Sign-up is closed. Ask the organiser for an account.")
    if config.signup == "code":
        with _counting_failures({f"address {address}": _FAILURES_PER_ADDRESS}):
            if not secrets.compare_digest(_digest(code.strip()), _digest(config.join_code.strip())):
                raise Refusal(403, "That is not the join code. The organiser has it.")
    _count({f"sign-ups {address}": _SIGNUPS_PER_ADDRESS})
    user = User(name=name, approved=not config.approval)
    _set_password(user, password)
    with exclusively():
        _save(user)
    return user


def sign_in(name: str, secret: str, address: str) -> User:
    """The user with this password, or with this token in its place."""
    user = find_user(name)
    # A token cannot be guessed, so it also lets in a user whom others' guesses have locked out.
    if not (user and user.tokens.filter(digest=_digest(secret.strip())).exists()):
        limits = {
            f"name {name_key(name)}": _FAILURES_PER_NAME,
            f"address {address}": _FAILURES_PER_ADDRESS,
        }
        with _counting_failures(limits):
            if user is None:
                make_password(secret)  # takes as long as a wrong password does
            if user is None or not user.check_password(secret):
                raise Refusal(401, "The name or the password is wrong.")
    return _enabled(user)


def change_password(user: User, current: str, new: str, address: str) -> None:
    """Set a password. That takes the current one, or a token, if there is one already."""
    if user.has_usable_password():
        sign_in(user.name, current, address)
    _set_password(user, new)
    user.save(update_fields=["password"])


def issue_token(user: User, label: str) -> str:
    """A new token. Only its hash is kept, and only a user's newest tokens."""
    token = TOKEN_PREFIX + secrets.token_urlsafe(32)
    label = one_line(label)[:LONGEST_NAME] or "Unnamed"
    Token.objects.create(user=user, digest=_digest(token), label=label)
    oldest = list(user.tokens.order_by("-id").values_list("id", flat=True)[MOST_TOKENS:])
    Token.objects.filter(id__in=oldest).delete()
    return token


def bearer(authorization: str) -> User:
    """The user whom an Authorization header stands for."""
    scheme, _, token = authorization.strip().partition(" ")
    if scheme.lower() != "bearer":
        raise Refusal(
            401, "Send a token as `Authorization: Bearer TOKEN`, or run `emubench login`."
        )
    found = User.objects.select_related("team").filter(tokens__digest=_digest(token.strip()))
    if (user := found.first()) is None:
        raise Refusal(401, "The token is unknown or was revoked. Run `emubench login` again.")
    return _enabled(user)


def require_approved(user: User) -> None:
    if not user.approved:
        raise Refusal(403, "Your account waits for the organiser's approval.")


def create_team(user: User, name: str) -> None:
    """Make a new team of one."""
    with exclusively():
        _require_free(user)
        _enter(user, _save(Team(name=name)))


def join_team(user: User, invitation: str, address: str) -> None:
    """Join the team whose members passed on this invitation."""
    with _counting_failures({f"address {address}": _FAILURES_PER_ADDRESS}):
        if (team := Team.objects.filter(invitation=one_line(invitation).lower()).first()) is None:
            raise Refusal(404, "No team has that invitation. Its members see it on their page.")
    with exclusively():
        _require_free(user)
        if schedule.has_closed(team):
            raise Refusal(403, "The competition has closed, so teams stay as they are.")
        _enter(user, team)


def _require_free(user: User) -> None:
    """Changing teams after an upload would bring a second quota, and what the first one taught."""
    require_approved(user)
    user.refresh_from_db()
    if user.team and user.team.submissions.exists():
        raise Refusal(403, "Your team has submitted, so only the organiser can move you.")


def _enter(user: User, team: Team) -> None:
    if state.has_run():
        size = state.competition().config.team_size
        if team.members.exclude(pk=user.pk).count() >= size:
            raise Refusal(403, f"The team '{team.name}' is full: a team has at most {size}.")
    former, user.team = user.team, team
    user.save(update_fields=["team"])
    if former and not former.members.exists():
        former.delete()


def _save(named: Named) -> Named:
    try:
        named.clean()
    except ValidationError as error:
        raise Refusal(400, " ".join(error.messages)) from None
    named.save()
    return named


def _set_password(user: User, password: str) -> None:
    try:
        validate_password(password, user)
    except ValidationError as error:
        raise Refusal(400, " ".join(error.messages)) from None
    user.set_password(password)


def _enabled(user: User) -> User:
    if not user.is_active:
        raise Refusal(403, "The organiser has disabled this account.")
    return user


@contextmanager
def _counting_failures(limits: dict[str, int]) -> Iterator[None]:
    """A try counts from its start, so that simultaneous guesses cannot pass the limit either."""
    attempts = _count(limits)
    yield
    Attempt.objects.filter(id__in=attempts).delete()


def _count(limits: dict[str, int]) -> list[int]:
    now = timezone.now()
    with exclusively():
        Attempt.objects.filter(at__lt=now - _WINDOW).delete()
        for subject, limit in limits.items():
            earlier = Attempt.objects.filter(subject=_digest(subject))
            if earlier.count() >= limit:
                seconds = (earlier.earliest("at").at + _WINDOW - now).total_seconds()
                message = f"There were too many tries. Wait {seconds // 60 + 1:.0f} minutes."
                raise Refusal(429, message, retry_seconds=seconds)
        return [Attempt.objects.create(subject=_digest(subject)).id for subject in limits]


def _digest(text: str) -> str:
    """A token has 256 random bits, so a quick hash is as safe as a slow one."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
