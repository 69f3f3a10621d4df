"""A split of monthly maps, in memory."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

import emubench
from emubench.arrays import Array
from emubench.errors import DataError


@dataclass(frozen=True)
class Months:
    """The samples of one split."""

    inputs: dict[str, Array]
    members: dict[str, Array]
    """Each target as (sample, member, lat, lon). A member that is absent is NaN.

    Cells that never have a truth, as under a land mask, hold the mean of the others.
    """
    scored: int | Literal["mean"]
    """The member that scores are taken against."""
    lat: Array
    lon: Array

    def __len__(self) -> int:
        return len(self.month)

    @property
    def month(self) -> Array:
        """Each sample's calendar month, counted from 0."""
        return self.inputs["month"].astype(int) - 1

    @property
    def area(self) -> Array:
        """Each cell's share of the globe."""
        weights = np.outer(np.cos(np.deg2rad(self.lat)), np.ones(len(self.lon)))
        return weights / weights.sum()

    def targets(self, *, average: bool) -> dict[str, Array]:
        """The mean of the members, which has less weather in it, or else the scored member."""
        if average or self.scored == "mean":
            return {name: member_mean(values) for name, values in self.members.items()}
        return {name: values[:, self.scored] for name, values in self.members.items()}


def member_mean(values: Array) -> Array:
    """The mean over axis 1, of the members that are present."""
    return values.mean(axis=1, where=~np.isnan(values[:, :, :1, :1]))


def read_months(task: emubench.Task, name: str) -> Months:
    """Read a split whole. Raises `DataError` if it cannot be trained on."""
    split = task.split(name)
    assert split.coordinates is not None
    dataset = split.to_xarray()
    inputs = {each.name: np.asarray(dataset[each.name], np.float32) for each in task.inputs}
    members = {each.name: np.asarray(dataset[each.name], np.float32) for each in task.targets}
    for variable, array in (inputs | members).items():
        if count := np.count_nonzero(np.abs(array) > 1e19):
            raise DataError(
                f"{task.data}: '{variable}' has {count:,} fill values in the "
                f"{name} split. Repair the store, or fetch it again."
            )
    for variable in split.gaps:
        _fill_masked_cells(members[variable])
    scored = task.card.options.get("member", 0)
    months = Months(inputs, members, scored, split.coordinates.lat, split.coordinates.lon)
    if name == "train" and len(set(months.month)) < 12:
        raise DataError(
            f"The train split of {task.id} lacks some calendar months, so it has no "
            "climatology. Give it at least one whole year in the task card."
        )
    return months


def _fill_masked_cells(values: Array) -> None:
    """They are not scored, and a constant there leaves the fit of the other cells alone."""
    missing = np.isnan(values)
    absent_maps = missing.all(axis=(2, 3), keepdims=True)
    values[missing & ~absent_maps] = np.nanmean(values, dtype=np.float64)
