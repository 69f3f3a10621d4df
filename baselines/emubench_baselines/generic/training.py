"""Fitting the training mean, a ridge regression and a small network to any task."""

import dataclasses
import math
from pathlib import Path

import numpy as np
from pydantic import PositiveFloat, PositiveInt
from sklearn.neural_network import MLPRegressor

import emubench
from emubench.arrays import Array
from emubench.errors import DataError, UsageError
from emubench_baselines.export import export
from emubench_baselines.generic import coding
from emubench_baselines.generic.model import Code, Model, encode_all
from emubench_baselines.job import DivergenceError, Job

_PENALTIES = np.logspace(-8, 2, 21)
_HELD_OUT = 0.2
_FEWEST_SAMPLES = 3
_BATCH = 256
_FEWEST_BATCHES = 16
"""In an epoch. A small split gets smaller batches."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ridge:
    """How much is read, and how large variables are cut down."""

    values: PositiveInt = 40_000_000
    """About how many numbers of the training split are held in memory."""
    input_components: PositiveInt = 16
    target_components: PositiveInt = 64


@dataclasses.dataclass(frozen=True, kw_only=True)
class Network(Ridge):
    """The network and its training, with Adam."""

    widths: tuple[PositiveInt, ...] = (128, 128)
    epochs: PositiveInt = 100
    patience: PositiveInt = 10
    learning_rate: PositiveFloat = 1e-3


_RIDGE_PRESETS = {"quick": Ridge()}
_NETWORK_PRESETS = {"quick": Network()}


@dataclasses.dataclass
class _Problem:
    """Coded samples to fit, and others by which a penalty or an epoch is chosen."""

    inputs: dict[str, Code]
    targets: dict[str, Code]
    x: Array
    y: Array
    held_x: Array
    held_y: Array


def train_mean(job: Job) -> None:
    """Stream the whole training split, and export each cell's mean."""
    _require_training_split(job.task)
    split = job.task.split("train")
    means = {each.name: coding.RunningMean(split.shapes[each.name]) for each in job.task.targets}
    with emubench.progress(f"Averaging {job.task.id}: train", split.size) as advance:
        for start, stop in split.spans(job.task.card.batch_size):
            for name, values in split.targets(start, stop).items():
                means[name].add(values)
            advance(stop - start)
    codes = {name: coding.constant_code(mean.value()) for name, mean in means.items()}
    _export(job, Model({}, codes, []))


def train_ridge(job: Job) -> None:
    """W = (X'X / n + penalty I)^-1 X'Y / n, with the penalty that does best on held-out samples."""
    problem = _problem(job, job.settings(_RIDGE_PRESETS))
    x = problem.x.astype(np.float64)
    variances, directions = np.linalg.eigh(x.T @ x / len(x))
    projected = directions.T @ (x.T @ problem.y) / len(x)

    def solve(penalty: float) -> Array:
        weight = directions @ (projected / (variances.clip(0) + penalty)[:, None])
        return weight.astype(np.float32)

    def held_out_loss(penalty: float) -> float:
        return float(np.mean((problem.held_x @ solve(penalty) - problem.held_y) ** 2))

    best = min(_PENALTIES, key=held_out_loss)
    # The codes are centred, so there is no intercept to fit.
    layer = solve(best), np.zeros(problem.y.shape[1], np.float32)
    _export(job, Model(problem.inputs, problem.targets, [layer]), f"The penalty is {best:.3g}.")


def train_mlp(job: Job) -> None:
    """Fit ReLU layers to the codes, and keep the epoch that does best on held-out samples."""
    settings = job.settings(_NETWORK_PRESETS)
    problem = _problem(job, settings)
    network = MLPRegressor(
        hidden_layer_sizes=settings.widths,
        learning_rate_init=settings.learning_rate,
        batch_size=min(_BATCH, math.ceil(len(problem.x) / _FEWEST_BATCHES)),
        random_state=np.random.RandomState(job.seed),
    )
    y = problem.y[:, 0] if problem.y.shape[1] == 1 else problem.y
    best_loss, best_epoch = math.inf, 0
    layers: list[tuple[Array, Array]] = []
    with emubench.progress(f"Training {job.name}", settings.epochs) as advance:
        for epoch in range(1, settings.epochs + 1):
            try:
                network.partial_fit(problem.x, y)
            except ValueError as cause:
                raise DivergenceError(
                    f"{job.name} diverged in epoch {epoch}. Try a lower --set learning_rate=RATE."
                ) from cause
            predicted = network.predict(problem.held_x).reshape(problem.held_y.shape)
            loss = float(np.mean((predicted - problem.held_y) ** 2))
            job.log({"train/loss": 2 * network.loss_, "validation/loss": loss}, epoch)
            advance(1)
            if loss < best_loss or not layers:
                best_loss, best_epoch = loss, epoch
                fitted = zip(network.coefs_, network.intercepts_, strict=True)
                layers = [(weight.copy(), bias.copy()) for weight, bias in fitted]
            elif epoch - best_epoch >= settings.patience:
                advance(settings.epochs - epoch)
                break
    note = f"Kept epoch {best_epoch}, with a held-out loss of {best_loss:.4g}."
    _export(job, Model(problem.inputs, problem.targets, layers), note)


def _problem(job: Job, settings: Ridge) -> _Problem:
    """Without a validation split, the last fifth of the training samples is held out."""
    task = job.task
    _require_training_split(task)
    inputs, targets = coding.draw(task, "train", settings.values, job.seed)
    size = len(inputs[task.inputs[0].name])
    if size < _FEWEST_SAMPLES:
        raise DataError(
            f"The split 'train' has {size} samples with any truth, and {job.baseline.name} needs "
            f"{_FEWEST_SAMPLES}. Widen the split."
        )
    if "validation" in task.card.splits:
        budget = int(settings.values * _HELD_OUT)
        held_inputs, held_targets = coding.draw(task, "validation", budget, job.seed)
    else:
        first_held = int(size * (1 - _HELD_OUT))
        kept, held = slice(first_held), slice(first_held, None)
        held_inputs, held_targets = coding.rows(inputs, held), coding.rows(targets, held)
        inputs, targets = coding.rows(inputs, kept), coding.rows(targets, kept)
    input_codes = {
        name: coding.fit_code(values, settings.input_components, is_input=True)
        for name, values in inputs.items()
    }
    target_codes = {
        name: coding.fit_code(values, settings.target_components, is_input=False)
        for name, values in targets.items()
    }
    return _Problem(
        input_codes,
        target_codes,
        encode_all(input_codes, inputs),
        encode_all(target_codes, targets),
        encode_all(input_codes, held_inputs),
        encode_all(target_codes, held_targets),
    )


def _require_training_split(task: emubench.Task) -> None:
    if "train" not in task.card.splits:
        raise UsageError(f"{task.id} has nothing to train on. Add [splits.train] to its card.")


def _export(job: Job, model: Model, run_note: str = "") -> None:
    source = Path(__file__).with_name("model.py")
    with export(job, {"entry": "model:load"}, sources=[source], run_note=run_note) as folder:
        model.save(folder)
