"""The MLP, CNN and CNN-LSTM of Yik et al., appendices A.1 and A.2, serial or randomly wired.

The ClimateBench paper's own CNN-LSTM is the last of these, without hidden dense layers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt

from emubench_baselines import wiring
from emubench_baselines.climatebench import coding, data
from emubench_baselines.job import Job
from emubench_baselines.keras_training import Trained, Training, fit, keras

_RANDOM = "randdense-"
_RAIN = ("pr", "pr90")


@dataclass(frozen=True, kw_only=True)
class Mlp(Training):
    """The dense layers that end every network."""

    depth: NonNegativeInt = 6
    """The number of hidden dense layers. With none, the budget does not apply."""
    budget: PositiveInt = 1_000_000
    """The parameters of one target's whole network, met within 10%."""


@dataclass(frozen=True, kw_only=True)
class Cnn(Mlp):
    """One convolution, pooled over the globe."""

    filters: PositiveInt = 20
    kernel: PositiveInt = 3
    l2: NonNegativeFloat = 0.01
    coarsen: PositiveInt = 1
    """Average the input maps over blocks this many cells wide."""


@dataclass(frozen=True, kw_only=True)
class CnnLstm(Cnn):
    """The same convolution on each year of a window, and an LSTM over the years."""

    window: PositiveInt = 10
    lstm_units: PositiveInt = 25


@dataclass(frozen=True, kw_only=True)
class ClimateBenchLstm(CnnLstm):
    """The ClimateBench paper trains on precipitation in smaller batches."""

    rain_batch_size: PositiveInt = 5


def _presets(kind: type[Mlp]) -> dict[str, Mlp]:
    paper = kind(epochs=100, patience=10, batch_size=16, optimiser="rmsprop")
    quick = replace(paper, depth=3, optimiser="adam", schedule="cosine", patience=30)
    if isinstance(quick, Cnn):
        quick = replace(quick, coarsen=4, l2=0.0)
    return {"paper": paper, "quick": quick}


PRESETS = {"mlp": _presets(Mlp), "cnn": _presets(Cnn), "cnn-lstm": _presets(CnnLstm)}
PRESETS |= {_RANDOM + name: presets for name, presets in PRESETS.items()}
_ORIGINAL = ClimateBenchLstm(epochs=20, batch_size=25, optimiser="rmsprop", depth=0, kernel=6, l2=0)
PRESETS["climatebench-lstm"] = {"paper": _ORIGINAL, "quick": replace(_ORIGINAL, coarsen=4)}


def build(name: str, settings: Mlp, shape: tuple[int, ...], cells: int, seed: int) -> keras.Model:
    """One target's untrained network, from features of `shape` to `cells` outputs."""
    features, seeds = keras.Input(shape), wiring.weight_seeds(seed)
    front = _front(settings, features, seeds) if isinstance(settings, Cnn) else features
    style: wiring.Style = "randdense" if name.startswith(_RANDOM) else "serial"
    if settings.depth == 0 and style == "serial":
        start = keras.initializers.GlorotUniform(next(seeds))
        return keras.Model(features, keras.layers.Dense(cells, kernel_initializer=start)(front))
    others = 0 if front is features else keras.Model(features, front).count_params()
    drawn = wiring.draw(style, settings.depth, np.random.default_rng(seed))
    sized = drawn.sized(settings.budget, front.shape[-1], cells, others=others)
    return keras.Model(features, wiring.build(sized, front, cells, seeds, activation="relu"))


def _front(settings: Cnn, images: keras.KerasTensor, seeds: Iterator[int]) -> keras.KerasTensor:
    # Folding the years into the batch shares the weights, and is quicker than TimeDistributed.
    values = keras.ops.reshape(images, (-1, *images.shape[-3:]))
    values = keras.layers.Conv2D(
        settings.filters,
        settings.kernel,
        padding="same",
        activation="relu",
        kernel_initializer=keras.initializers.GlorotUniform(next(seeds)),
        kernel_regularizer=keras.regularizers.L2(settings.l2) if settings.l2 else None,
    )(values)
    values = keras.layers.AveragePooling2D(2, padding="same")(values)
    values = keras.layers.GlobalAveragePooling2D()(values)
    if not isinstance(settings, CnnLstm):
        return values
    years = keras.ops.reshape(values, (-1, settings.window, settings.filters))
    return keras.layers.LSTM(
        settings.lstm_units,
        activation="relu",
        kernel_initializer=keras.initializers.GlorotUniform(next(seeds)),
        recurrent_initializer=keras.initializers.Orthogonal(seed=next(seeds)),
        seed=next(seeds),
    )(years)


def train(job: Job) -> Trained:
    """Train one network per target, and export them side by side as one Keras model."""
    settings = job.settings(PRESETS[job.baseline.name])
    learning, checking = job.task.split("train"), job.task.split("validation")
    targets, held_out = data.read_targets(learning), data.read_targets(checking)
    window = settings.window if isinstance(settings, CnnLstm) else 0
    constants = data.fit_constants(
        data.read_inputs(learning),
        targets,
        "images" if isinstance(settings, Cnn) else "eofs",
        window=window,
        coarsen=settings.coarsen if isinstance(settings, Cnn) else 1,
    )
    features = data.read_features(learning, constants)
    held_out_features = data.read_features(checking, constants)
    shape = features[np.arange(1)].shape[1:]

    joint_input, outputs = keras.Input(shape), []
    for name in targets:
        cells = data.scaled_cells(targets, name, constants)
        own = settings
        if isinstance(settings, ClimateBenchLstm) and name in _RAIN:
            own = replace(settings, batch_size=settings.rain_batch_size)
        network = fit(
            job,
            partial(build, job.baseline.name, settings, shape, cells.shape[1], job.seed),
            own,
            train=(features, cells),
            validation=(held_out_features, data.scaled_cells(held_out, name, constants)),
            part=name,
        )
        outputs.append(network(joint_input))
    joint = keras.Model(joint_input, keras.ops.concatenate(outputs, axis=1))

    note = f"Each target has its own network of {network.count_params():,} parameters"
    with data.package(job, constants, "model.keras", note) as path:
        joint.save(path)
    return Trained(
        lambda inputs: coding.decode(joint(coding.encode(inputs, constants)).numpy(), constants),
        joint.count_params(),
        checking,
        max(window - 1, 0),
    )
