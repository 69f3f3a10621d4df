"""Settings, construction and training of `serial-ann` and `random-ann`."""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import NonNegativeInt, PositiveInt

import emubench
from emubench.arrays import Array
from emubench_baselines import wiring
from emubench_baselines.aerosol_ann import kernel, scaling
from emubench_baselines.export import export
from emubench_baselines.job import Job
from emubench_baselines.keras_training import Trained, Training, fit, keras

_STYLES: dict[str, wiring.Style] = {"serial-ann": "serial", "random-ann": "geiss"}
_ROWS_PER_READ = 2**18


@dataclass(frozen=True, kw_only=True)
class Settings(Training):
    """An aerosol network and its training."""

    depth: PositiveInt
    budget: PositiveInt = 10_000
    """The number of parameters, met within 10%."""
    width: PositiveInt | None = None
    """If given, it takes the place of the budget."""
    wiring_seed: NonNegativeInt | None = None
    """Draws a random wiring. None is the training's own seed."""
    loss: Literal["mse", "mae"] = "mse"
    table: str | None = None
    """The table whose halves train and validate. None is the task's own."""
    train_samples: PositiveInt | None = None
    """The most to read of the split, whose order is random. None is all of it."""
    validation_samples: PositiveInt | None = None


_PAPER = Settings(
    depth=6, epochs=10, batch_size=64, schedule="steps", table="1e9", validation_samples=2_000_000
)
_QUICK = Settings(
    depth=3,
    epochs=20,
    steps_per_epoch=10_000,
    batch_size=256,
    learning_rate=5e-3,
    schedule="cosine",
    loss="mae",
    train_samples=4_000_000,
    validation_samples=100_000,
)
# The `paper` wirings are the best of their kinds in the search of docs/claims.md.
PRESETS = {
    "serial-ann": {"paper": _PAPER, "quick": _QUICK},
    "random-ann": {
        "paper": replace(_PAPER, depth=8, wiring_seed=626_520_725),
        "quick": replace(_QUICK, depth=6),
    },
}


def draw_wiring(name: str, settings: Settings, outputs: int, seed: int) -> wiring.Wiring:
    """The wiring that a baseline has with these settings and this seed."""
    rng = np.random.default_rng(seed if settings.wiring_seed is None else settings.wiring_seed)
    drawn = wiring.draw(_STYLES[name], settings.depth, rng, width=settings.width or 1)
    return drawn if settings.width else drawn.sized(settings.budget, scaling.FEATURES, outputs)


def build(layers: wiring.Wiring, outputs: int, seed: int) -> keras.Model:
    """The untrained network."""
    features = keras.Input((scaling.FEATURES,))
    result = wiring.build(
        layers,
        features,
        outputs,
        wiring.weight_seeds(seed),
        activation="tanh",
        output_activation="sigmoid",
    )
    return keras.Model(features, result)


def train(job: Job) -> Trained:
    """Train one network for all of the task's quantities, and export it."""
    settings = job.settings(PRESETS[job.baseline.name])
    targets = [target.name for target in job.task.targets]
    band = job.task.card.options["region"]
    layers = draw_wiring(job.baseline.name, settings, len(targets), job.seed)
    task = emubench.with_optics_table(job.task, settings.table) if settings.table else job.task
    checking = task.split("validation")
    compiled = settings.optimiser == "adam" and settings.clip_norm is None
    network = fit(
        job,
        lambda: build(layers, len(targets), job.seed),
        settings,
        train=_read(task.split("train"), band, targets, settings.train_samples),
        validation=_read(checking, band, targets, settings.validation_samples),
        loss=keras.losses.get(settings.loss),
        xla=True,
        stepper=partial(kernel.stepper, layers, settings.loss) if compiled else None,
    )
    model = {
        "weights": "model.keras",
        "preprocess": "scaling:preprocess",
        "postprocess": "scaling:postprocess",
    }
    note = f"It has {layers.depth} hidden layers of {layers.width} units"
    with export(job, model, sources=[Path(scaling.__file__)], run_note=note) as folder:
        network.save(folder / "model.keras")
        (folder / "scaling.json").write_text(json.dumps({"band": band, "targets": targets}))
    return Trained(
        lambda inputs: scaling.decode(network(scaling.encode(inputs, band)).numpy(), targets),
        network.count_params(),
        checking,
    )


def _read(
    split: emubench.Split, band: str, targets: list[str], limit: int | None
) -> tuple[Array, Array]:
    """The scaled inputs and targets of a split's first samples."""
    size = min(split.size, limit or split.size)
    features = np.empty((size, scaling.FEATURES), np.float32)
    values = np.empty((size, len(targets)), np.float32)
    for start in range(0, size, _ROWS_PER_READ):
        stop = min(start + _ROWS_PER_READ, size)
        features[start:stop] = scaling.encode(split.inputs(start, stop), band)
        truth = split.targets(start, stop)
        for column, name in enumerate(targets):
            values[start:stop, column] = truth[name] / scaling.OUTPUT_SCALES[name]
    return features, values
