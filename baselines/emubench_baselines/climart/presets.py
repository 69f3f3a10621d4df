"""The settings of each network: the paper's, and smaller ones that train in minutes."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

from pydantic import Field, PositiveInt

from emubench_baselines.climart.networks import NODES
from emubench_baselines.torch_training import Training


@dataclass(frozen=True, kw_only=True)
class Settings(Training):
    """What all five share. A subclass adds the arguments of its network."""

    scale_targets: bool
    """Standardise the outputs; in the shortwave, per unit of sunlight, and train by day only."""
    sample_columns: PositiveInt | None = None
    """How many columns give the statistics and the validation loss. None is all."""

    def sizes(self) -> dict[str, Any]:
        """The network's own arguments."""
        return {k: v for k, v in asdict(self).items() if k not in Settings.__dataclass_fields__}


@dataclass(frozen=True, kw_only=True)
class Dense(Settings):
    widths: tuple[PositiveInt, ...]


@dataclass(frozen=True, kw_only=True)
class Convolutional(Settings):
    widths: tuple[PositiveInt, PositiveInt]


@dataclass(frozen=True, kw_only=True)
class Graph(Settings):
    width: PositiveInt
    depth: PositiveInt = 3
    head: PositiveInt = 128


@dataclass(frozen=True, kw_only=True)
class LearnedGraph(Graph):
    # The paper gives neither number. These are from its authors' code.
    edges: Annotated[int, Field(ge=1, le=NODES**2)] = 7 * NODES
    embedding: PositiveInt = 50


_PAPER: dict[str, Any] = {
    "epochs": 100,
    "batch_size": 128,
    "learning_rate": 2e-4,
    "weight_decay": 1e-6,
    "schedule": "exponential",
    "decay": 0.98,
    "clip_norm": 1.0,
    "scale_targets": False,
}
_QUICK: dict[str, Any] = {
    "steps_per_epoch": 1000,
    "schedule": "cosine",
    "warmup_steps": 100,
    "clip_norm": 1.0,
    "scale_targets": True,
    "sample_columns": 8192,
}
_QUICK_GRAPH: dict[str, Any] = _QUICK | {
    "epochs": 4,
    "batch_size": 64,
    "learning_rate": 4e-3,
    "width": 32,
}

PRESETS: dict[str, dict[str, Settings]] = {
    "mlp": {
        "paper": Dense(**_PAPER, widths=(512, 256, 256)),
        "quick": Dense(
            **_QUICK, epochs=8, batch_size=128, learning_rate=2e-3, widths=(256, 128, 128)
        ),
    },
    "cnn": {
        "paper": Convolutional(**_PAPER, widths=(200, 400)),
        "quick": Convolutional(
            **_QUICK, epochs=4, batch_size=64, learning_rate=1e-3, widths=(48, 96)
        ),
    },
    "gcn": {"paper": Graph(**_PAPER, width=128), "quick": Graph(**_QUICK_GRAPH)},
    "l-gcn": {"paper": LearnedGraph(**_PAPER, width=128), "quick": LearnedGraph(**_QUICK_GRAPH)},
    "graphnet": {"paper": Graph(**_PAPER, width=128), "quick": Graph(**_QUICK_GRAPH)},
}
