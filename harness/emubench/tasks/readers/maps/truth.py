"""A target's maps as truth: members that are absent, cells that are masked, values in doubt."""

import numpy as np

from emubench.arrays import Array, Arrays
from emubench.errors import DataError, WithheldTargetsError
from emubench.tasks.readers.maps.field import Field


def find_mask(field: Field, steps: Array, member: int | None) -> Array | None:
    """The cells that are NaN in the first and the last step, as at sea for a target over land."""
    ends = np.concatenate([field.read(step, member) for step in (steps[:1], steps[-1:])])
    mask = np.asarray(np.isnan(ends).all(axis=(0, 1)))
    return mask if mask.any() and not mask.all() else None


def read_members(
    field: Field, steps: Array, mask: Array | None, member: int | None = None
) -> Array:
    """One or all members, with whole maps of NaN where one is shorter or has been blanked out."""
    values = field.read(steps, member)
    if (blank := field.blank(values, steps)).any():
        if member is not None:
            raise WithheldTargetsError(
                f"{field.label} is all zero in {field.describe(steps[blank[:, 0]])}: those "
                "targets are withheld or lost. Restore them, or change the card's years."
            )
        values = np.where(blank[:, :, None, None], np.nan, values)
    finite = np.isfinite(values)
    if mask is None and finite.all():
        return values

    present = ~is_absent(values)
    scored = np.ones(values.shape[2:], bool) if mask is None else ~mask
    holes = (np.sum(~finite & scored, axis=(2, 3)) * present).sum(axis=1)
    if holes.any():
        raise DataError(
            f"{field.label} has {holes.sum():,} NaN or infinite value(s), in "
            f"{field.describe(steps[holes > 0])}. A member's map must be whole or absent, but for "
            f"a mask that is the same in every step.{field.what_counts_as_missing}"
        )
    if (unmasked := np.any(~np.isnan(values) & ~scored, axis=(1, 2, 3))).any():
        raise DataError(
            f"{field.label} has values in {field.describe(steps[unmasked])} at cells that are NaN "
            "in the split's first steps. A mask must be the same in every step and member."
        )
    if (empty := ~present.any(axis=1)).any():
        whose = "every member" if member is None else "the scored member"
        raise DataError(
            f"{field.label} is NaN or blank for {whose} in {field.describe(steps[empty])}. "
            f"Complete the data, or change the card's years.{field.what_counts_as_missing}"
        )
    return values


def is_absent(maps: Array) -> Array:
    """Which maps, along the leading axes, hold nothing but NaN."""
    return np.asarray(np.isnan(np.fmax.reduce(maps, axis=(-2, -1))))


def member_mean(members: Array) -> Array:
    """The float64 mean over the members that are present, and NaN where none is."""
    present = ~is_absent(members)[:, :, None, None]
    with np.errstate(invalid="ignore"):
        return members.sum(axis=1, dtype=np.float64, where=present) / present.sum(axis=1)


def is_all_zero(maps: Array) -> bool:
    """Whether maps hold zeros, and nothing else but NaN."""
    return not np.nan_to_num(maps).any() and not np.isnan(maps).all()


def against_the_scored(
    maps: Arrays, member: int, scored: int | None
) -> tuple[Arrays, Arrays] | None:
    """A member as a prediction, and its truth: the scored member, or the mean of the others.

    None if the member is the scored one, or if either lacks a step.
    """
    fewest = min(array.shape[1] for array in maps.values())
    if fewest < 2 or member >= fewest or member == scored:
        return None
    own = {name: array[:, member].astype(np.float32) for name, array in maps.items()}
    if scored is None:
        true = {name: member_mean(np.delete(a, member, axis=1)) for name, a in maps.items()}
    else:
        true = {name: array[:, scored] for name, array in maps.items()}
    if any(is_absent(array).any() for array in (*own.values(), *true.values())):
        return None
    return own, true


def looks_absolute(field: Field) -> str | None:
    """Say so if an anomaly's first map is more like a climate than like a change in one."""
    first, last = (field.read(step) for step in (field.steps[:1], field.steps[-1:]))
    first, last = first[np.isfinite(first)], last[np.isfinite(last)]
    if not first.size or not last.size:
        return None
    mean, of_one_sign = float(first.mean()), first.min() >= 0
    # No forcing brings on, in its first year, 10 K or 1 mm/day everywhere.
    if field.variable.unit == "K":
        # Warming is of one sign, and a change in the daily range is not.
        is_range = of_one_sign and field.variable.name != "tas"
        spans_pole_to_equator = np.ptp(first) > 40
        is_large = mean > 10 or (mean > 3 and is_range) or (mean > 0 and spans_pole_to_equator)
    elif field.variable.unit == "mm/day":
        is_large = of_one_sign and mean > 1
    else:
        is_large = of_one_sign and field.steps.size > 10 and abs(last.mean() - mean) < 0.05 * mean
    if not is_large:
        return None
    return (
        f"{field.label} averages {mean:.3g} {field.variable.unit} in "
        f"{field.describe(field.steps[:1])}, so it looks absolute, but the task scores anomalies. "
        "Errors are divided by that mean, and come out too small. Subtract a baseline climate."
    )
