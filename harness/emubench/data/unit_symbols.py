"""What one symbol of a unit means, by Pint, with the readings that are usual in climate data."""

from fractions import Fraction
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeAlias

Dimension: TypeAlias = frozenset[tuple[str, float]]
"""The power of each SI base unit."""

MASS: Dimension = frozenset({("kilogram", 1)})
LENGTH: Dimension = frozenset({("meter", 1)})
TIME: Dimension = frozenset({("second", 1)})
TEMPERATURE: Dimension = frozenset({("kelvin", 1)})


class Meaning(NamedTuple):
    """A symbol in SI base units."""

    size: float
    dimension: Dimension
    zero: float = 0.0
    """Where a temperature scale starts, in kelvin."""


# Pint takes half a second to load, so its answers for rain and temperature are kept here.
ANSWERED = {
    "kg": Meaning(1.0, MASS),
    "m": Meaning(1.0, LENGTH),
    "mm": Meaning(1e-3, LENGTH),
    "s": Meaning(1.0, TIME),
    "day": Meaning(86400.0, TIME),
    "K": Meaning(1.0, TEMPERATURE),
    "degC": Meaning(1.0, TEMPERATURE, 273.15),
}

# In climate data K/S is never per siemens, nor mb a millibarn: these are read in any letter case.
_SYMBOLS = ("kg", "g", "Mt", "Tg", "Gt", "Pg", "m", "km", "cm", "mm", "um", "μm", "nm", "K", "W")
_ANY_CASE = {
    **{symbol.lower(): symbol for symbol in (*_SYMBOLS, "Pa", "hPa", "kPa")},
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), "hour"),
    **dict.fromkeys(("d", "day", "days"), "day"),
    **dict.fromkeys(("y", "yr", "yrs", "year", "years"), "year"),
    **dict.fromkeys(("mb", "mbar"), "mbar"),
    **dict.fromkeys(("kelvin", "kelvins"), "K"),
    **dict.fromkeys(("watt", "watts"), "W"),
}
_CASE_MATTERS = ("Mm", "pg", "Mbar")
_PARTS = {"ppm": 1e-6, "ppmv": 1e-6, "ppb": 1e-9, "ppbv": 1e-9, "pptv": 1e-12}
# A month has no one length, and a ton is 907 kg to Pint but 1000 kg to most authors.
_AMBIGUOUS = ("month", "ton")
_SHORTEST_WORD = 4


def usual_spelling(symbol: str) -> str:
    """One spelling for the symbols that come in many, such as `day` for `d` and `DAYS`."""
    return symbol if symbol in _CASE_MATTERS else _ANY_CASE.get(symbol.lower(), symbol)


def counts_molecules(symbol: str) -> bool:
    """Whether a symbol is a ratio by volume, such as ppm."""
    return symbol.lower() in _PARTS


def meaning(symbol: str) -> Meaning:
    """A symbol's meaning. One that is unknown, such as `psu`, is a base unit of its own."""
    if symbol in ANSWERED:
        return ANSWERED[symbol]
    if counts_molecules(symbol):
        return Meaning(_PARTS[symbol.lower()], frozenset())
    found = ask_pint(symbol)
    if found is None and len(symbol) >= _SHORTEST_WORD:
        found = ask_pint(symbol.lower())
    return found or Meaning(1.0, frozenset({(f"'{symbol}'", 1)}))


@lru_cache(maxsize=256)
def ask_pint(symbol: str) -> Meaning | None:
    """Pint's definition, with a year of 365 days. None if it has none, or no linear one."""
    import pint

    registry = _registry()
    readings = registry.parse_unit_name(symbol)
    if not readings:
        return None
    prefix, name, _ = next((each for each in readings if not each[0]), readings[0])
    if name in _AMBIGUOUS:
        return None
    name = prefix + ("common_year" if name == "year" else name)
    try:
        zero, one, two = (registry.Quantity(Fraction(n), name).to_base_units() for n in range(3))
    except (pint.PintError, TypeError, ValueError):
        return None
    size = one.magnitude - zero.magnitude
    if two.magnitude - one.magnitude != size:
        return None
    dimension = frozenset((base, float(power)) for base, power in one.unit_items())
    return Meaning(float(size), dimension, float(zero.magnitude))


@cache
def _registry() -> Any:
    import pint

    # Exact fractions: fingerprints hash converted values, so a factor's last bit must not drift.
    return pint.UnitRegistry(non_int_type=Fraction)
