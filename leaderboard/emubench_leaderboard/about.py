"""What a board says about its task: variables, splits and the formula of its score."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from emubench.result import MetricSpec, Quantity

from .ranking import Board

_ROLES = {
    "train": "For training",
    "validation": "For choosing a model",
    "test": "Decides the final ranking",
    "ood": "Out of distribution",
    "extra": "Scored on request",
}
# A pattern that finds the symbol in a formula, the symbol, and its meaning.
_SYMBOLS = (
    (r"\bx(\b|_)", "x", "the prediction"),
    (r"\by(\b|_)", "y", "the truth"),
    (r"\be\b", "e", "the prediction minus the truth"),
    (r"^(?!.*with < >).*<.+>", "< >", "the weighted mean over samples and cells"),
    (r"\[.+\]", "[ ]", "the weighted mean over space"),
    (r"\bmean_t\b", "mean_t", "the mean over time"),
    (r"\bstd_t\b", "std_t", "the standard deviation over time"),
)


class SplitNote(NamedTuple):
    """A split, what it is for, and what it selects."""

    name: str
    role: str
    rule: str


class About(NamedTuple):
    """The task, as a board describes it."""

    targets: list[Quantity]
    splits: list[SplitNote]
    terms: dict[str, str]
    """The formulas of the metrics that the primary one is made of, by name."""
    symbols: dict[str, str]
    unscored: dict[str, float]
    """For each target with gaps, the share of the ranking split that has no truth."""


def describe(board: Board) -> About:
    """The description of a board's task."""
    task = board.task
    terms = _terms(board.primary, task.metrics)
    formulas = [board.primary.formula, *terms.values()]
    shares = board.every_row[0].latest.unscored
    return About(
        targets=task.targets or [Quantity(name=n, unit=unit) for n, unit in task.units.items()],
        splits=[_split_note(board, name) for name in task.splits],
        terms=terms,
        symbols={
            symbol: meaning
            for pattern, symbol, meaning in _SYMBOLS
            if any(re.search(pattern, formula) for formula in formulas)
        },
        unscored={
            key.removeprefix(f"{board.split}/"): share
            for key, share in shares.items()
            if key.startswith(f"{board.split}/") and share > 0
        },
    )


def other_board(board: Board, boards: Sequence[Board]) -> Board | None:
    """The board of the task that this one points at, on the same kind of data if there is one."""
    candidates = [other for other in boards if other.task.id == board.task.see_also]
    return min(candidates, key=lambda other: other.data.kind != board.data.kind, default=None)


def _split_note(board: Board, name: str) -> SplitNote:
    role = board.task.splits[name]
    # Which run or years are tested may be enough to find hidden targets in a public archive.
    secret = board.hidden_targets and role not in ("train", "validation")
    rule = "hidden" if secret else board.task.split_rules.get(name, "")
    return SplitNote(name, "Ranks" if name == board.split else _ROLES[role], rule)


def _terms(primary: MetricSpec, specs: Sequence[MetricSpec]) -> dict[str, str]:
    """Follow the names in the formula. `tas/rmse` and `pr/rmse` are explained once, as `rmse`."""
    terms: dict[str, str] = {}
    unread = [primary.formula]
    while unread:
        words = re.findall(r"[\w./-]+", unread.pop(0))
        for spec in specs:
            name = spec.key.rpartition("/")[2]
            mentioned = spec.key in words or name in words
            if mentioned and spec.formula and spec.key != primary.key and name not in terms:
                terms[name] = spec.formula
                unread.append(spec.formula)
    return terms
