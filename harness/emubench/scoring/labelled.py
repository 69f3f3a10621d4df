"""Putting an output that carries labels in the task's order, as a prediction file would be."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data.labels import Axis, Labels
from emubench.errors import DataError
from emubench.scoring.predictions.align import Aligned
from emubench.scoring.predictions.layout import Goal
from emubench.scoring.predictions.source import Part
from emubench.worker.replies import AxisLabels


def in_task_order(
    values: Array,
    labels: AxisLabels,
    target: Variable,
    shape: Sequence[int],
    due: Labels | None,
    *,
    sizes: Sequence[int],
    ensemble_size: int | None,
    warn: Callable[[str], None],
) -> Array:
    """A batch's values by their dimensions and coordinates, or as they are if those do not fit.

    `shape` is one sample's, `due` are the split's labels, and the batch has one of `sizes`.
    """
    import xarray as xr

    members = (ensemble_size or 1) if values.ndim > 1 + len(shape) else 1
    size = values.size // (members * math.prod(shape))
    if size not in sizes:
        return values  # The contract says what is wrong with it.
    batch = Labels(samples={"sample": Axis.positions(size)})
    if due:
        along = {dim: each for dim, each in due.auxiliary.items() if dim in target.dims}
        batch = replace(batch, cells=due.cells, auxiliary=along, surfaces=due.surfaces)
    goal = Goal(target, shape, batch, size)
    try:
        dataset = xr.Dataset({target.name: (labels.dims, values)}, labels.coordinates)
        source = Part("The model's output", dataset).open(batch.options)
        pieces = [(source, target.name)]
        aligned = Aligned(
            pieces, goal, taken=(), ensemble_size=ensemble_size, repeats=False, warn=warn
        )
        found = aligned.read(0, size)
        if not found.absent.any():
            return found.values
    except (DataError, ValueError):
        pass
    warn(
        f"The labels of the output '{target.name}' along {', '.join(labels.dims)} do not match the "
        "task's, so its values were taken in the order in which they stand."
    )
    return values
