"""What a ClimART card asks for: its sky, its fluxes and the years of its splits."""

from typing import Annotated, Literal

from pydantic import Field, StrictInt, field_validator

from emubench.core.typed_files import Strict, validate
from emubench.errors import UsageError, unknown_choice
from emubench.physics.rrtmg_features import BANDS
from emubench.tasks.card import Card
from emubench.tasks.readers.climart import layout

_Year = Annotated[StrictInt, Field(ge=1000, le=9999)]


class _Options(Strict):
    sky: Literal["pristine", "clear_sky"]


class _Rule(Strict):
    years: list[tuple[_Year, _Year]] = Field(min_length=1)

    @field_validator("years", mode="before")
    @classmethod
    def _ranges(cls, value: object) -> object:
        ranges = [value]
        if isinstance(value, list) and all(isinstance(item, list) for item in value):
            ranges = value
        if not all(isinstance(ends, list) and len(ends) == 2 for ends in ranges):
            raise ValueError("give [FIRST, LAST], or several, as in [[1990, 1990], [1999, 2003]]")
        return ranges

    @field_validator("years")
    @classmethod
    def _forwards(cls, ranges: list[tuple[int, int]]) -> list[tuple[int, int]]:
        for first, last in ranges:
            if first > last:
                raise ValueError(f"the range [{first}, {last}] runs backwards")
        return ranges


def sky(card: Card) -> str:
    """`pristine` or `clear_sky`."""
    return validate(_Options, card.options, "[options]", UsageError).sky


def flux_weights(card: Card) -> dict[str, float]:
    """The weight of each target in the averages over fluxes, in the card's order."""
    known = [flux for band in BANDS.values() for flux in band]
    for target in card.targets:
        if target not in known:
            raise UsageError(unknown_choice("target", target, known))
    if not any(set(card.targets) <= set(band) for band in BANDS.values()):
        raise UsageError("'targets' mixes shortwave and longwave fluxes. Make a card for each.")
    for name in card.weights:
        if name not in card.targets:
            raise UsageError(f"In [weights]: {unknown_choice('target', name, card.targets)}")
    weights = {target: card.weights.get(target, 1.0) for target in card.targets}
    if min(weights.values()) < 0 or not any(weights.values()):
        raise UsageError("In [weights]: no weight may be negative, and one must be above zero.")
    return weights


def split_years(card: Card) -> dict[str, list[int]]:
    """The years of each split, in order. Refuses a card that scores years a model has seen."""
    years = {}
    for name, table in card.splits.items():
        ranges = validate(_Rule, table, f"[splits.{name}]", UsageError).years
        years[name] = sorted({year for first, last in ranges for year in range(first, last + 1)})
    for name, scored in years.items():
        role = card.role(name)
        seen = {"train": (), "validation": ("train",), "extra": ("train",)}
        for other in seen.get(role, ("train", "validation")):
            if shared := set(scored) & set(years.get(other, ())):
                raise UsageError(
                    f"The splits '{other}' and '{name}' overlap in {layout.year_list(shared)}. A "
                    "model would be scored on data that it has seen. Change their years, or list "
                    "an inherited split in 'drop_splits'."
                )
    return years
