"""A dilated CNN in Keras, on the same scaled data as the PyTorch networks."""

from collections.abc import Callable
from dataclasses import dataclass

from pydantic import PositiveInt

from emubench.arrays import Array
from emubench_baselines import keras_training
from emubench_baselines.export import export
from emubench_baselines.job import Job
from emubench_baselines.keras_training import keras
from emubench_baselines.monthly import examples


@dataclass(frozen=True, kw_only=True)
class Settings(keras_training.Training):
    """`depth` convolutions of `width` channels. For `anomalies`, see `examples.Examples`."""

    anomalies: bool
    width: PositiveInt
    depth: PositiveInt


PRESETS = {
    # No such network is published. This is the paper's training, without its weight decay.
    "paper": Settings(
        anomalies=False,
        width=64,
        depth=5,
        epochs=20,
        patience=5,
        batch_size=16,
        optimiser="rmsprop",
        schedule="cosine",
    ),
    "quick": Settings(
        anomalies=True,
        width=16,
        depth=3,
        epochs=5,
        patience=3,
        batch_size=4,
        steps_per_epoch=400,
        learning_rate=3e-3,
        schedule="cosine",
        clip_norm=1.0,
    ),
}


@dataclass(frozen=True)
class _Rows:
    count: int
    read: Callable[[Array], Array]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, numbers: Array) -> Array:
        return self.read(numbers)


def build(settings: Settings, shape: tuple[int, ...], outputs: int) -> keras.Model:
    """The network for inputs of `shape`: (channel, lat, lon)."""
    layers = keras.layers
    hidden = [
        layers.Conv2D(
            settings.width,
            3,
            padding="same",
            dilation_rate=2 ** (layer % 4),
            activation="relu",
            kernel_initializer="he_normal",
        )
        for layer in range(settings.depth)
    ]
    head = layers.Conv2D(outputs, 1, kernel_initializer="zeros")
    # TensorFlow's convolutions on a CPU want the channels last.
    return keras.Sequential(
        [keras.Input(shape), layers.Permute((2, 3, 1)), *hidden, head, layers.Permute((3, 1, 2))]
    )


def train(job: Job) -> None:
    """Train and export `keras-cnn`."""
    settings = job.settings(PRESETS)
    data = examples.Examples(job.task, anomalies=settings.anomalies)
    shape = (data.scaling.channels, *data.weights.shape)
    network = keras_training.fit(
        job,
        lambda: build(settings, shape, len(data.scaling.targets)),
        settings,
        train=_samples(data.train),
        validation=_samples(data.validation),
        loss=lambda targets, outputs: (outputs - targets) ** 2 * data.weights,
    )
    model = {"weights": "model.keras", **examples.STEPS}
    with export(job, model, sources=[examples.SOURCE]) as folder:
        network.save(folder / model["weights"])
        data.save(folder)


def _samples(split: examples.Scaled) -> keras_training.Samples:
    return _Rows(len(split), split.encoded_inputs), _Rows(len(split), split.encoded_targets)
