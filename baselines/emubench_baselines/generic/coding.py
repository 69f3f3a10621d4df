"""Drawing a bounded sample of a split, and fitting each variable's code to it."""

import math

import numpy as np
from sklearn.utils.extmath import randomized_svd

import emubench
from emubench.arrays import Array
from emubench_baselines.generic.model import Code

Sample = dict[str, Array]

_MOST_CELLS = 256
"""A variable with more cells is cut to its leading principal components."""
_FEWEST_READS = 256
_CONSTANT = 1e-6
"""A spread below this share of the mean is the rounding of float32."""
_NO_BASIS = np.zeros((0, 0), np.float32)


def draw(task: emubench.Task, name: str, values: int, seed: int) -> tuple[Sample, Sample]:
    """The inputs and targets of a split, in order: all, or short runs with about `values` numbers.

    Samples without any truth are left out.
    """
    split = task.split(name)
    most = max(values // sum(map(math.prod, split.shapes.values())), 16)
    spans = list(split.spans(task.card.batch_size))
    if split.size > most:
        length = min(math.ceil(most / _FEWEST_READS), task.card.batch_size)
        spans = list(split.spans(length))
        chosen = np.random.default_rng(seed).permutation(len(spans))[: most // length]
        spans = [spans[index] for index in np.sort(chosen)]
    batches = []
    with emubench.progress(f"Reading {task.id}: {name}", len(spans)) as advance:
        for span in spans:
            batches.append(split.batch(*span))
            advance(1)
    inputs = {v.name: np.concatenate([b.inputs[v.name] for b in batches]) for v in task.inputs}
    targets = {v.name: np.concatenate([b.targets[v.name] for b in batches]) for v in task.targets}
    known = np.any([_has_truth(array) for array in targets.values()], axis=0)
    return rows(inputs, known), rows(targets, known)


def rows(sample: Sample, picks: Array | slice) -> Sample:
    """Some samples of every variable."""
    return {name: array[picks] for name, array in sample.items()}


class RunningMean:
    """Each cell's mean over the samples in which it is not NaN."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._total, self._count = np.zeros(shape), np.zeros(shape)

    def add(self, values: Array) -> None:
        """Take in (sample, ...) values."""
        known = ~np.isnan(values)
        self._total += values.sum(axis=0, dtype=np.float64, where=known)
        self._count += known.sum(axis=0)

    def value(self) -> Array:
        """The means. A cell that was never seen gets the mean of all values."""
        overall = self._total.sum() / max(self._count.sum(), 1)
        return np.where(self._count > 0, self._total / np.maximum(self._count, 1), overall)


def constant_code(mean: Array) -> Code:
    """The code of a model that has no layers."""
    return Code(mean, np.zeros(0), _NO_BASIS)


def fit_code(values: Array, components: int, *, is_input: bool) -> Code:
    """Centre each cell, scale, and cut a large variable to `components` principal components.

    A variable has one scale for all its cells. So a target's cells count in the loss as they do in
    its RMSE, and the drift of an input's nearly constant cell is not magnified.
    """
    running, squares = RunningMean(values.shape[1:]), RunningMean(values.shape[1:])
    running.add(values)
    mean = running.value()
    squares.add((values - mean) ** 2)
    spread, level = np.sqrt(squares.value().mean()), np.abs(mean).mean()
    # What never varied teaches nothing: an infinite scale codes such an input as 0 for good.
    unvarying = np.inf if is_input else max(_CONSTANT * level, np.finfo(np.float32).tiny)
    code = Code(mean, np.where(spread > _CONSTANT * level, spread, unvarying), _NO_BASIS)
    if mean.size <= _MOST_CELLS:
        return code
    _, strengths, directions = randomized_svd(code.encode(values), components, random_state=0)
    # With this scale, the components' variances are about 1 on average.
    size = float(np.sqrt(np.mean(strengths**2) / len(values))) or 1.0
    return Code(mean, np.asarray(code.scale * size), directions.T.astype(np.float32))


def _has_truth(values: Array) -> Array:
    return np.asarray(~np.isnan(values).reshape(len(values), -1).all(axis=1))
