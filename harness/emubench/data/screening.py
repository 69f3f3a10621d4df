"""Values that may not be what they seem: codes for missing data, blanks and wrong units.

A suspicion never changes or drops a value. `_OUTCOMES` says where it refuses, and a card's
`trusted` makes a warning of that.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data.units import SECONDS_PER_DAY, ZERO_CELSIUS
from emubench.errors import DataError

T = TypeVar("T")
Role = Literal["input", "truth", "prediction"]

_OUTCOMES: dict[str, dict[Role, Literal["refuse", "warn"]]] = {
    "code": {"input": "warn", "truth": "refuse", "prediction": "refuse"},
    "possible code": {"input": "warn", "truth": "warn", "prediction": "warn"},
    "lost chunks in maps": {"prediction": "refuse"},
    "lost chunks": {"input": "warn", "truth": "refuse", "prediction": "warn"},
    "zero kelvin": {"truth": "warn", "prediction": "refuse"},
    "blank steps": {"truth": "warn", "prediction": "warn"},
    "blank cells": {"truth": "warn"},
}
_REMEDIES: dict[Role, str] = {
    "input": "If that stands for missing data, declare it in the file or the card.",
    "truth": "If that stands for missing data, store NaN, or declare it in the file or the card.",
    "prediction": "Every scored point needs a real value.",
}

# NetCDF's default fill value is 9.97e36 and CMIP's is 1e20.
_FILL_MAGNITUDE = 1e19
_FILL_CODES = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0)
_FEWEST_OTHERS = 20
"""Among fewer values, a real one may stand apart by chance."""
_EXTREMES_KEPT = 12
_LEAST_RUN = 3
_LEAST_MASK = 0.05
"""The share of a map that must be zero in every step to look like a mask."""
COLDEST_CLIMATE = 150
"""In K: below any temperature near the surface, and far above any change in one."""


def overruling(variable: Variable) -> str:
    """The sentence that ends a refusal on suspicion."""
    return f'If the values are real, the card can say so: trusted = ["{variable.name}"].'


def judge(suspicion: str, role: Role, variable: Variable, finding: str) -> str | None:
    """The warning that a finding gets, if any. Raises `DataError` if it is refused."""
    outcome = _OUTCOMES[suspicion].get(role)
    if outcome == "refuse" and not variable.trusted:
        raise DataError(f"{finding} {overruling(variable)}")
    return finding if outcome else None


def bad_values(
    values: Array, dims: Sequence[str], first: int = 0, *, fills: bool = True
) -> str | None:
    """Describe any NaN, infinity or, with `fills`, fill value: which, how many and where.

    `dims` names the axes after the first, and `first` numbers the first sample.
    """
    if values.size == 0:
        return None
    low, high = float(values.min()), float(values.max())
    if low > max(_FILL_CODES) and high < _FILL_MAGNITUDE:
        return None
    with np.errstate(invalid="ignore"):
        kinds = {"NaN": np.isnan(values), "infinite": np.isinf(values)}
        kinds["fill"] = np.isfinite(values) & (np.abs(values) >= _FILL_MAGNITUDE)
        # A wild model can land on a code by chance. A fill value is the lowest value there is.
        if any(np.float32(low) == np.float32(code) for code in _FILL_CODES):
            kinds["fill"] |= values == low
    for kind, found in kinds.items():
        if (count := int(found.sum())) and (fills or kind != "fill"):
            index = np.unravel_index(int(found.argmax()), values.shape)
            axes = [f"sample {first + index[0]}", *map("{} index {}".format, dims, index[1:])]
            shown = f" ({values[index]:g})" if kind == "fill" else ""
            return (
                f"{count:,} {kind} value{'s' if count > 1 else ''}{shown} in samples {first} to "
                f"{first + len(values) - 1}, the first at {', '.join(axes)}"
            )
    return None


def sentinel(values: Array) -> float | None:
    """An undeclared code for missing data, such as -99.9, 9999 or 1e15, if there is one."""
    ends = [float(each.reduce(values, axis=None)) for each in (np.fmin, np.fmax) if values.size]
    if not any(_is_code(end) or abs(end) >= 1e9 for end in ends if np.isfinite(end)):
        return None
    extremes = _Extremes()
    extremes.add(values, 0)
    return next((value for value, certain in extremes.codes() if certain), None)


class Steps(NamedTuple):
    """The runs of samples that may have been blanked out together."""

    starts: Array
    size: int
    """The number of samples."""
    called: str
    wide: bool
    """Whether a step has too many values to be zero throughout by chance."""
    maps: bool = False


class Screen:
    """Watches all of one variable in one split, batch by batch. NaN is passed over.

    `subject` leads messages. `lost` is a sentence, if its store lacks chunks that read as zeros.
    """

    def __init__(
        self, variable: Variable, role: Role, subject: str, steps: Steps, lost: str | None = None
    ) -> None:
        self._variable, self._role, self._subject = variable, role, subject
        self._steps, self._lost, self._extremes = steps, lost, _Extremes()
        size = 0 if role == "input" else steps.size
        self._has_zero, self._has_other = np.zeros(size, bool), np.zeros(size, bool)
        self._zero_cells: Array = np.array(True)

    def add(self, values: Array, first: int, *, members: bool = False) -> None:
        """Take in the samples from `first` on. With `members`, one blank member blanks a sample."""
        self._extremes.add(values, first)
        if self._role != "input":
            values = values.reshape(len(values), values.shape[1] if members else 1, -1)
            zero, samples = values == 0, slice(first, first + len(values))
            self._has_zero[samples] = zero.any(axis=(1, 2))
            self._has_other[samples] = (~zero & ~np.isnan(values)).any(axis=2).all(axis=1)
            self._zero_cells = self._zero_cells & zero.all(axis=(0, 1))

    @property
    def blank(self) -> str | None:
        """What all the values are, if none is anything but zero or missing."""
        if self._has_other.any():
            return None
        return "zero" if self._has_zero.any() else "missing"

    def conclude(self) -> list[str]:
        """The warnings. Raises `DataError` for what is refused."""
        found = (judge(kind, self._role, self._variable, text) for kind, text in self._suspicions())
        return [warning for warning in found if warning]

    def _suspicions(self) -> Iterator[tuple[str, str]]:
        subject, remedy, steps = self._subject, _REMEDIES[self._role], self._steps
        for value, certain in self._extremes.codes():
            count, first = self._extremes.seen[value]
            # One flood may well peak at 999.
            yield (
                "code" if certain and (count > 1 or not 0 < value < 1e9) else "possible code",
                f"{subject} has the value {value:g} {count:,} time(s), first in sample {first}. It "
                f"lies far from all others, and looks like a code for missing data. {remedy}",
            )
        if not self._has_zero.any() or len(self._extremes.seen) == 1:
            return
        if self._lost:
            yield "lost chunks in maps" if steps.maps else "lost chunks", self._lost
            return
        values = np.array([value for value in self._extremes.seen if value])
        if (
            self._variable.unit == "K"
            and 0 in self._extremes.seen
            and values.min() > COLDEST_CLIMATE
        ):
            count = self._extremes.seen[0][0]
            finding = f"has {count:,} values of exactly 0 K among real temperatures"
            yield "zero kelvin", f"{subject} {finding}. {remedy}"
        has_zero = np.logical_or.reduceat(self._has_zero, steps.starts)
        blank = np.flatnonzero(has_zero & ~np.logical_or.reduceat(self._has_other, steps.starts))
        # A dry day is zero too, but then zeros are scattered, and do not form a single run.
        one_run = blank.size >= _LEAST_RUN and np.ptp(blank) + 1 == blank.size == has_zero.sum()
        if blank.size and (steps.wide or one_run):
            where = f"{blank.size:,} of its {steps.starts.size:,} {steps.called}"
            finding = f"is exactly zero throughout {where}, from sample {steps.starts[blank[0]]} on"
            yield "blank steps", f"{subject} {finding}. That is scored as a value. {remedy}"
        if steps.maps and (share := self._zero_cells.mean()) >= _LEAST_MASK:
            finding = f"is exactly zero at {share:.0%} of its cells in every step"
            yield "blank cells", f"{subject} {finding}. That is scored as a value. {remedy}"


class _Extremes:
    """The lowest and highest distinct values so far, with their counts and first samples."""

    def __init__(self) -> None:
        self.seen: dict[float, tuple[int, int]] = {}
        self._count = 0

    def add(self, values: Array, first: int) -> None:
        flat, kept = values.ravel(), sorted(self.seen)
        outer = np.isfinite(flat)
        self._count += int(np.count_nonzero(outer))
        if len(kept) == 2 * _EXTREMES_KEPT:
            outer &= (flat <= kept[_EXTREMES_KEPT - 1]) | (flat >= kept[_EXTREMES_KEPT])
        distinct, counts = np.unique(flat[outer], return_counts=True)
        for value, count in _both_ends(list(zip(distinct.tolist(), counts.tolist(), strict=True))):
            if value not in self.seen:
                is_suspect = _may_be_code(value) or abs(value) >= 1e9
                place = (
                    int(np.argmax(flat == value)) * len(values) // flat.size if is_suspect else 0
                )
                self.seen[value] = 0, first + place
            self.seen[value] = self.seen[value][0] + count, self.seen[value][1]
        self.seen = dict(_both_ends(sorted(self.seen.items())))

    def codes(self) -> Iterator[tuple[float, bool]]:
        """The values that look like codes and stand apart, and whether that is beyond doubt."""
        others, suspects = sorted(self.seen), []
        for end in (0, -1):
            if others and (_may_be_code(others[end]) or abs(others[end]) >= 1e9):
                suspects.append(others.pop(end))
                if others and _has_digits_of_a_code(others[end]):  # A file may use two.
                    suspects.append(others.pop(end))
        if not others or self._count - sum(self.seen[v][0] for v in suspects) < _FEWEST_OTHERS:
            return
        low, high = others[0], others[-1]
        largest = max(abs(low), abs(high))
        for value in suspects:
            gap, near = (low - value, others[:10]) if value < low else (value - high, others[-10:])
            is_far = gap > max(2 * (high - low), largest)
            # Where values thin out towards an extreme, a gap before it means nothing.
            spread = near[-1] - near[0] if len(near) == 10 else np.inf
            if is_far if _is_code(value) else abs(value) >= 1e9 and abs(value) > 1e6 * largest > 0:
                yield value, True
            elif _has_digits_of_a_code(value):
                if is_far or gap > max(spread, abs(value) / 4):
                    yield value, False
            elif _may_be_code(value) and self.seen[value][0] >= _LEAST_RUN and gap > 10 * spread:
                yield value, False


def _both_ends(ascending: list[T]) -> list[T]:
    if len(ascending) <= 2 * _EXTREMES_KEPT:
        return ascending
    return ascending[:_EXTREMES_KEPT] + ascending[-_EXTREMES_KEPT:]


def _is_code(value: float) -> bool:
    """Nines, eights, a high power of ten, or the end of an integer type's range."""
    if -99 < value < 999:
        return False
    size = abs(value)
    digits = f"{size:.6g}".partition("e")[0].replace(".", "")
    at_an_end = any(abs(size - 2.0**bits) <= 2 for bits in (15, 16, 31, 32, 63, 64))
    return bool(re.fullmatch("99+|888+", digits)) or (digits == "1" and size >= 1e6) or at_an_end


