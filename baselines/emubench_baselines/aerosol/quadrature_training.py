"""Training `quadrature-net` on the first half of an optics table."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from pydantic import PositiveFloat, PositiveInt
from threadpoolctl import threadpool_limits

import emubench
from emubench.arrays import Array
from emubench.errors import UsageError
from emubench_baselines.aerosol import soap
from emubench_baselines.aerosol.packaged import quadrature_net as net
from emubench_baselines.export import export
from emubench_baselines.job import DivergenceError, Job

# Each error counts in units of about the smallest that was published for its column.
_ERROR_UNITS = {"q_abs": 1.0, "q_ext": 4.0, "g": 1.0, "q_sca": 4.0, "ssa": 4.0}
_SSA_MIN_EXTINCTION = 0.01
_RADIUS_STRIDE = 4  # Neighbouring mode radii say nearly the same.
_WARM_UP_STEPS = 200
_STEPS_PER_ROUND = 5000
_VALIDATION_SAMPLES = 2**17


@dataclass(frozen=True)
class Settings:
    """`indices` refractive indices of every band make one step."""

    table: str = "1e9"
    steps: PositiveInt = 30_000
    widths: tuple[PositiveInt, ...] = (62, 62, 62, 62)
    indices: PositiveInt = 16
    learning_rate: PositiveFloat = 6e-3


PRESETS = {"quick": Settings(table="1e8", steps=15_000), "paper": Settings()}


class Objective:
    """The weighted mean absolute error on random training points of a table.

    A step takes few refractive indices, each with many modes. The network then runs once per
    index, and the modes cost one matrix product.
    """

    def __init__(self, task: emubench.Task, table: str) -> None:
        data = emubench.optics_table(task, table, halves=True)
        self.integrands = 3 if len(task.targets) > 1 else 1
        self._n, self._k = data["n"].values, data["k"].values
        self._targets = [data[name].values for name in ("q_abs", "q_ext", "g")[: self.integrands]]
        self._trained = data["first_half"].values
        axes = [data[name].values for name in ("wavelength", "sigma", "mode_radius")]
        wavelength, sigma, radius = np.meshgrid(*axes, indexing="ij")
        flat = net.mode_integrals(
            wavelength.ravel(), radius.ravel(), sigma.ravel(), self.integrands
        )
        integrals = flat.reshape(self.integrands, *sigma.shape, -1)
        self._integrals = [
            integrals[..., first::_RADIUS_STRIDE, :].reshape(
                *integrals.shape[:2], -1, flat.shape[2]
            )
            for first in range(_RADIUS_STRIDE)
        ]

    def gradients(
        self, layers: list[Array], random: np.random.Generator, indices: int
    ) -> tuple[float, list[Array]]:
        """The loss on one random batch, and its gradient by each layer."""
        bands = len(self._n)
        band = np.repeat(np.arange(bands), indices)
        n_index, k_index = (random.integers(a.shape[1], size=band.size) for a in (self._n, self._k))
        first = random.integers(_RADIUS_STRIDE)
        chosen = band, n_index, k_index, slice(None), slice(first, None, _RADIUS_STRIDE)
        truth = [values[chosen].reshape(bands, indices, -1) for values in self._targets]
        weight = self._trained[chosen].reshape(bands, indices, -1).astype(np.float32)
        weight /= max(weight.sum(), 1)

        n, k, integrals = self._n[band, n_index], self._k[band, k_index], self._integrals[first]
        values = net.forward(layers, net.features(n, k))
        particles = net.Particles(n, k, self.integrands)
        coefficients = particles.coefficients(values.pop())
        bulk = coefficients.reshape(self.integrands, bands, indices, -1) @ integrals.swapaxes(2, 3)
        loss, by_bulk = _absolute_errors(bulk, truth, weight)

        by_output = particles.pull_back((by_bulk @ integrals).reshape(coefficients.shape))
        gradients = []
        for layer, inputs in zip(layers[::-1], values[::-1], strict=True):
            gradients.append(np.vstack([inputs.T @ by_output, by_output.sum(axis=0)]))
            by_output = (by_output @ layer[:-1].T) * (1 - inputs * inputs)
        return loss, gradients[::-1]


def _absolute_errors(bulk: Array, truth: list[Array], weight: Array) -> tuple[float, Array]:
    """The loss over the scored quantities, and its gradient by the integrals in `bulk`."""
    losses = []

    def slope(name: str, error: Array, weight: Array = weight) -> Array:
        result: Array = np.copysign(weight, error) / _ERROR_UNITS[name]
        losses.append(float(np.vdot(result, error)))
        return result

    by_abs = slope("q_abs", bulk[0] - truth[0])
    if len(bulk) == 1:
        return losses[0], by_abs[None]
    q_abs, q_sca = bulk[0], np.maximum(bulk[1], 1e-15)
    true_abs, true_ext, true_g = truth
    q_ext, g = q_abs + q_sca, bulk[2] / q_sca
    safe_ext = np.maximum(q_ext, _SSA_MIN_EXTINCTION / 2)
    absorbed = q_abs / safe_ext
    ssa_error = true_abs / np.maximum(true_ext, _SSA_MIN_EXTINCTION) - absorbed
    by_ssa = slope("ssa", ssa_error, weight * (true_ext >= _SSA_MIN_EXTINCTION)) / safe_ext
    by_ext = slope("q_ext", q_ext - true_ext) + by_ssa * absorbed
    by_forward = slope("g", g - true_g) / q_sca
    by_sca = slope("q_sca", q_sca - (true_ext - true_abs)) + by_ext - by_forward * g
    return sum(losses), np.stack([by_abs + by_ext - by_ssa, by_sca, by_forward])


def initial_layers(widths: tuple[int, ...], integrands: int, seed: int) -> list[Array]:
    """Random layers with a last one near zero, so that training starts from the rough optics."""
    random = np.random.default_rng(seed)
    sizes = (net.FEATURES, *widths, net.outputs(integrands))
    layers = [random.normal(0, a**-0.5, (a + 1, b)).astype(np.float32) for a, b in pairwise(sizes)]
    layers[-1] *= 0.01
    return layers


def validation_scores(task: emubench.Task, model: net.QuadratureNet) -> dict[str, float]:
    """The task's metrics on the start of its validation split, which is in random order."""
    batch = next(task.batches("validation", batch_size=_VALIDATION_SAMPLES))
    metric = task.split("validation").metric()
    sums = metric.empty()
    metric.add(sums, batch, model.predict(batch.inputs))
    return metric.scores(sums)


