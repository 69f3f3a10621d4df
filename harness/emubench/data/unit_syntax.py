"""Reading a unit as CF, UDUNITS and people write it, into symbols and their powers.

Pint's own parser evaluates arithmetic, which a stranger's file could make endless, and it reads
`m-2` as a subtraction. So Pint is only ever asked about single symbols.
"""

import re
import unicodedata
from typing import NamedTuple

_LONGEST = 200
_DEGREES = r"(°|\bdeg(ree)?s?\.?)[ _]?"
_REWRITES = (
    ("\N{MINUS SIGN}", "-"),
    (rf"(?i){_DEGREES}c(elsius|entigrade)?(?![a-z])|\b(celsius|centigrade)\b|^o?c$", "degC"),
    (rf"(?i){_DEGREES}f(ahrenheit)?(?![a-z])|\bfahrenheit\b", "degF"),
    (rf"(?i){_DEGREES}k(elvins?)?(?![a-z])", "K"),
    (r"(?i)\bdegrees?_?(north|east|n|e)\b", "degree"),
    (r"(?i)\bper ?cent\b|%", " percent "),
    (r"(?i)\bper\b", "/"),
    (r"(?i)(?<=[tg]) ?(co2|ch4)\b", ""),  # A mass of the gas itself, unlike GtC.
    (r"(?i)^(-|none|dimensionless|unitless|fraction|\(?0 ?- ?1\)?)$", ""),
    (r"\*\*", "^"),
    (r"[{}]", ""),
    (r"\^\(([+-]?\d+)\)", r"^\1"),
    (r"\b(W|N|kg)m(?=\^?-\d)", r"\1 m"),
    (r"/ *(\d+ *[^\W\d]+)", r"/(\1)"),  # mm/3hr
)
_NUMBER = re.compile(r" *(?P<number>(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)(\^(?P<power>[+-]?\d+))?")
_FACTOR = re.compile(
    r"([ .*·]*|-)(?P<divide>/?) *"
    r"((?P<symbol>[^\W\d]+)|\((?P<group>([^()]|\([^()]*\))*)\))"
    r"(\^?(?P<power>[+-]?\d{1,2}))? *"
)


class Factor(NamedTuple):
    """A symbol or a number, to a power."""

    base: str | float
    power: int


def tidied(unit: str) -> str:
    """The unit with one spelling for each of degrees, per cent, powers and "no unit"."""
    text = unicodedata.normalize("NFKC", unit).strip()
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return text.strip()


def factors(text: str) -> list[Factor] | None:
    """The factors of a tidied unit, or None if it is no product. `/` divides by one factor.

    Examples:
        >>> [tuple(factor) for factor in factors("1e-3 kg/(m^2 s)")]
        [(0.001, 1), ('kg', 1), ('m', -2), ('s', -1)]
    """
    if len(text) > _LONGEST:
        return None
    found, position = [], 0
    if number := _NUMBER.match(text):
        position = number.end()
        if float(number["number"]) != 1:
            found.append(Factor(float(number["number"]), int(number["power"] or 1)))
    while position < len(text):
        factor = _FACTOR.match(text, position)
        if factor is None:
            return None
        inner = [Factor(factor["symbol"], 1)] if factor["symbol"] else factors(factor["group"])
        if inner is None:
            return None
        power = int(factor["power"] or 1) * (-1 if factor["divide"] else 1)
        found += [Factor(each.base, each.power * power) for each in inner]
        position = factor.end()
    return found
