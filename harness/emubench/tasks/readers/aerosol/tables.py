"""The optics tables, for authors of models."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from emubench.errors import UsageError
from emubench.tasks.readers.aerosol.cache import CachedGrid
from emubench.tasks.readers.aerosol.grids import WIDTHS, Grid
from emubench.tasks.readers.aerosol.reader import AerosolReader, table_name
from emubench.tasks.readers.aerosol.splits import FirstHalf
from emubench.tasks.task import Task

if TYPE_CHECKING:
    import xarray as xr


def optics_table(task: Task, table: str, *, halves: bool = False) -> xr.Dataset:
    """A whole table of an aerosol task, computed on first use.

    Dimensions are band, n_index, k_index, sigma and mode_radius. The coordinates `wavelength`,
    `n` and `k` depend on the band. Values are mapped from disk and read-only.

    Args:
        task: An aerosol optics task, from `load_task`.
        table: `1e6`, `1e7`, `1e8` or `1e9`.
        halves: Add the variable `first_half`: true at the points of `train`, and false at those
            of `validation`.

    Raises:
        UsageError: The task is of another kind, or the table is unknown.
        DataError: The task's data folder cannot hold the table.
    """
    import xarray as xr

    from emubench.physics.mie_modes import SIGMAS

    grid = Grid(_reader(task).region, table_name(table))
    axes = grid.axes
    shape = (*axes.n.shape, axes.k.shape[1], WIDTHS, len(axes.mode_radius), -1)
    cache = CachedGrid(task.data, grid)
    values = cache.values().reshape(shape)
    dims = ("band", "n_index", "k_index", "sigma", "mode_radius")
    variables = {v.name: (dims, values[..., grid.quantities.index(v.name)]) for v in task.targets}
    if halves:
        variables["first_half"] = dims, FirstHalf("", cache, (), {}).mask().reshape(shape[:-1])
    return xr.Dataset(
        variables,
        coords={
            "band": range(1, grid.bands + 1),
            "wavelength": ("band", axes.wavelength),
            "n": (("band", "n_index"), axes.n),
            "k": (("band", "k_index"), axes.k),
            "sigma": list(SIGMAS[:WIDTHS]),
            "mode_radius": axes.mode_radius,
        },
    )


def with_optics_table(task: Task, table: str) -> Task:
    """The same aerosol task, with `train` and `validation` as the halves of another table.

    Args:
        task: An aerosol optics task, from `load_task`.
        table: `1e6`, `1e7`, `1e8` or `1e9`. It is computed when its targets are first read.

    Raises:
        UsageError: The task is of another kind, or the table is unknown.

    Examples:
        >>> import emubench
        >>> with_optics_table(emubench.load_task("aerosol-optics-sw"), "1e6").split("train").size
        141372
    """
    splits = dict(task.card.splits)
    for name, points in _reader(task).points.items():
        if points.endswith("-half"):
            splits[name] = {"points": points, "table": table_name(table)}
    card = task.card.model_copy(update={"splits": splits})
    return replace(task, card=card, reader=AerosolReader(card))


def _reader(task: Task) -> AerosolReader:
    if not isinstance(task.reader, AerosolReader):
        raise UsageError(f"{task.id} has no optics tables. Use an aerosol optics task.")
    return task.reader