def train(job: Job) -> None:
    """Fit with SOAP, at a learning rate that falls to zero, and export the last weights."""
    settings = job.settings(PRESETS)
    task, targets = emubench.with_optics_table(job.task, settings.table), job.task.card.targets
    if set(targets) not in ({"q_abs"}, {"q_abs", "q_ext", "g"}):
        raise UsageError("quadrature-net needs a card with q_abs alone, or all three targets.")
    if task.card.splits.get("train", {}).get("points") != "first-half":
        raise UsageError("quadrature-net needs a card whose 'train' has the points 'first-half'.")
    objective = Objective(task, settings.table)
    layers = initial_layers(settings.widths, objective.integrands, job.seed)
    states = [soap.initial_state(layer) | {"layer": layer} for layer in layers]
    model = net.QuadratureNet(layers, targets)
    checkpoint = job.checkpoints / "state.npz"
    done = _restore(checkpoint, states)

    # The matrices are too small to gain from threads.
    with threadpool_limits(1), emubench.progress(job.name, settings.steps - done) as advance:
        for first in range(done, settings.steps, _STEPS_PER_ROUND):
            random = np.random.default_rng([job.seed, first])
            steps, losses = range(first, min(first + _STEPS_PER_ROUND, settings.steps)), []
            for step in steps:
                loss, gradients = objective.gradients(layers, random, settings.indices)
                if not all(np.isfinite(np.vdot(gradient, gradient)) for gradient in gradients):
                    raise DivergenceError(f"{job.name} diverged. Lower its learning_rate.")
                share = min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / settings.steps)
                for layer, state, gradient in zip(layers, states, gradients, strict=True):
                    layer -= settings.learning_rate * share * soap.direction(state, gradient, step)
                losses.append(loss)
                advance(1)
            _save(checkpoint, states, steps.stop)
            scores = {f"validation/{k}": v for k, v in validation_scores(task, model).items()}
            job.log({"loss": float(np.mean(losses)), **scores}, steps.stop)

    with export(
        job,
        {"entry": "model:load"},
        sources={"model.py": Path(net.__file__)},
        requirements=["scipy"],
    ) as folder:
        weights: dict[str, Array] = {f"layer{i}": layer for i, layer in enumerate(layers)}
        weights |= {"format_version": np.array(net.FORMAT_VERSION), "targets": np.array(targets)}
        np.savez(folder / "weights.npz", allow_pickle=False, **weights)


def _named(states: list[dict[str, Array]]) -> dict[str, Array]:
    return {f"{i}/{key}": array for i, state in enumerate(states) for key, array in state.items()}


def _save(path: Path, states: list[dict[str, Array]], step: int) -> None:
    with emubench.atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, step=step, allow_pickle=False, **_named(states))


def _restore(path: Path, states: list[dict[str, Array]]) -> int:
    """Load a checkpoint, if there is one, in place. Returns the number of steps done."""
    if not path.exists():
        return 0
    try:
        with np.load(path) as file:
            stored = {name: file[name] for name in ("step", *_named(states))}
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        emubench.notice(f"The checkpoint {path} is damaged, so training starts again.")
        return 0
    for name, array in _named(states).items():
        array[...] = stored[name]
    emubench.notice(f"Resuming after step {stored['step']}.")
    return int(stored["step"])
