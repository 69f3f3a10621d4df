"""Converting a stated unit to a task's unit. Nothing here guesses."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from emubench.data import unit_symbols, unit_syntax
from emubench.data.unit_symbols import MASS, Dimension
from emubench.errors import DataError

SECONDS_PER_DAY = 86400.0
ZERO_CELSIUS = 273.15
_WATER_DENSITY = 1000
"""kg m-3"""
_AMOUNT: Dimension = frozenset({("mole", 1)})


@dataclass(frozen=True)
class _Unit:
    size: float
    """In SI base units."""
    powers: dict[str, float]
    zero: float
    """In kelvin, for a temperature. A rate of change has none."""
    weighs: bool
    """Whether it is written with a mass, as kg m-2 is and Pa m-1 is not."""
    ratio_of: set[Dimension]
    """What cancels out: mass in g/kg, and amount in ppm."""


def conversion(
    stated: str,
    wanted: str,
    *,
    anomaly: bool = False,
    label: str,
) -> tuple[float, float]:
    """The (scale, offset) for which `wanted = scale * stated + offset`.

    A kilogram of water per square metre counts as a millimetre, and a year has 365 days. A rate
    takes no offset. A ratio by mass is never taken for one by volume.

    Args:
        stated: The unit of the values, as CF, UDUNITS or Pint spell it.
        wanted: The unit to convert them to.
        anomaly: Whether the values are differences, which take no offset.
        label: What has the unit. It leads the error's message.

    Raises:
        DataError: For a unit that is unknown or of another quantity.

    Examples:
        >>> conversion("kPa", "mb", label="psl")
        (10.0, 0.0)
        >>> conversion("degC", "K", label="tas"), conversion("degC", "K", anomaly=True, label="tas")
        ((1.0, 273.15), (1.0, 0.0))
    """
    source, goal = unit_syntax.tidied(stated), unit_syntax.tidied(wanted)
    if source == goal:
        return 1.0, 0.0
    try:
        found = _between(source, goal)
    except (OverflowError, ZeroDivisionError):
        found = None
    if found is not None:
        scale, offset = found
        return scale, 0.0 if anomaly else offset
    if source.lower() == goal.lower():  # Such as PSU and psu.
        return 1.0, 0.0
    raise DataError(
        f"{label} has the unit '{stated}', which cannot be converted to '{wanted or 1}'. "
        "Convert the values, or correct the `units` attribute."
    )


def _between(source: str, goal: str) -> tuple[float, float] | None:
    given, asked = _factors(source), _factors(goal)
    if given is None or asked is None:
        return None
    if sorted(given, key=str) == sorted(asked, key=str):
        return 1.0, 0.0
    have, want = _unit(given), _unit(asked)
    both_ratios = have.ratio_of and want.ratio_of
    if both_ratios and (MASS in have.ratio_of) != (MASS in want.ratio_of):
        return None
    for old, new in ((_as_depth(have), _as_depth(want)), (have, want)):
        if old.powers != new.powers:
            continue
        scale = old.size / new.size
        if not 0 < scale < math.inf:
            return None
        return 1.0 if math.isclose(scale, 1.0) else scale, (old.zero - new.zero) / new.size
    return None


def _factors(text: str) -> list[unit_syntax.Factor] | None:
    written = unit_syntax.factors(text)
    if written is None:
        return None
    return [
        factor._replace(base=unit_symbols.usual_spelling(factor.base))
        if isinstance(factor.base, str)
        else factor
        for factor in written
    ]


def _unit(factors: list[unit_syntax.Factor]) -> _Unit:
    size = 1.0
    powers: defaultdict[str, float] = defaultdict(float)
    above: set[Dimension] = set()
    below: set[Dimension] = set()
    zeros = []
    for base, power in factors:
        if not isinstance(base, str):
            size *= base**power
            continue
        meaning = unit_symbols.meaning(base)
        size *= meaning.size**power
        for name, own_power in meaning.dimension:
            powers[name] += own_power * power
        (above if power > 0 else below).add(meaning.dimension)
        if unit_symbols.counts_molecules(base):
            above.add(_AMOUNT)
            below.add(_AMOUNT)
        zeros.append(meaning.zero if power == 1 else 0.0)
    return _Unit(
        size=size,
        powers={name: power for name, power in powers.items() if power},
        zero=zeros[0] if len(zeros) == 1 else 0.0,
        weighs=MASS in above,
        ratio_of=above & below,
    )


def _as_depth(unit: _Unit) -> _Unit:
    """A mass per area as the depth of that much water. Any other unit stays as it is."""
    powers = dict(unit.powers)
    if not unit.weighs or powers.pop("kilogram", 0) != 1 or powers.get("meter") != -2:
        return unit
    return replace(unit, size=unit.size / _WATER_DENSITY, powers=powers | {"meter": 1})
