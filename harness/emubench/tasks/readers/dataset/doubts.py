"""Signs that part of a split's data was lost, where it may also be meant as it is."""

from collections.abc import Iterator, Sequence

import numpy as np

from emubench.data import times
from emubench.data.opening import absent_pieces
from emubench.tasks.readers.dataset import conditions, joining
from emubench.tasks.readers.dataset.collection import Collection
from emubench.tasks.readers.dataset.conditions import shown
from emubench.tasks.readers.dataset.options import Plan
from emubench.tasks.readers.dataset.selection import Selection


def about(selection: Selection, plan: Plan) -> list[str]:
    """The warnings of a split. Doubts about time stamps are given for the first file only."""
    files = selection.files
    found = [warning for source in files.sources for warning in source.warnings][:1]
    found += absent_chunks(files, plan, plan.options.inputs)
    found += absent_chunks(files, plan, plan.card.targets, masked_too=True)
    if plan.time:
        lacks = [*_short_ends(selection, plan, plan.time), *_holes(selection, plan.time)]
        found += [f"The split '{selection.name}' {each}. Is a file missing?" for each in lacks]
    return found


def absent_chunks(
    files: Collection, plan: Plan, names: Sequence[str], *, masked_too: bool = False
) -> list[str]:
    """A sentence for each Zarr array of these variables that lacks chunks."""
    stored_as = {new: old for old, new in plan.options.rename.items()}
    sentences = (
        absent_pieces(piece.source.path, stored, masked_too=masked_too)
        for name in names
        if name in files.fields
        for piece in files.fields[name].pieces
        for stored in {name, stored_as.get(name, name)}
    )
    return [sentence for sentence in sentences if sentence]


def _short_ends(selection: Selection, plan: Plan, name: str) -> Iterator[str]:
    """Where a run of years, months or days stops short of the range that the card asks for."""
    time, asked = selection.files.column(name), plan.rules[selection.name].where.get(name)
    if asked is None or asked.months:
        return
    steps = time.axis.values[selection.labels_used(time)]
    if time.axis.calendar:
        length = joining.period(time.axis.values)
        if length not in (times.YEAR, times.MONTH, times.DAY):
            return
    elif steps.dtype.kind not in "iu" or (np.diff(time.axis.values) != 1).any():
        return
    for verb, label, step in (("starts", asked.first, steps[0]), ("ends", asked.last, steps[-1])):
        if label is None:
            continue
        if time.axis.calendar:
            reached = step.startswith(conditions.as_date(label, name, time.axis)[:length])
        else:
            reached = isinstance(label, str) or abs(step - label) < 1
        if not reached:
            yield f"{verb} at {shown(step)}, though its card says {label}"


def _holes(selection: Selection, name: str) -> Iterator[str]:
    time = selection.files.column(name)
    used = selection.labels_used(time)
    after = used[1:][joining.holes(time.axis)[used[1:]] & (np.diff(used) == 1)]
    if after.size:
        before, then = (shown(time.axis.values[step]) for step in (after[0] - 1, after[0]))
        yield f"has no steps between {before} and {then}, though its other steps are even"
    if not selection.files.is_table and (skipped := selection.skipped_step(name)):
        yield f"lacks {skipped}, though it has steps before and after"
