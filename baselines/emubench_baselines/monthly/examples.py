"""What the monthly networks train on, whichever their framework."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import emubench
from emubench.arrays import Array
from emubench_baselines.monthly import scaling
from emubench_baselines.monthly.data import Months, read_months
from emubench_baselines.monthly.scaling import FORCINGS, Scaling, compress

SOURCE = Path(scaling.__file__)
STEPS = {"preprocess": "scaling:preprocess", "postprocess": "scaling:postprocess"}
"""The manifest's keys for `SOURCE`."""

_AEROSOLS = ("SO2", "BC")
_VALIDATION_BATCH = 16


@dataclass(frozen=True)
class Scaled:
    """A split in physical units. Samples are encoded as they are drawn, which saves memory."""

    inputs: dict[str, Array]
    targets: dict[str, Array]
    scaling: Scaling

    def __len__(self) -> int:
        return len(self.inputs["month"])

    def encoded_inputs(self, chosen: Array) -> Array:
        """What the network gets for these sample numbers."""
        return self.scaling.encode(_take(self.inputs, chosen))

    def encoded_targets(self, chosen: Array) -> Array:
        """What it should give for them."""
        month = {"month": self.inputs["month"][chosen]}
        return self.scaling.encode_targets(_take(self.targets, chosen), month)


class Examples:
    """The training and validation splits, scaled for a network.

    Without `anomalies`, that is the paper's way: one z-score per variable, and the scored member.
    With it, the network learns the members' mean departure from the climatology, and is told
    where and when it is.
    """

    def __init__(self, task: emubench.Task, *, anomalies: bool) -> None:
        train, validation = read_months(task, "train"), read_months(task, "validation")
        self._split = task.split("validation")
        self._metric = self._split.metric()
        self.scaling = fit_scaling(train, anomalies=anomalies)
        self.train = Scaled(train.inputs, train.targets(average=anomalies), self.scaling)
        self.validation = Scaled(validation.inputs, validation.targets(average=False), self.scaling)
        weights = train.area / train.area.mean() if anomalies else np.ones_like(train.area)
        self.weights = weights.astype(np.float32)
        """Each cell's weight in the squared error, with mean 1."""

    def batches(self, generator: np.random.Generator, size: int) -> Iterator[tuple[Array, Array]]:
        """One shuffled pass of the training split, with the scenarios mixed."""
        order = generator.permutation(len(self.train))
        for start in range(0, len(order), size):
            chosen = order[start : start + size]
            yield self.train.encoded_inputs(chosen), self.train.encoded_targets(chosen)

    def validate(self, network: Callable[[Array], Array]) -> dict[str, float]:
        """The training loss, and the task's own scores, on the validation split."""
        split, sums, total = self.validation, self._metric.empty(), 0.0
        for start, stop in self._split.spans(_VALIDATION_BATCH):
            chosen = np.arange(start, stop)
            outputs = network(split.encoded_inputs(chosen))
            if not np.isfinite(outputs).all():
                return {"loss": np.nan}
            errors = outputs.astype(np.float64) - split.encoded_targets(chosen)
            total += (errors**2 * self.weights).mean() * len(chosen)
            batch = self._split.batch(start, stop)
            self._metric.add(sums, batch, self.scaling.decode(outputs, batch.inputs))
        return {"loss": total / len(split), **self._metric.scores(sums)}

    def save(self, folder: Path) -> None:
        """Write the statistics where `SOURCE` looks for them."""
        np.savez_compressed(folder / scaling.FILE, **self.scaling._asdict())


def fit_scaling(train: Months, *, anomalies: bool) -> Scaling:
    """The statistics of the training split."""
    knee, mean, std = np.zeros((3, len(FORCINGS)), np.float32)
    for i, name in enumerate(FORCINGS):
        if anomalies and name in _AEROSOLS:
            knee[i] = train.inputs[name].mean(dtype=np.float64)
        values = compress(train.inputs[name], knee[i]).astype(np.float64)
        mean[i], std[i] = values.mean(), values.std() or 1.0

    targets = np.stack(list(train.targets(average=anomalies).values()), axis=1)
    by_month = (12, *targets.shape[1:])
    if anomalies:
        offset = np.stack([targets[train.month == m].mean(0, dtype=np.float64) for m in range(12)])
        targets -= offset.astype(np.float32)[train.month]
        unit = targets.std(axis=0, dtype=np.float64)
        # Without a floor, a desert's few showers would weigh as much as the monsoon.
        unit = np.maximum(unit, 0.25 * unit.mean(axis=(1, 2), keepdims=True))
        context = _context(train, offset, unit)
    else:
        offset = targets.mean(axis=(0, 2, 3), dtype=np.float64, keepdims=True)
        unit = targets.std(axis=(0, 2, 3), dtype=np.float64)[:, None, None]
        context = np.empty((12, 0, *by_month[2:]))
    return Scaling(
        knee=knee,
        mean=mean,
        std=std,
        context=context.astype(np.float32),
        targets=np.array(list(train.members)),
        offset=np.broadcast_to(offset, by_month).astype(np.float32),
        unit=np.broadcast_to(np.where(unit > 0, unit, 1), by_month[1:]).astype(np.float32),
    )


def _context(train: Months, climatology: Array, variability: Array) -> Array:
    """The season, the place on the sphere, and each target's usual value and variability."""
    season = 2 * np.pi * np.arange(12)[:, None, None] / 12
    lat, lon = np.deg2rad(train.lat)[:, None], np.deg2rad(train.lon)
    place = [np.sin(lat), np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)]
    fields = [np.sin(season), np.cos(season), *place, *climatology.swapaxes(0, 1), *variability]
    standard = [(field - field.mean()) / (field.std() or 1.0) for field in fields]
    return np.stack(np.broadcast_arrays(*standard), axis=1)


def _take(arrays: dict[str, Array], chosen: Array) -> dict[str, Array]:
    return {name: values[chosen] for name, values in arrays.items()}
