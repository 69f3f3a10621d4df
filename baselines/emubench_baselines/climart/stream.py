"""Training data from disk in bounded memory, however many years there are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import emubench
from emubench.arrays import Array, Arrays
from emubench.physics.rrtmg_features import GLOBALS

# Neighbouring columns share their hour and weather, so a batch is drawn from many short runs.
_RUN = 256
_RUNS_SHUFFLED_TOGETHER = 64
_FILL = 1e30

Pair = tuple[Arrays, Arrays]
Moments = tuple[Array, Array]
"""A mean and a spread."""


@dataclass(frozen=True)
class Stream:
    """A split's (inputs, targets). With `per_sunlight`, night has nothing to teach."""

    split: emubench.Split
    per_sunlight: bool

    def shuffled(self, batch_size: int, generator: np.random.Generator) -> Iterator[Pair]:
        """Batches without end, reading the whole split once before any column repeats."""
        runs = np.array(list(self.split.spans(_RUN)))
        together = max(_RUNS_SHUFFLED_TOGETHER, 4 * batch_size // _RUN)
        while True:
            order = generator.permutation(runs)
            for first in range(0, len(order), together):
                inputs, targets = self._read(order[first : first + together].tolist())
                sun = _sun(inputs)
                useful = np.flatnonzero(sun > 0) if self.per_sunlight and sun.any() else len(sun)
                rows = generator.permutation(useful)
                for start in range(0, max(len(rows) - batch_size, 0) + 1, batch_size):
                    chosen = rows[start : start + batch_size]
                    yield _take(inputs, chosen), _take(targets, chosen)

    def sample(self, columns: int | None) -> Iterator[Pair]:
        """About that many columns from all over the split, the same each time; None is all."""
        runs = list(self.split.spans(_RUN))
        if columns is not None:
            chosen = np.random.default_rng(0).permutation(len(runs))[: -(-columns // _RUN)]
            runs = [runs[index] for index in sorted(chosen)]
        for first in range(0, len(runs), 4):
            yield self._read(runs[first : first + 4])

    def moments(self, columns: int | None) -> dict[str, Moments]:
        """Those of each input per feature, and those of each target per level."""
        sums: dict[str, Array] = {}
        for inputs, targets in self.sample(columns):
            # Weighted as the loss weighs them, and without dividing by a sun on the horizon.
            sun = _sun(inputs)[:, None].astype(float) if self.per_sunlight else np.ones((1, 1))
            for name, array in {**inputs, **targets}.items():
                values = array.reshape(-1, array.shape[-1]).astype(float)
                scale = np.broadcast_to(sun if name in targets else 1.0, values.shape)
                pairs = (scale, scale), (scale, values), (values, values)
                part = np.array([np.einsum("ij,ij->j", a, b) for a, b in pairs])
                sums[name] = sums.get(name, 0) + part
        return {name: _moments(*part) for name, part in sums.items()}

    def _read(self, runs: Sequence[Sequence[int]]) -> Pair:
        inputs = _join([self.split.inputs(start, stop) for start, stop in runs])
        targets = _join([self.split.targets(start, stop) for start, stop in runs])
        for name, values in {**inputs, **targets}.items():
            if not -_FILL < values.min() <= values.max() < _FILL:
                raise emubench.DataError(
                    f"'{name}' in the split '{self.split.name}' holds NaN, infinity or a fill "
                    "value. Run `emubench data prepare` on this data to see where."
                )
        return inputs, targets


def _moments(weight: Array, total: Array, squares: Array) -> Moments:
    mean = total / np.maximum(weight, 1e-30)
    spread = np.sqrt(np.maximum(squares / np.maximum(weight, 1e-30) - mean**2, 0))
    # A gas is constant if there is one training year. Its rounding error must not be its unit.
    return mean, np.where(spread > 1e-5 * np.abs(mean), spread, np.abs(mean))


def _sun(inputs: Arrays) -> Array:
    return inputs["globals"][:, GLOBALS["cszrow"]]


def _join(parts: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _take(arrays: Arrays, rows: Array) -> Arrays:
    return {name: values[rows] for name, values in arrays.items()}
