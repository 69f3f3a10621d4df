"""What a model gets and returns."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

History: TypeAlias = int | Literal["all"]


@dataclass(frozen=True)
class Variable:
    """An input or a target. `dims` and `shape` describe one sample of the published data."""

    name: str
    unit: str
    description: str
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    discrete: bool = False
    """Whether only certain values occur, as with a month or a band's wavelength."""
    anomaly: bool = False
    """Whether it is a difference, so that converting its unit takes no offset."""
    aliases: tuple[str, ...] = ()
    gaps: bool = False
    """Whether it may be NaN: an input that a model gets so, or a target with missing truth."""
    trusted: bool = False
    """Whether the card says that its values are real, however much they look like codes."""

    def answers_to(self, name: str) -> bool:
        """Whether `name` is this variable's name or an alias, in any letter case."""
        return any(name.lower() == own.lower() for own in (self.name, *self.aliases))
