"""What a split of maps needs to know of its card and its reader."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Protocol

import pydantic

from emubench.core.typed_files import Strict
from emubench.core.variables import Variable
from emubench.data.labels import Coordinates
from emubench.metrics.metric import Metric
from emubench.tasks.readers.maps.field import Convention, Source
from emubench.tasks.readers.maps.rules import SplitRules

_Name = Annotated[str, pydantic.Field(pattern=r"^[A-Za-z]\w*$")]


class Options(Strict):
    """A card's `[options]`."""

    grid: tuple[pydantic.PositiveInt, pydantic.PositiveInt] | None = None
    member: pydantic.NonNegativeInt | str
    """The scored member: its place in natural order from 0, its label, or `mean`."""
    extra_targets: dict[_Name, str] = pydantic.Field({})
    """The unit of each target that the layout does not know."""


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The variables, steps and rules of a task of maps."""

    inputs: tuple[Variable, ...]
    targets: tuple[Variable, ...]
    steps_per_year: int
    options: Options
    rules: SplitRules
    conventions: Mapping[str, Convention]
    withheld_advice: str
    trusted: Collection[str]
    ensemble_size: int | None
    """Set if the card scores ensembles, against all of the data's members."""
    metric: Callable[[Coordinates, frozenset[str]], Metric]
    """The metric over samples that lie there, given the targets that have gaps."""


class Sources(Protocol):
    """Where a layout keeps each experiment. What is absent raises `MissingDataError`."""

    def has(self, experiment: str) -> bool:
        """Whether the experiment's inputs are there."""

    def inputs(self, experiment: str) -> Source:
        """The experiment's forcings."""

    def targets(self, experiment: str) -> Source | None:
        """The experiment's targets, or None if the organiser keeps them back."""
