"""What a score is: the sums that it needs, and a final function of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from emubench.arrays import Array
from emubench.metrics.frame import Chunk, Frame
from emubench.metrics.metric import Sums
from emubench.result import Direction, MetricSpec


class Tally(ABC):
    """One pass over a target's values, which fills some named sums."""

    name: str
    """Tells this tally's sums from those of the others."""

    provides: frozenset[str]
    """The names of its sums, by which scores ask for them."""

    whole: ClassVar[frozenset[str]] = frozenset()
    """Those that are kept for the whole split. The others have a leading axis of blocks."""

    @abstractmethod
    def empty(self, frame: Frame, target: str) -> Sums:
        """Zeros for each sum of a `target` of the `frame`.

        `merge` says how names that start with `max/` or `open/` differ.
        """

    @abstractmethod
    def add(self, sums: Sums, chunk: Chunk) -> None:
        """Add a `chunk` to `sums`, by changing its arrays or by replacing them."""

    def settle(self, sums: Sums, frame: Frame, target: str) -> None:  # noqa: B027
        """Move what merging has completed from the `open/` sums to the others. Most have none."""


class Pointwise(Tally):
    """The weighted sum of `function(truth, prediction)`, for `Totals.mean(name)`.

    Args:
        name: The sum's name. Two tallies with one name count as the same.
        function: Gets two float64 arrays of one shape, and returns a third.
    """

    def __init__(self, name: str, function: Callable[[Array, Array], Array]) -> None:
        self.name, self.provides, self._function = name, frozenset({name}), function

    def empty(self, frame: Frame, target: str) -> Sums:
        return {self.name: np.zeros(frame.blocks.count)}

    def add(self, sums: Sums, chunk: Chunk) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):  # gaps hold 0, and are dropped below
            values = self._function(chunk.truth.astype(float), chunk.prediction.astype(float))
        sums[self.name] += chunk.block_sums(chunk.sample_sums(values))


class Totals:
    """One target's sums, as a score's final function gets them.

    `totals[name]` is a sum over the blocks, each counted as often as the resampling says.
    """

    def __init__(
        self, frame: Frame, target: str, sums: Sums, whole: frozenset[str], times: Array
    ) -> None:
        self.frame, self.target = frame, target
        self._sums, self._whole, self._times = sums, whole, times

    def __getitem__(self, name: str) -> Array:
        if name in self._whole:
            return self._sums[name]
        return np.tensordot(self._times, self._sums[name], 1)

    def by_block(self, name: str) -> Array:
        """A sum with its leading axis of blocks.

        Args:
            name: The name of a sum that the score lists in `needs`.
        """
        return self._sums[name]

    def mean(self, name: str) -> float:
        """The weighted mean of a pointwise quantity over all samples and scored cells.

        Args:
            name: The name of a sum that the score lists in `needs`.
        """
        return float(self[name] / self["weight"])

    def time_mean(self, name: str) -> Array:
        """The mean of a per-cell sum over time, as (site, cell). It is 0 at a cell never scored.

        Args:
            name: The name of a sum that the score lists in `needs`.
        """
        return self[name] / self.steps

    def space_mean(self, values: Array) -> float:
        """The weighted mean of (site, cell) values over the cells that were scored.

        Args:
            values: Such as those of `time_mean`.
        """
        return float(np.vdot(self._area, values))

    @cached_property
    def steps(self) -> Array:
        """How often each (site, cell) was scored; 1 where it never was, to divide by."""
        count = self["count"]
        return np.where(count > 0, count, 1)

    @cached_property
    def _area(self) -> Array:
        samples = self["samples"]
        site_weight = self["site_weight"] / np.where(samples > 0, samples, 1)
        area = np.outer(site_weight, self.frame.flat_weights(self.target)) * (self["count"] > 0)
        return area / area.sum()


class Figures(Protocol):
    """What turns sums into the arrays behind a result's figures."""

    @property
    def needs(self) -> Sequence[str | Tally]:
        """The sums, as for a `Score`."""

    def details(self, totals: Mapping[str, Totals]) -> dict[str, Array]:
        """The arrays, from each target's totals."""


@dataclass(frozen=True, kw_only=True)
class Score:
    """A named score of one target. A card lists scores by name.

    A package adds one with an entry point in the group `emubench.scores`, named like the score.

    Examples:
        >>> import numpy as np
        >>> miss = Pointwise("miss", lambda truth, prediction: np.abs(prediction - truth) > 1)
        >>> @Score.define("share of misses", needs=[miss], unit="")
        ... def misses(totals):
        ...     return totals.mean("miss")
        >>> misses.name
        'misses'
    """

    name: str
    """The last part of its key, as in `tas/rmse`."""
    title: str
    needs: Sequence[str | Tally]
    """Its sums: the names of built-in ones, or tallies of its own."""
    final: Callable[[Totals], float]
    formula: str = ""
    """One line for readers of a board. e is prediction minus truth; < > is the weighted mean."""
    unit: str = "{unit}"
    """`{unit}` stands for the target's unit."""
    direction: Direction = "lower"
    resamples: bool = True
    """False for extremes, percentiles and counts, of which leaving out a block tells nothing."""
    unfit: Callable[[Frame, str], str | None] | None = None
    """Says why a target's dimensions do not allow this score, if they do not."""
    figures: Figures | None = None
    """Gives details that go with this score."""
    defined: Callable[[Totals], bool] | None = None
    """Says whether the split's truth allows this score. If not, the result leaves it out."""

    @staticmethod
    def define(title: str, **fields: Any) -> Callable[[Callable[[Totals], float]], Score]:
        """A decorator that makes a final function into a score with its name and docstring.

        Args:
            title: How a board names the score, after the target's name.
            **fields: `needs`, and any other fields of `Score`.
        """

        def wrap(final: Callable[[Totals], float]) -> Score:
            named: dict[str, Any] = {"name": final.__name__} | fields
            score = Score(title=title, final=final, **named)
            object.__setattr__(score, "__doc__", final.__doc__)
            return score

        return wrap

    def spec(self, target: str, unit: str) -> MetricSpec:
        """How to read this score of a target that has the given unit.

        Args:
            target: The target's name.
            unit: Its unit, which takes the place of `{unit}`.
        """
        return MetricSpec(
            key=f"{target}/{self.name}",
            title=f"{target} {self.title}",
            unit=self.unit.replace("{unit}", unit),
            direction=self.direction,
            resamples=self.resamples,
            formula=self.formula,
        )
