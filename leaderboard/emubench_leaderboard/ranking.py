"""From results to boards: which results stand, how seeds combine, and in what order."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean, stdev
from typing import NamedTuple, TypeAlias

from emubench import statistics
from emubench.result import DataInfo, MetricSpec, Reference, Result, SubmissionInfo, TaskInfo

from .text import slug

_Entry: TypeAlias = tuple[str, tuple[str, ...]]

# Random wirings and forests change size with the seed, by up to 10% either side of a budget.
_SIZE_RATIO_BETWEEN_SEEDS = 1.25
# A number that stands alone, as in "stopped at epoch 12", and not in "width=64" or "ssp585".
_FREE_NUMBER = re.compile(r"(?<!\S)-?\d[\d.,]*(e[-+]?\d+)?|(?<=\bseed=)\d+")


class Value(NamedTuple):
    """One metric over a row's seeds. A smaller `loss` is better, whatever the direction."""

    mean: float
    sd: float | None
    loss: float


class Mark(NamedTuple):
    """Something that a reader should know before trusting a row."""

    label: str
    meaning: str


@dataclass
class Row:
    """An entry on a board: a name and its authors."""

    results: list[Result]
    """The standing result of each seed, oldest first."""
    history: list[Result]
    """All of the entry's scorings, oldest first."""
    values: dict[str, Value]
    rank: int = 0
    interval: tuple[float, float] | None = None
    tied: bool | None = None
    """Whether it cannot be told from the leader; None for the leader, and if unknown."""

    @property
    def latest(self) -> Result:
        """The result that gives the row its description, timing and figures."""
        return self.results[-1]

    @cached_property
    def slug(self) -> str:
        """The name of the entry's files."""
        return slug(self.latest.submission.name, *_entry(self.latest))

    @property
    def splits(self) -> list[str]:
        """The splits that have scores, test first."""
        return _splits(self.latest.task, self.values)

    def specs(self, task: TaskInfo) -> dict[str, MetricSpec]:
        """The row's metrics, primary first."""
        return _specs(task, self.values)

    @property
    def scorings(self) -> int:
        """How often the entry met test data, whatever became of the result."""
        return sum(map(_saw_test_data, self.history))

    @property
    def marks(self) -> list[Mark]:
        """The cautions that go wherever the row goes."""
        marks = []
        if self.latest.submission.predictions_only:
            marks.append(
                Mark("predictions only", "A file of predictions was scored; no model ran.")
            )
        if any(result.isolation == "none" for result in self.results):
            marks.append(Mark("not isolated", "The model could have read the targets."))
        if missing := sorted({split for result in self.results for split in result.not_run}):
            marks.append(Mark("OOD not run", f"Not scored on {', '.join(missing)}."))
        if warnings := dict.fromkeys(w for result in self.results for w in result.warnings):
            label = "1 warning" if len(warnings) == 1 else f"{len(warnings)} warnings"
            marks.append(Mark(label, "\n".join(warnings)))
        here = [r for r in self.history if r.board == self.latest.board and r.withdrawn is None]
        if [r for r in here if r.official][-1].status == "failed":
            marks.append(
                Mark("rescoring failed", "The latest scoring failed; an earlier one stands.")
            )
        return marks


@dataclass
class Board:
    """The ranked entries for one version of a task on one set of data."""

    slug: str
    task: TaskInfo
    data: DataInfo
    references: list[Reference]
    hidden_targets: bool
    rows: list[Row]

    @property
    def primary_key(self) -> str:
        """The metric that ranks, with its split."""
        return f"test/{self.task.primary}"

    @cached_property
    def specs(self) -> dict[str, MetricSpec]:
        """The metrics to show, primary first, including any that the task does not describe."""
        return _specs(self.task, (key for row in self.rows for key in row.values))

    @property
    def primary(self) -> MetricSpec:
        """How to read the metric that ranks."""
        return self.specs[self.task.primary]

    @cached_property
    def splits(self) -> list[str]:
        """The splits on which any row has scores, test first."""
        return _splits(self.task, {key for row in self.rows for key in row.values})


def stands(result: Result) -> bool:
    """Whether the result can be placed on a board."""
    return result.ranks and result.score is not None


def rank(results: Iterable[Result]) -> list[Board]:
    """One board for each task version and data fingerprint that has a result to rank."""
    ordered = sorted(results, key=lambda result: (result.created.timestamp(), result.id))
    by_board, by_entry = defaultdict(list), defaultdict(list)
    for result in ordered:
        by_board[result.board].append(result)
        by_entry[_entry(result)].append(result)
    boards = [_board(group, by_entry) for group in by_board.values() if any(map(stands, group))]
    return sorted(boards, key=lambda board: (board.task.id, -board.task.version, board.slug))


