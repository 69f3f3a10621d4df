"""Aligning predictions with samples and cells that have labels, or only numbers.

The samples may be laid out as in the data, on a dimension each, or listed along one dimension as
in a table.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from emubench.arrays import Array
from emubench.core.variables import Variable
from emubench.data.labels import Axis, Labels
from emubench.errors import SubmissionError
from emubench.scoring.predictions.aligned import MEMBER, Aligned, Given, loaded
from emubench.scoring.predictions.curved import oriented
from emubench.scoring.predictions.entries import Entries
from emubench.tasks.reader import Split

_FLAT = "sample"


@dataclass(frozen=True)
class _Run:
    """One dimension of the array that runs over samples."""

    dim: Hashable
    positions: Array
    own: str | None
    """The task's dimension that `positions` has an entry for each label of. None: each sample."""


def align_by_label(given: Given, target: Variable, split: Split, labels: Labels) -> Aligned:
    """Read a target by the labels that it has, and by position where it has none."""
    shape = split.shapes[target.name]
    cells = {
        dim: labels.cells.get(dim, Axis.positions(length))
        for dim, length in zip(target.dims, shape, strict=True)
    }
    given = given.with_array(_with_all_labels(given, labels, cells))
    entries = Entries(given, labels, {**labels.samples, **cells})
    dims = _place(entries, labels, cells, split.size)
    if dims is None:
        due = (*(labels.shape if labels.index is None else [split.size]), *shape)
        names = (*(labels.samples if labels.index is None else [_FLAT]), *target.dims)
        raise SubmissionError(
            f"{given.label} has the shape {given.array.shape}, but {due} is due: "
            f"({', '.join(names)})."
        )
    runs = _runs(entries, labels, dims, split.size)
    found = {run.own: (run.dim, run.positions) for run in runs if run.own}
    found |= {own: (dims[own], entries.along(own, dims[own])) for own in cells if own in dims}
    for surface in labels.surfaces:
        if found.keys() >= set(surface.dims):
            found |= oriented(given, surface, [found[own] for own in surface.dims])
    runs = [_Run(*found[run.own], run.own) if run.own else run for run in runs]
    picks = dict(found[own] for own in cells if own in found)
    entries.check_single_labels([own for own in (*labels.samples, *cells) if own not in dims])

    array = given.array
    used = [MEMBER, *picks, *(run.dim for run in runs)]
    array = array.drop_vars(list(array.coords)).isel({d: 0 for d in array.dims if d not in used})

    def rows(start: int, stop: int) -> list[Array]:
        index = {}
        if any(run.own for run in runs):
            index = dict(zip(labels.samples, labels.locate(start, stop), strict=True))
        return [run.positions[index[run.own] if run.own else slice(start, stop)] for run in runs]

    def read(start: int, stop: int) -> Array:
        # Storage is read in ascending blocks, and put in order once it is in memory.
        wanted = dict(zip((run.dim for run in runs), rows(start, stop), strict=True))
        blocks = {dim: _block(each) for dim, each in (wanted | picks).items()}
        block = array.isel({dim: stored for dim, (stored, _) in blocks.items()})
        values = loaded(block, list(wanted), list(picks))
        values = values[tuple(blocks[dim][1] for dim in wanted)] if wanted else values[None]
        for axis, dim in enumerate(picks, start=values.ndim - len(picks)):
            if (np.diff(blocks[dim][1]) != 1).any():
                values = values.take(blocks[dim][1], axis)
        return values.reshape(*values.shape[: values.ndim - len(picks)], *shape)

    def places() -> Array:
        sizes = [array.sizes[run.dim] for run in runs]
        return np.asarray(np.ravel_multi_index(rows(0, split.size), sizes) if runs else [0])

    return Aligned(read, places)


