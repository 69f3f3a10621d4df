"""The presets of the monthly PyTorch baselines, and their training."""

import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from emubench_baselines import torch_training
from emubench_baselines.export import export
from emubench_baselines.job import Job
from emubench_baselines.monthly import examples, networks


@dataclass(frozen=True, kw_only=True)
class Settings(torch_training.Training):
    """What every monthly network has. The fields of subclasses go to `networks.build`."""

    anomalies: bool
    """See `examples.Examples`."""

    def shape(self) -> dict[str, Any]:
        """The settings of the network itself."""
        common = {field.name for field in fields(Settings)}
        return {key: value for key, value in asdict(self).items() if key not in common}


@dataclass(frozen=True, kw_only=True)
class _Wide(Settings):
    width: PositiveInt
    batch_norm: bool = True


@dataclass(frozen=True, kw_only=True)
class _Deep(_Wide):
    depth: PositiveInt


@dataclass(frozen=True, kw_only=True)
class _Cnn(_Deep):
    dropout: Annotated[float, Field(ge=0, lt=1)]


@dataclass(frozen=True, kw_only=True)
class _Fourier(Settings):
    width: PositiveInt
    depth: PositiveInt
    modes: PositiveInt


# Section 3.4 of Zhang and Feng (2025).
_PAPER: dict[str, Any] = {
    "anomalies": False,
    "epochs": 20,
    "patience": 5,
    "batch_size": 16,
    "optimiser": "rmsprop",
    "learning_rate": 1e-3,
    "weight_decay": 1e-5,
    "schedule": "cosine",
}
_QUICK: dict[str, Any] = {
    "anomalies": True,
    "epochs": 5,
    "patience": 3,
    "batch_size": 4,
    "steps_per_epoch": 400,
    "learning_rate": 3e-3,
    "schedule": "cosine",
    "warmup_steps": 50,
    "clip_norm": 1.0,
}
# CO2 is the same in every cell, so a small batch's statistics would cancel much of the warming.
_QUICK_CONVOLUTIONS: dict[str, Any] = _QUICK | {"batch_norm": False}
_SHORTER: dict[str, Any] = {"steps_per_epoch": 250}

_UNET: dict[str, Settings] = {
    # The paper states 64 channels and 7.8 million parameters. It is 32 that gives that count.
    "paper": _Deep(**_PAPER, width=32, depth=4),
    "quick": _Deep(**_QUICK_CONVOLUTIONS, width=8, depth=3),
}
PRESETS: dict[str, dict[str, Settings]] = {
    "linear": {"paper": Settings(**_PAPER), "quick": Settings(**_QUICK)},
    "mlp": {"paper": _Wide(**_PAPER, width=128), "quick": _Wide(**_QUICK_CONVOLUTIONS, width=128)},
    "cnn": {
        "paper": _Cnn(**_PAPER, width=64, depth=4, dropout=0.2),
        "quick": _Cnn(**_QUICK_CONVOLUTIONS | _SHORTER, width=16, depth=2, dropout=0.0),
    },
    "resnet": {"paper": _Wide(**_PAPER, width=64), "quick": _Wide(**_QUICK_CONVOLUTIONS, width=8)},
    "dilated-cnn": {
        "paper": _Deep(**_PAPER, width=64, depth=5),
        "quick": _Deep(**_QUICK_CONVOLUTIONS, width=16, depth=5),
    },
    "fno": {
        "paper": _Fourier(**_PAPER, width=32, depth=4, modes=16),
        "quick": _Fourier(**_QUICK | _SHORTER, width=16, depth=3, modes=8),
    },
    "unet": _UNET,
    "unet-bilinear": _UNET,
    "unet-noskip": _UNET,
}


def train(job: Job) -> None:
    """Train and export one of `PRESETS`."""
    settings = job.settings(PRESETS[job.baseline.name])
    data = examples.Examples(job.task, anomalies=settings.anomalies)
    architecture = {
        "name": job.baseline.name,
        "inputs": data.scaling.channels,
        "outputs": len(data.scaling.targets),
        **settings.shape(),
    }

    def loss(outputs: Tensor, targets: Tensor) -> Tensor:
        return ((outputs - targets) ** 2 * outputs.new_tensor(data.weights)).mean()

    def validate(network: nn.Module) -> dict[str, float]:
        return data.validate(lambda maps: torch_training.forward(network, maps).cpu().numpy())

    network = torch_training.fit(
        job,
        lambda: networks.build(**architecture),
        settings,
        batches=lambda generator: data.batches(generator, settings.batch_size),
        samples=len(data.train),
        validate=validate,
        loss=loss,
    )
    model = {"entry": "networks:load", "weights": "weights.safetensors", **examples.STEPS}
    with export(job, model, sources=[Path(networks.__file__), examples.SOURCE]) as folder:
        torch_training.save_weights(network, folder / model["weights"])
        (folder / networks.FILE).write_text(json.dumps(architecture, indent=2) + "\n")
        data.save(folder)
