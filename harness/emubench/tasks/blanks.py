"""Finding truth that has been blanked out with zeros: all of it, whole steps, or fixed cells."""

import math

import numpy as np

from emubench.arrays import Arrays
from emubench.errors import WithheldTargetsError
from emubench.tasks.reader import Split
from emubench.tasks.task import Task

_LEAST_VALUES = 20
"""A step with fewer values may well be zero throughout."""
_LEAST_RUN = 3
_LEAST_MASK = 0.05
"""The share of a map that must be zero in every step to look like a mask."""


class Blanks:
    """Notes where a split's targets are zero, batch by batch."""

    def __init__(self, task: Task, split: Split) -> None:
        self._task, self._split = task, split
        names = [target.name for target in task.targets]
        self._filled = {name: np.zeros(split.size, bool) for name in names}
        self._zero = {name: np.zeros(split.size, bool) for name in names}
        self._zero_cells = {name: np.ones(split.shapes[name], bool) for name in names}

    def add(self, targets: Arrays, start: int) -> None:
        """Take in the targets of the samples from `start` on."""
        for name, cells in self._zero_cells.items():
            zero = targets[name] == 0
            filled = ~zero & ~np.isnan(targets[name])
            samples = slice(start, start + len(zero))
            self._zero[name][samples] = zero.reshape(len(zero), -1).any(axis=1)
            self._filled[name][samples] = filled.reshape(len(zero), -1).any(axis=1)
            cells &= zero.all(axis=0)

    def refuse_withheld(self) -> None:
        """Raise `WithheldTargetsError` if a target has no value but zero."""
        if blank := sorted(name for name, filled in self._filled.items() if not filled.any()):
            what = "zero" if all(self._zero[name].any() for name in blank) else "zero or missing"
            raise WithheldTargetsError(
                f"{self._task.data}: {', '.join(blank)} in the split '{self._split.name}' is "
                f"{what} everywhere, so the targets look withheld. Write your predictions with "
                "`emubench predict`, and hand them to whoever holds the targets."
            )

    def doubts(self) -> list[str]:
        """Zeros that may be meant, but look like missing data."""
        found = []
        for name, cells in self._zero_cells.items():
            subject = f"'{name}' in the split '{self._split.name}' is exactly zero"
            remedy = "That is scored as a value. If it stands for missing data, store NaN."
            if steps := self._blank_steps(name):
                found.append(f"{subject} throughout {steps}. {remedy}")
            if self._split.coordinates and cells.ndim == 2 and cells.mean() >= _LEAST_MASK:
                found.append(
                    f"{subject} at {cells.mean():.0%} of its cells in every step. {remedy}"
                )
        return found

    def _blank_steps(self, name: str) -> str | None:
        split, labels = self._split, self._split.labels
        if labels is None and split.coordinates is None:
            # Columns are zero at night, but a whole file of them is not.
            starts, unit = np.cumsum([0, *split.segments[:-1]]), "files"
            is_wide = min(split.segments) >= _LEAST_VALUES
        else:
            width = math.prod(labels.shape[1:]) if labels and labels.index is None else 1
            starts, unit = np.arange(0, split.size, width), "steps"
            is_map = len(split.shapes[name]) > 1 and math.prod(split.shapes[name]) >= _LEAST_VALUES
            is_wide = is_map or width >= _LEAST_VALUES
        has_zero = np.logical_or.reduceat(self._zero[name], starts)
        blank = np.flatnonzero(has_zero & ~np.logical_or.reduceat(self._filled[name], starts))
        # A dry day is zero too, but then zeros are scattered, and do not form a single run.
        one_run = blank.size >= _LEAST_RUN and np.ptp(blank) + 1 == blank.size == has_zero.sum()
        if not blank.size or not (is_wide or one_run):
            return None
        return f"{blank.size:,} of its {starts.size:,} {unit}, from sample {starts[blank[0]]} on"