def _with_all_labels(given: Given, labels: Labels, cells: Mapping[str, Axis]) -> xr.DataArray:
    """The array with the variables beside it that the task knows as labels, as coordinates."""
    array, dataset = given.array, given.dataset
    beside = [
        name
        for name, variable in dataset.data_vars.items()
        if variable.ndim == 1 and variable.dims[0] in array.dims and name != array.name
    ]
    known = {*labels.samples, *cells, *(n for each in labels.auxiliary.values() for n in each)}
    known |= set(labels.columns() if beside and labels.columns else ())
    known = {name.lower() for name in known}
    chosen = {name: dataset[name].variable for name in beside if str(name).lower() in known}
    return array.assign_coords(chosen)


def _place(
    entries: Entries, labels: Labels, cells: Mapping[str, Axis], size: int
) -> dict[str, Hashable] | None:
    """The array's dimension for each of the task's, or None if they cannot be paired off.

    Samples that are merely listed have the one key `_FLAT`. What has one label may be absent.
    """
    array = entries.array
    named = entries.named_dims()
    spare = [d for d in array.dims if d not in (MEMBER, *named.values()) and array.sizes[d] != 1]
    of_cells = [named[own] for own in cells if own in named]
    if len(set(of_cells)) < len(of_cells) or any(named.get(o) in of_cells for o in labels.samples):
        return None

    def lengths(own: Mapping[str, Axis]) -> dict[str, set[int | None]]:
        unplaced = {name: axis for name, axis in own.items() if name not in named}
        return {n: {a.values.size, a.length} for n, a in unplaced.items() if a.values.size > 1}

    layouts = [lengths(labels.samples) | lengths(cells)]
    if not named.keys() & labels.samples.keys():
        listed: dict[str, set[int | None]] = {_FLAT: {size}, **lengths(cells)}
        layouts = [listed] if labels.index else [*layouts, listed]
    for layout in layouts:
        if (placed := _by_length(array, spare, layout, entries)) is not None:
            return named | placed
    # Samples may be listed with the labels of only some of their dimensions.
    listing = {named[own] for own in labels.samples if own in named}
    if len(listing) == 1 and not spare and not lengths(cells):
        dim = listing.pop()
        if array.sizes[dim] == size:
            return dict.fromkeys(labels.samples, dim) | named
    return None


def _by_length(
    array: xr.DataArray,
    spare: list[Hashable],
    layout: Mapping[str, set[int | None]],
    entries: Entries,
) -> dict[str, Hashable] | None:
    """Pair dimensions by their lengths, and those of equal length by their order."""
    if len(spare) != len(layout):
        return None
    left = sorted(spare, key=lambda dim: dim != _FLAT)
    placed: dict[str, Hashable | None] = {}
    for own, lengths in layout.items():
        fitting = [dim for dim in left if array.sizes[dim] in lengths]
        placed[own] = next(iter(fitting), None)
        left = [dim for dim in left if dim != placed[own]]
    unplaced = [own for own, dim in placed.items() if dim is None]
    if len(unplaced) == 1 and entries.can_select(unplaced[0], left[0]):
        placed[unplaced.pop()] = left[0]
    return None if unplaced else {own: dim for own, dim in placed.items() if dim is not None}


def _runs(entries: Entries, labels: Labels, dims: Mapping[str, Hashable], size: int) -> list[_Run]:
    if _FLAT in dims and _FLAT not in labels.samples:
        return [_Run(dims[_FLAT], entries.listed(dims[_FLAT], size), None)]
    shared: dict[Hashable, list[str]] = {}
    for own in labels.samples:
        if own in dims:
            shared.setdefault(dims[own], []).append(own)
    return [
        _Run(dim, entries.along(own[0], dim), own[0])
        if len(own) == 1
        else _Run(dim, entries.stacked(own, dim, size), None)
        for dim, own in shared.items()
    ]


def _block(positions: Array) -> tuple[Array | slice, Array]:
    """What to read of a dimension for some positions, and where each is in what was read."""
    low, high = int(positions.min()), int(positions.max())
    if high - low < 4 * positions.size:
        return slice(low, high + 1), positions - low
    distinct, within = np.unique(positions, return_inverse=True)
    return distinct, within
