"""Turning and flipping predictions on a curved grid until their cells lie where the task's do."""

from collections.abc import Hashable, Sequence
from itertools import product

from emubench.arrays import Array
from emubench.data.labels import Surface
from emubench.data.surfaces import degrees_over, lies_on
from emubench.errors import SubmissionError
from emubench.scoring.predictions.aligned import Given

Found = tuple[Hashable, Array]
"""A dimension of the array, and the position along it of each of the task's entries."""


def oriented(given: Given, surface: Surface, found: Sequence[Found]) -> dict[str, Found]:
    """The surface's two dimensions, as they were found unless the file's own places say otherwise.

    Raises:
        SubmissionError: If no turn or flip puts the file's cells on the task's.
    """
    for (first, rows), (second, columns) in (found, found[::-1]):
        have = degrees_over(given.dataset, (first, second))
        for down, across in product((rows, rows[::-1]), (columns, columns[::-1])):
            if lies_on(surface, have, down, across):
                return dict(zip(surface.dims, [(first, down), (second, across)], strict=True))
    raise SubmissionError(
        f"{given.label} is on another grid: its latitudes and longitudes along "
        f"({', '.join(surface.dims)}) are not the task's, even if flipped or transposed. Put it "
        "on the task's grid, in the data's own order."
    )
