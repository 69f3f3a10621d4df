"""The organiser's CSV of marks. It has the test scores, even while they are sealed."""

import csv
import io
from collections.abc import Iterator

from django.db.models import Count

from emubench_leaderboard.ranking import rank
from emubench_leaderboard.text import spreadsheet

from . import results, schedule, standings, state
from .db.models import UNFINISHED, Submission, Team, User
from .state import HostedTask

_COLUMNS = (
    *("task", "user", "team", "rank", "test_score", "interval_low", "interval_high"),
    *("tied_with_leader", "entry", "submission", "submitted", "live_score", "best_live_score"),
    *("submissions", "provisional"),
)


def marks_csv() -> str:
    """One line for each participant and task. Those without a score have empty cells."""
    out = io.StringIO()
    writer = csv.DictWriter(out, _COLUMNS, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    provisional = (
        schedule.phase() != "closed"
        or Submission.objects.filter(status__in=UNFINISHED).exists()
        or standings.outdated().exists()
    )
    for task in state.competition().tasks.values():
        for line in _lines(task):
            cells = {k: spreadsheet(v) if isinstance(v, str) else v for k, v in line.items()}
            writer.writerow(cells | {"provisional": provisional})
    return out.getvalue()


def _lines(task: HostedTask) -> Iterator[dict[str, object]]:
    marks = _marks(task)
    uploads = Team.objects.filter(submissions__task=task.info.id).annotate(n=Count("submissions"))
    counts = dict(uploads.values_list("id", "n"))
    places = {team: place for place, team in enumerate(marks)}
    users = User.objects.select_related("team").order_by("team__key", "key")
    for user in sorted(users, key=lambda user: places.get(user.team_id, len(places))):
        if not user.organiser or user.team_id in marks:
            yield {
                "task": task.info.id,
                "user": user.name,
                "team": user.team.name if user.team else "",
                "submissions": counts.get(user.team_id, 0),
                **marks.get(user.team_id, {}),
            }


def _marks(task: HostedTask) -> dict[int, dict[str, object]]:
    """Each team's best row of the final board, in that board's order."""
    teams = standings.by_team(task)
    ids = [c.id for each in teams.values() for c in standings.standing(task, each, closed=True)]
    submissions = Submission.objects.select_related("team").in_bulk(ids).values()
    finals = [(results.shown(each, task, closed=True), each) for each in submissions]
    by_result = {result.id: submission for result, submission in finals}
    marks: dict[int, dict[str, object]] = {}
    for board in rank([result for result, _ in finals]):
        for row in board.rows:
            submission = by_result[row.latest.id]
            low, high = row.interval or (None, None)
            mark = {
                "rank": row.rank,
                "test_score": row.latest.score,
                "interval_low": low,
                "interval_high": high,
                "tied_with_leader": row.tied,
                "entry": submission.name,
                "submission": submission.id,
                "submitted": submission.received.isoformat(timespec="seconds"),
                "live_score": submission.live_score,
                "best_live_score": teams[submission.team_id][0].live_score,
            }
            marks.setdefault(submission.team_id, mark)
    return marks
