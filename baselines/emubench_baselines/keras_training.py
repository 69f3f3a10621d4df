"""The training loop of every Keras baseline.

It runs many steps in one TensorFlow call. The published aerosol networks take batches of 64,
where `Model.fit` spends most of its time between steps, even with `steps_per_execution`.
"""

import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias

os.environ.setdefault("KERAS_BACKEND", "tensorflow")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import keras
import numpy as np
import tensorflow as tf
from pydantic import PositiveFloat, PositiveInt

import emubench
from emubench.arrays import Array, Arrays
from emubench.errors import UsageError
from emubench_baselines.job import DivergenceError, Job

_OPTIMISERS = {"adam": keras.optimizers.Adam, "rmsprop": keras.optimizers.RMSprop}
_STEPS_PER_CALL = 10_000
_VALUES_PER_CALL = 2**23


class Rows(Protocol):
    """A NumPy array, or anything else that gives one for an array of sample numbers."""

    def __len__(self) -> int: ...

    def __getitem__(self, numbers: Array, /) -> Array: ...


Samples: TypeAlias = tuple[Rows, Rows]
"""The network's inputs and targets."""

Loss: TypeAlias = Callable[[Any, Any], Any]
"""Maps (targets, predictions) to errors, which the loop averages."""

TakeSteps: TypeAlias = Callable[[Array, Array, Array, np.int32], Any]
"""Gets stacked batches of inputs and of targets, their learning rates and a count.

It trains on the first `count` batches, and returns the sum of their losses.
"""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training:
    """The loop's settings. A baseline's preset extends them with those of its network."""

    epochs: PositiveInt
    batch_size: PositiveInt
    steps_per_epoch: PositiveInt | None = None
    """None is one pass over the training data. More steps than that take further passes."""
    optimiser: Literal["adam", "rmsprop"] = "adam"
    learning_rate: PositiveFloat = 1e-3
    schedule: Literal["constant", "cosine", "steps"] = "constant"
    """`steps` divides the rate by ten after 30%, 60% and 90% of the training."""
    clip_norm: PositiveFloat | None = None
    patience: PositiveInt | None = None
    """Stop after this many epochs without a better validation loss."""

    def rates(self, steps: Array, epoch_steps: int) -> Array:
        """The learning rates of steps, counted from 0."""
        total = self.epochs * epoch_steps
        factors = np.ones(len(steps))
        if self.schedule == "cosine":
            factors = (1 + np.cos(np.pi * steps / total)) / 2
        elif self.schedule == "steps":
            factors = 0.1 ** (10 * steps // (3 * total))
        return (self.learning_rate * factors).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class Trained:
    """What a trainer may return, so that a search can score it without loading the package."""

    predict: Callable[[Arrays], Arrays]
    parameters: int
    validation: emubench.Split
    history: int = 0

    def validation_score(self, task: emubench.Task) -> float:
        """The task's primary score on the whole validation split."""
        split, metric = self.validation, self.validation.metric()
        sums = metric.empty()
        for start, stop in split.spans(task.card.batch_size):
            inputs = split.inputs(start, stop, self.history)
            batch = emubench.Batch(start, stop, inputs, split.targets(start, stop))
            metric.add(sums, batch, self.predict(inputs))
        return metric.scores(sums)[task.card.primary]


@dataclasses.dataclass
class _Standing:
    """How far training has got."""

    epochs_done: int = 0
    best_epoch: int = 0
    best_loss: float = math.inf
    best_weights: list[Array] = dataclasses.field(default_factory=list)


def fit(
    job: Job,
    build: Callable[[], keras.Model],
    settings: Training,
    *,
    train: Samples,
    validation: Samples,
    loss: Loss = keras.losses.mean_squared_error,
    xla: bool = False,
    part: str = "",
    stepper: Callable[[keras.Model, Any], TakeSteps] | None = None,
) -> keras.Model:
    """Train `build()`, and return it with the weights of its best epoch on `validation`.

    `xla` suits small dense networks; on a CPU it slows convolutions down. A job that trains
    several networks gives each a `part`, which names its curves and its checkpoint. `stepper`
    gets the network and the optimiser, and gives a faster way to take the same steps.

    Every epoch is seeded afresh, so on the CPU a resumed run ends exactly as an unbroken one.
    Raises `DivergenceError` if a loss is not finite.
    """
    if (backend := keras.backend.backend()) != "tensorflow":
        raise UsageError(f"Keras runs on {backend} here. Set KERAS_BACKEND=tensorflow to train.")
    keras.utils.set_random_seed(job.seed)
    network = build()
    optimiser = _OPTIMISERS[settings.optimiser](
        settings.learning_rate, global_clipnorm=settings.clip_norm
    )
    optimiser.build(network.trainable_variables)
    state = [*network.variables, *optimiser.variables]
    checkpoint = job.checkpoints / f"keras-{part or 'network'}.npz"
    standing = _resume(checkpoint, state, network) if checkpoint.exists() else _Standing()

    samples = len(train[0])
    batch_size = min(settings.batch_size, samples)
    steps = settings.steps_per_epoch or math.ceil(samples / batch_size)
    longest = min(_STEPS_PER_CALL, max(1, _VALUES_PER_CALL // (batch_size * _values(train))))
    per_call = math.ceil(steps / math.ceil(steps / longest))
    if stepper:
        take_steps = stepper(network, optimiser)
    else:
        signature = _signature(train, per_call, batch_size)
        take_steps = _stepper(network, optimiser, loss, signature, xla)
    validate = _validator(network, loss, validation, batch_size)
    title, prefix = (f"{job.name} ({part})", f"{part}/") if part else (job.name, "")

    with emubench.progress(f"Training {title}", settings.epochs * steps) as advance:
        advance(standing.epochs_done * steps)
        for epoch in range(standing.epochs_done + 1, settings.epochs + 1):
            if standing.epochs_done - standing.best_epoch >= (settings.patience or math.inf):
                advance((settings.epochs - standing.epochs_done) * steps)
                break
            order = _order(samples, steps * batch_size, np.random.default_rng([job.seed, epoch]))
            total = 0.0
            for first in range(0, steps, per_call):
                # The last call is padded and cut short, as each new shape would be compiled anew.
                count, size = min(per_call, steps - first), per_call * batch_size
                numbers = np.resize(order[first * batch_size :][:size], size)
                rates = settings.rates((epoch - 1) * steps + first + np.arange(per_call), steps)
                inputs, targets = (_read(rows, numbers, per_call, batch_size) for rows in train)
                total += float(take_steps(inputs, targets, rates, np.int32(count)))
                _require_finite(total, "training", title, epoch)
                advance(count)

            error = validate()
            _require_finite(error, "validation", title, epoch)
            standing.epochs_done = epoch
            if error < standing.best_loss:
                standing = _Standing(epoch, epoch, error, network.get_weights())
            curves = {
                "train/loss": total / steps,
                "validation/loss": error,
                "learning_rate": float(optimiser.learning_rate),
            }
            job.log({prefix + key: value for key, value in curves.items()}, epoch)
            _save(checkpoint, state, standing)

    emubench.notice(
        f"Kept epoch {standing.best_epoch} of {standing.epochs_done}, "
        f"with validation loss {standing.best_loss:.4g}."
    )
    network.set_weights(standing.best_weights)
    return network


def _order(samples: int, count: int, generator: np.random.Generator) -> Array:
    """`count` sample numbers, none repeated before all have been used."""
    sizes = [min(samples, count - done) for done in range(0, count, samples)]
    return np.concatenate([generator.choice(samples, size, replace=False) for size in sizes])


def _read(rows: Rows, numbers: Array, *leading: int) -> Array:
    # On short rows, `take` is several times as fast as indexing.
    chosen = rows.take(numbers, axis=0) if isinstance(rows, np.ndarray) else rows[numbers]
    values = np.asarray(chosen, np.float32)
    return values.reshape(*leading, *values.shape[1:])


def _values(samples: Samples) -> int:
    return sum(rows[np.arange(1)].size for rows in samples)


def _signature(samples: Samples, *leading: int | None) -> list[tf.TensorSpec]:
    return [tf.TensorSpec((*leading, *rows[np.arange(1)].shape[1:])) for rows in samples]


def _compiled(function: Callable[..., Any], signature: list[tf.TensorSpec], xla: bool) -> Any:
    """Trace once. Calling a `tf.function` instead would warn of retracing in every search."""
    traced = tf.function(function, jit_compile=xla, autograph=False)
    return traced.get_concrete_function(*signature)


def _stepper(
    network: keras.Model,
    optimiser: keras.Optimizer,
    loss: Loss,
    signature: list[tf.TensorSpec],
    xla: bool,
) -> TakeSteps:
    def take_steps(inputs: Any, targets: Any, rates: Any, count: Any) -> Any:
        def step(index: Any, total: Any) -> tuple[Any, Any]:
            with tf.GradientTape() as tape:
                error = tf.reduce_mean(loss(targets[index], network(inputs[index], training=True)))
                penalised = sum(network.losses, error)
            optimiser.learning_rate = rates[index]
            weights = network.trainable_variables
            optimiser.apply(tape.gradient(penalised, weights), weights)
            return index + 1, total + error

        return tf.while_loop(lambda index, _: index < count, step, (0, 0.0))[1]

    rates, count = tf.TensorSpec(signature[0].shape[:1]), tf.TensorSpec((), tf.int32)
    return _compiled(take_steps, [*signature, rates, count], xla)


def _validator(
    network: keras.Model, loss: Loss, samples: Samples, batch_size: int
) -> Callable[[], float]:
    """A function that gives the mean loss over `samples`, without the penalties on weights."""
    mean_loss = _compiled(
        lambda inputs, targets: tf.reduce_mean(loss(targets, network(inputs, training=False))),
        _signature(samples, None),
        xla=False,
    )
    count, size = len(samples[0]), max(batch_size, 2**16 // _values(samples))

    def validate() -> float:
        total = 0.0
        for start in range(0, count, size):
            numbers = np.arange(start, min(start + size, count))
            batch = [_read(rows, numbers, len(numbers)) for rows in samples]
            total += float(mean_loss(*batch)) * len(numbers)
        return total / count

    return validate


def _save(checkpoint: Path, state: list[keras.Variable], standing: _Standing) -> None:
    counters = np.array([standing.epochs_done, standing.best_epoch, standing.best_loss])
    with emubench.atomic_path(checkpoint) as partial, partial.open("wb") as file:
        np.savez(file, counters, *(value.numpy() for value in state), *standing.best_weights)


def _resume(checkpoint: Path, state: list[keras.Variable], network: keras.Model) -> _Standing:
    try:
        with np.load(checkpoint) as file:
            (done, best_epoch, best_loss), *arrays = file.values()
        network.set_weights(best := arrays[len(state) :])  # Checks their number and shapes.
        for variable, value in zip(state, arrays[: len(state)], strict=True):
            variable.assign(value)
    except Exception as cause:  # A damaged archive raises many kinds of error.
        raise UsageError(
            f"Cannot resume from {checkpoint}: it is damaged, or from another version of the "
            f"network ({type(cause).__name__}). Delete it to train from the start."
        ) from cause
    emubench.notice(f"Resuming after epoch {done:.0f}, from {checkpoint}.")
    return _Standing(int(done), int(best_epoch), float(best_loss), best)


def _require_finite(loss: float, split: str, title: str, epoch: int) -> None:
    if not math.isfinite(loss):
        raise DivergenceError(
            f"{title} diverged: the {split} loss is {loss} in epoch {epoch}. Lower the rate "
            "with --set learning_rate=..., or clip the gradients with --set clip_norm=1."
        )
