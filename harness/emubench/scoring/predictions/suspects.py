"""Values in a prediction file that stand for missing data without saying so."""

import numpy as np

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data.screening import sentinel
from emubench.data.times import Warn
from emubench.errors import SubmissionError

_WARM = 150
"""In K: only an absolute temperature is higher."""


class Suspects:
    """Watches one target's stored values, batch by batch. Unwritten storage reads as zeros."""

    def __init__(self, target: Variable, label: str, lost: str | None, *, maps: bool) -> None:
        self._target, self._label, self._lost, self._maps = target, label, lost, maps
        self._zeros = self._others = self._frozen = self._warm = self._blank_maps = 0

    def add(self, values: Array, truth: Array, first: int) -> None:
        """Take in values before any conversion. Raises `SubmissionError` for a code."""
        truth = truth[:, None] if values.ndim > truth.ndim else truth
        if (unscored := np.isnan(truth)).any():
            values = np.where(unscored, np.nan, values)
        if (code := sentinel(values)) is not None:
            raise SubmissionError(
                f"{self._label} has the value {code:g}, first in sample "
                f"{first + np.argwhere(values == code)[0, 0]}. It lies far from all others, and "
                "looks like a code for missing data. Every scored point needs a real value."
            )
        zero = values == 0
        other = ~zero & ~unscored
        self._zeros += int(zero.sum())
        self._others += int(other.sum())
        if self._target.unit == "K":
            self._frozen += int((zero & (truth > _WARM)).sum())
            self._warm += int((values > _WARM).sum())
        if self._maps:
            self._blank_maps += int((zero.any(axis=(-2, -1)) & ~other.any(axis=(-2, -1))).sum())

    def conclude(self, warn: Warn) -> None:
        """Refuse zeros that cannot be meant, and warn of those that may not be."""
        if not self._zeros or not self._others:
            return
        if self._lost and self._maps:
            raise SubmissionError(self._lost)
        if self._frozen and self._warm:
            raise SubmissionError(
                f"{self._label} has {self._frozen:,} values of exactly 0 K among real "
                "temperatures, so they look unwritten. Every scored point needs a real value."
            )
        if self._lost:
            warn(self._lost)
        elif self._blank_maps:
            warn(
                f"{self._label} is exactly zero in {self._blank_maps:,} of its maps, but not in "
                "the others. They were scored as they are, but may never have been written."
            )
