"""From a result's details to the figures of its field.

A figure here is a description, which the browser draws at the reader's width and in the reader's
theme. A build renders no images, so a board of a thousand entries stays quick. The arrays that a
variable has decide its figures, so one task may mix maps, profiles and histograms.
"""

from emubench.result import TaskInfo

from ..sources import Details
from . import ensembles, histograms, maps, profiles
from .variables import Figure, variables

__all__ = ["describe"]

# The array that a variable must have, and what is then drawn.
_BY_ARRAY = {
    "rank_histogram": ensembles.calibration,
    "crps": ensembles.crps_map,
    "example_members": ensembles.examples,
    "truth": maps.time_mean,
    "truth_series": maps.series,
    "level_rmse": profiles.by_level,
    "error_counts": histograms.errors,
    "joint_counts": histograms.joint,
}


def describe(task: TaskInfo, details: Details) -> list[Figure]:
    """Sections of figures, each of one variable. One with a `tab` is of that split alone.

    Raises:
        LookupError: If an array that a figure needs is missing.
        ValueError: If arrays do not fit each other.
    """
    ordered = dict.fromkeys(["test", *task.splits, *details])
    by_split = {split: details[split] for split in ordered if details.get(split)}
    sections = []
    drawn = dict(_BY_ARRAY)
    if task.figures == "columns" and by_split:
        sections += profiles.of_all_splits(task, by_split)
        del drawn["level_rmse"]
    for split, arrays in by_split.items():
        for variable in variables(task, arrays):
            figures = [
                figure
                for key, draw in drawn.items()
                if key in variable
                for figure in draw(variable)
            ]
            if figures:
                sections.append({"tab": split, "title": variable.name, "figures": figures})
    return sections
