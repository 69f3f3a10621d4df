"""Converting a stated unit to a task's unit. Nothing here guesses."""

import math
import re
import unicodedata
from collections import Counter

from emubench.errors import DataError, EmubenchError

SECONDS_PER_DAY = 86400.0
ZERO_CELSIUS = 273.15
_SIZES = {
    "kg": {"kg": 1.0, "g": 1e-3, "mt": 1e9, "tg": 1e9, "gt": 1e12, "pg": 1e12},
    "m": {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "nm": 1e-9},
    "s": dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
    | dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0)
    | dict.fromkeys(("d", "day", "days"), SECONDS_PER_DAY)
    | dict.fromkeys(("yr", "year", "years"), 365 * SECONDS_PER_DAY),
    "K": {"k": 1.0, "celsius": 1.0},
    "W": {"w": 1.0, "watt": 1.0, "watts": 1.0},
    "Pa": {"pa": 1.0, "hpa": 100.0, "mbar": 100.0},
}
_SYMBOLS = {symbol: (base, size) for base, row in _SIZES.items() for symbol, size in row.items()}
_SPELLINGS = (
    (r"(°|\bdeg(ree)?s?)[ _]?c(elsius)?\b|^c$", "celsius"),
    (r"(°|\bdeg(ree)?s?)[ _]?k(elvin)?\b|\bkelvins?\b", "k"),
    (r"\bper\b", "/"),
    (r"(?<=t) ?(co2|ch4)\b", ""),
    (r"\*\*|[\^{}]", ""),
    ("\N{MINUS SIGN}", "-"),
    (r"^(1|-|none|dimensionless|unitless)$", ""),
)
_FACTOR = re.compile(r"[ .*·]*(/?) *([^\W\d]+)([+-]?\d+)? *")


def conversion(
    stated: str,
    wanted: str,
    *,
    anomaly: bool = False,
    label: str,
    error: type[EmubenchError] = DataError,
) -> tuple[float, float]:
    """The (scale, offset) for which `wanted = scale * stated + offset`.

    A kilogram of water per square metre counts as a millimetre. An anomaly or a rate takes no
    offset. Raises `error`, led by `label`, for a unit that is unknown or of another quantity.
    """
    source, goal = _spelled(stated), _spelled(wanted)
    if source == goal:
        return 1.0, 0.0
    have, want = _parse(source), _parse(goal)
    if have is None or want is None or have[1] != want[1]:
        raise error(
            f"{label} has the unit '{stated}', which cannot be converted to '{wanted or 1}'. "
            "Convert the values, or correct the `units` attribute."
        )
    scale = have[0] / want[0]
    offset = 0.0 if anomaly else ZERO_CELSIUS * ((source == "celsius") - (goal == "celsius"))
    return 1.0 if math.isclose(scale, 1.0) else scale, offset


def _spelled(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).strip().lower()
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return text


def _parse(text: str) -> tuple[float, dict[str, int]] | None:
    """The size in base units and the power of each, or None for what is not understood."""
    text = re.sub(r"/ *\(([^()/]*)\)", lambda m: "/" + "/".join(re.split("[ .*·]+", m[1])), text)
    size, position = 1.0, 0
    powers: Counter[str] = Counter()
    while position < len(text):
        factor = _FACTOR.match(text, position)
        if factor is None or factor[2] not in _SYMBOLS:
            return None
        base, unit_size = _SYMBOLS[factor[2]]
        power = int(factor[3] or 1) * (-1 if factor[1] else 1)
        size *= unit_size**power
        powers[base] += power
        position = factor.end()
    if powers["kg"] == 1 and powers["m"] == -2:
        size, powers["kg"], powers["m"] = size / 1000, 0, 1
    return size, {base: power for base, power in powers.items() if power}
