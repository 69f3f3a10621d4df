"""Which steps of which experiments a split holds. The card decides this alone, without data.

A *step* counts years, or months, from the start of year 0.
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, field_validator, model_validator

from emubench.arrays import Array
from emubench.core.typed_files import Strict, validate
from emubench.errors import UsageError
from emubench.tasks.card import Card

_YEARS = 10_000
_Year = Annotated[StrictInt, Field(ge=0, lt=_YEARS)]
_Month = Annotated[str, Field(pattern=r"^[0-9]{4}-(0[1-9]|1[0-2])$")]


class Rule(Strict):
    """One `[splits.NAME]` table. Ranges include both ends."""

    experiments: list[Annotated[str, Field(pattern=r"^\w[\w.+-]*$")]] = Field([])
    years: tuple[_Year, _Year] | None = None
    months: tuple[_Month, _Month] | None = None
    years_of_decade: list[Annotated[StrictInt, Field(ge=0, le=9)]] | None = Field(
        None, min_length=1
    )
    source: Literal["train"] | None = Field(None, alias="from")
    """Take these steps out of the training split."""

    @field_validator("years", "months", mode="before")
    @classmethod
    def _two_ends(cls, value: object) -> object:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise ValueError("give the first and the last, as in [FIRST, LAST]")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.experiments and not self.source:
            raise ValueError("Name at least one experiment in 'experiments'")
        if len(set(self.experiments)) < len(self.experiments):
            raise ValueError("'experiments' names an experiment twice")
        if self.years and self.months:
            raise ValueError("Give 'years' or 'months', not both")
        for ends in (self.years, self.months):
            if ends and list(ends) != sorted(ends):
                raise ValueError(f"The range {list(ends)} runs backwards")
        return self


class SplitRules:
    """A card's splits, checked against each other."""

    def __init__(self, card: Card, steps_per_year: int) -> None:
        self.steps_per_year = steps_per_year
        self._rules = {
            name: validate(Rule, table, f"[splits.{name}]", UsageError)
            for name, table in card.splits.items()
        }
        for name in self._rules:
            self._check(name)
        for name in self._rules:
            role = card.role(name)
            if role != "train":
                self._check_apart("train", name)
            if role in ("test", "ood"):
                self._check_apart("validation", name)

    def experiments(self, split: str) -> list[str]:
        """The split's experiments, in the card's order. A split that the card lacks has none."""
        if split not in self._rules:
            return []
        return self._rules[split].experiments or self._rules["train"].experiments

    def period(self, split: str) -> tuple[int, int] | None:
        """The first and last step that the card asks for, or None for all that the data has."""
        rule = self._rules[split]
        if rule.years:
            first, last = rule.years
            return first * self.steps_per_year, (last + 1) * self.steps_per_year - 1
        if rule.months:
            first, last = (12 * int(month[:4]) + int(month[5:]) - 1 for month in rule.months)
            return first, last
        return self.period("train") if rule.source else None

    def is_fixed(self, split: str) -> bool:
        """Whether the whole period must exist. Training takes what each experiment has of it."""
        rule = self._rules[split]
        return split != "train" and bool(rule.years or rule.months)

    def takes_shared_steps(self, split: str) -> bool:
        """Whether a step that the inputs or the targets lack is left out, and not refused.

        ClimateBench's published abrupt-4xCO2 has outputs for 487 of its 500 years.
        """
        return self.steps_per_year == 1 and not self.is_fixed(split)

    def select(self, split: str, experiment: str, steps: Array) -> Array:
        """Those of `steps` that belong to the split."""
        keep = self._matches(split, experiment, steps)
        if split == "train":
            for name, rule in self._rules.items():
                if rule.source:
                    keep &= ~self._matches(name, experiment, steps)
        return steps[keep]

    def _matches(self, split: str, experiment: str, steps: Array) -> Array:
        rule = self._rules[split]
        keep = np.full(steps.shape, experiment in self.experiments(split))
        if period := self.period(split):
            keep &= (period[0] <= steps) & (steps <= period[1])
        if rule.years_of_decade:
            keep &= np.isin(steps // self.steps_per_year % 10, rule.years_of_decade)
        return keep

    def _check(self, name: str) -> None:
        rule = self._rules[name]
        if rule.months and self.steps_per_year == 1:
            raise UsageError(f"[splits.{name}]: the data is annual. Use 'years', not 'months'.")
        if not rule.source:
            return
        if name == "train" or "train" not in self._rules:
            raise UsageError(f"[splits.{name}] has 'from', which needs a separate [splits.train].")
        if absent := [e for e in rule.experiments if e not in self.experiments("train")]:
            raise UsageError(
                f"[splits.{name}] takes {', '.join(absent)} from the training split, which does "
                f"not have it. Give the card its own [splits.{name}], or list it in 'drop_splits'."
            )

    def _check_apart(self, seen: str, scored: str) -> None:
        for experiment in self.experiments(seen):
            if experiment not in self.experiments(scored):
                continue
            steps = self.select(scored, experiment, np.arange(_YEARS * self.steps_per_year))
            shared = self.select(seen, experiment, steps)
            if shared.size:
                bounded = self.period(seen) or self.period(scored)
                when = f", {describe_steps(shared, self.steps_per_year)}" if bounded else ""
                raise UsageError(
                    f"The splits '{seen}' and '{scored}' overlap in {experiment}{when}. A model "
                    "would be scored on data that it has seen. Change their experiments or years, "
                    "or list an inherited split in 'drop_splits'."
                )


def consecutive(steps: Array) -> list[Array]:
    """Ascending steps, cut at every gap."""
    return np.split(steps, np.flatnonzero(np.diff(steps) != 1) + 1) if steps.size else []


def describe_steps(steps: Array, steps_per_year: int) -> str:
    """Ascending steps in words, such as `2080 to 2090, 2095`."""

    def date(step: int) -> str:
        return str(step) if steps_per_year == 1 else f"{step // 12}-{step % 12 + 1:02d}"

    runs = [
        date(run[0]) + (f" to {date(run[-1])}" if run.size > 1 else "")
        for run in consecutive(steps)
    ]
    if len(runs) > 4:
        runs = [*runs[:4], "..."]
    return ", ".join(runs) if runs else "no steps"
