"""What a team or an organiser can do to a submission."""

from collections.abc import Callable
from contextlib import suppress

from emubench.errors import TrackingError, UsageError

from . import results, schedule, standings
from .db.models import UNFINISHED, Status, Submission, User, exclusively
from .refusal import Refusal


def find(user: User, identifier: str) -> Submission:
    """A submission of the user's team. Another team's is as unknown as one that never was."""
    visible = (
        Submission.objects.all() if user.organiser else Submission.objects.filter(team=user.team_id)
    )
    if (found := visible.select_related("team", "user").filter(id=identifier).first()) is None:
        raise Refusal(404, "Your team has no such submission.")
    return found


def cancel(user: User, submission: Submission) -> None:
    """Stop a submission. Its quota comes back, unless its own team stops it while it runs."""
    with exclusively(changes_boards=True):
        submission.refresh_from_db()
        if submission.status not in UNFINISHED:
            raise Refusal(400, f"'{submission}' has left the queue: it is {submission.status}.")
        if submission.round:
            _require_organiser(user)
        if submission.run_id:  # Only its rescoring is cancelled.
            submission.status = Status.SCORED
        else:
            submission.charged = submission.status == Status.RUNNING and not user.organiser
            submission.status = Status.CANCELLED
            submission.error = f"{'The organiser' if user.organiser else user.name} cancelled it."
            submission.code = "cancelled"
        submission.stage, submission.fraction = "", None
        submission.save()


def withdraw(user: User, submission: Submission) -> None:
    """Take a scored submission off the boards for good. Its quota stays used."""
    _require_before_deadline(user, submission)
    reason = "Withdrawn by the organiser" if user.organiser else "Withdrawn by its team"
    with exclusively(changes_boards=True):
        submission.refresh_from_db()
        if submission.status != Status.SCORED:
            raise Refusal(400, f"'{submission}' is not scored, so it is on no board.")
        try:
            with suppress(UsageError):  # Someone has deleted the run.
                results.store().withdraw(submission.run_id, reason)
        except TrackingError:
            raise Refusal(429, "The results store does not answer. Try again later.") from None
        submission.withdrawn, submission.picked = reason, False
        submission.save()


def pick(user: User, submission: Submission) -> None:
    """Make a submission one of its team's finals."""
    _require_own_choice(user, submission)
    with exclusively():
        submission.refresh_from_db()
        if not submission.run_id or submission.withdrawn:
            raise Refusal(400, "Only a scored submission can be a final.")
        picked = submission.team.submissions.filter(task=submission.task, picked=True)
        if picked.exclude(id=submission.id).count() >= standings.FINALS:
            raise Refusal(400, f"Your team has picked {standings.FINALS} finals. Unpick one first.")
        submission.picked = True
        submission.save(update_fields=["picked"])


def unpick(user: User, submission: Submission) -> None:
    """Leave the choice to the live scores again."""
    _require_own_choice(user, submission)
    submission.picked = False
    submission.save(update_fields=["picked"])


def rescore(user: User, submission: Submission) -> None:
    """Queue a submission again, at no cost to its team. An earlier score stands meanwhile."""
    _require_organiser(user)
    with exclusively(changes_boards=True):
        submission.refresh_from_db()
        if submission.status in UNFINISHED:
            raise Refusal(400, f"'{submission}' is in the queue already.")
        if submission.withdrawn or not submission.stored_bytes:
            raise Refusal(400, f"'{submission}' was withdrawn, or its file was unreadable.")
        submission.status, submission.round = Status.QUEUED, submission.round + 1
        submission.stage = "The organiser asked for a rescoring."
        submission.crashes = submission.interruptions = submission.faults = 0
        submission.error = submission.hidden_error = submission.server_error = submission.code = ""
        submission.save()


ACTIONS: dict[str, Callable[[User, Submission], None]] = {
    action.__name__: action for action in (cancel, withdraw, pick, unpick, rescore)
}


def _require_organiser(user: User) -> None:
    if not user.organiser:
        raise Refusal(403, "Only an organiser can do that.")


def _require_before_deadline(user: User, submission: Submission) -> None:
    if not user.organiser and schedule.has_closed(submission.team):
        raise Refusal(403, "The competition has closed, so your entries stay as they are.")


def _require_own_choice(user: User, submission: Submission) -> None:
    """An organiser sees the sealed scores, and so must not choose for a team."""
    if user.team_id != submission.team_id:
        raise Refusal(403, "Only a team's own members pick its finals.")
    if schedule.has_closed(submission.team):
        raise Refusal(403, "The competition has closed, so the finals stay as they are.")