def _board(results: list[Result], by_entry: dict[_Entry, list[Result]]) -> Board:
    ranking = [result for result in results if stands(result)]
    newest = ranking[-1]
    specs = {spec.key: spec for spec in newest.task.metrics}
    rows = []
    for entry in dict.fromkeys(map(_entry, ranking)):
        history = [result for result in by_entry[entry] if _may_share_data(result, newest)]
        standing = _standing([r for r in history if stands(r) and r.board == newest.board])
        rows.append(Row(standing, history, _values(standing, specs)))
    _place(rows, f"test/{newest.task.primary}")
    return Board(
        slug=slug(f"{newest.task.id} {newest.data.kind}", *newest.board),
        task=newest.task,
        data=newest.data,
        references=next((r.references for r in reversed(ranking) if r.references), []),
        hidden_targets=any(result.task.hidden_targets for result in results),
        rows=rows,
    )


def _place(rows: list[Row], primary: str) -> None:
    """Sort the rows, and say how sure their order is. Equal scores share a rank."""
    rows.sort(key=lambda row: (row.values[primary].loss, row.latest.created.timestamp()))
    ties = statistics.tied_with_leader([row.results for row in rows])
    for index, (row, tied) in enumerate(zip(rows, ties, strict=True)):
        equal = index and row.values[primary].loss == rows[index - 1].values[primary].loss
        row.rank = rows[index - 1].rank if equal else index + 1
        row.tied = tied if index else None
        row.interval = statistics.mean_interval(row.results)


def _entry(result: Result) -> _Entry:
    return result.submission.name, tuple(sorted(result.submission.authors))


def _may_share_data(a: Result, b: Result) -> bool:
    """A fingerprint covers the scored splits, so it tells data apart only if those are equal."""
    if set(a.splits) == set(b.splits):
        return a.board == b.board
    return (a.task.id, a.task.version, a.data.kind) == (b.task.id, b.task.version, b.data.kind)


def _saw_test_data(result: Result) -> bool:
    # Extra splits, such as a longer period or the whole grid, contain the test split.
    return any(result.task.splits.get(split) in ("test", "extra") for split in result.splits)


def _standing(ranking: list[Result]) -> list[Result]:
    """The newest result of each seed, if it is of the same model as the newest of all."""
    newest = {result.submission.seed: result for result in ranking}
    return [
        result
        for result in ranking
        if result is newest[result.submission.seed]
        and _same_model(result.submission, ranking[-1].submission)
    ]


def _same_model(a: SubmissionInfo, b: SubmissionInfo) -> bool:
    """Weights differ between seeds, so hashes cannot tell. So may a description's numbers."""
    words = {_FREE_NUMBER.sub("0", model.description) for model in (a, b)}
    small, large = sorted([a.parameters or 0, b.parameters or 0])
    like_size = large <= small * _SIZE_RATIO_BETWEEN_SEEDS
    return a.framework == b.framework and len(words) == 1 and like_size


def _values(results: list[Result], specs: dict[str, MetricSpec]) -> dict[str, Value]:
    """The metrics that every seed has: a mean over some of them would not be the row's."""
    values = {}
    for key in results[-1].metrics:
        seeds = [result.metrics[key] for result in results if key in result.metrics]
        if len(seeds) < len(results):
            continue
        mean, sd = (fmean(seeds), stdev(seeds)) if len(seeds) > 1 else (seeds[0], None)
        spec = specs.get(key.partition("/")[2])
        # Judged seed by seed: biases of +1 and -1 are not a model without bias.
        loss = fmean(map(spec.badness, seeds)) if spec else mean
        values[key] = Value(mean, sd, loss)
    return values


def _specs(task: TaskInfo, scored: Iterable[str]) -> dict[str, MetricSpec]:
    described = {spec.key: spec for spec in task.metrics}
    present = dict.fromkeys(key.partition("/")[2] for key in dict.fromkeys(scored))
    return {
        key: described.get(key) or MetricSpec(key=key, title=key)
        for key in dict.fromkeys([task.primary, *described, *present])
        if key in present
    }


def _splits(task: TaskInfo, scored: Iterable[str]) -> list[str]:
    present = {key.partition("/")[0] for key in scored}
    ordered = dict.fromkeys(["test", *task.splits, *sorted(present)])
    return [split for split in ordered if split in present]