def _has_digits_of_a_code(value: float) -> bool:
    """Also such as -6999, -7777, 99.9 and 999900."""
    digits = f"{abs(value):.6g}".replace(".", "")
    return _is_code(value) or (abs(value) > 9 and bool(re.fullmatch(r"99|\d?999+0*|7777+", digits)))


def _may_be_code(value: float) -> bool:
    """A whole negative number, such as -1, may be one too if it recurs."""
    return _has_digits_of_a_code(value) or (value < 0 and value % 1 == 0)


class UnitHint(NamedTuple):
    """A conversion that looks missing. It is `clear` if it would give plausible values."""

    message: str
    clear: bool


def missing_conversion(target: Variable, predicted: Array, true: Array) -> UnitHint | None:
    """Say which unit conversion looks missing, if the magnitudes differ by a known factor."""
    if predicted.ndim > true.ndim:
        predicted = predicted[:, 0]  # One member tells the unit.
    stride = max(1, len(true) // 64) if true.ndim > 1 else 1
    ours, theirs = (np.asarray(a[::stride], dtype=np.float64) for a in (predicted, true))
    scored = ~np.isnan(theirs)
    if not scored.any():
        return None
    ours, theirs = ours[scored], theirs[scored]
    start = f"The predictions of '{target.name}' should be in {target.unit}, but are about"
    offset = float(ours.mean() - theirs.mean())
    if target.unit == "K" and (miss := abs(abs(offset) - ZERO_CELSIUS)) < 40:
        clear = bool(ours.any()) and (miss < 2 or _alike(ours.std(), theirs.std()))
        if offset < 0:
            return UnitHint(f"{start} 273.15 too low: they look like degC. Add 273.15.", clear)
        cause = "absolute temperatures, not anomalies" if target.anomaly else "converted twice"
        return UnitHint(f"{start} 273.15 too high: they look like {cause}.", clear)
    if target.unit.endswith("/day"):
        size, true_size = float(np.abs(ours).mean()), float(np.abs(theirs).mean())
        for factor, advice in (
            (SECONDS_PER_DAY, "too small: they look like rates per second. Multiply by 86400."),
            (1 / SECONDS_PER_DAY, "too large. Divide by 86400."),
        ):
            if _alike(size * factor, true_size, within=30):
                clear = _alike(size * factor, true_size, within=10)
                return UnitHint(f"{start} 86400 times {advice}", clear)
    return None


def _alike(a: float, b: float, within: float = 3) -> bool:
    return bool(b / within < a < b * within)
