"""The settings and the training of `line-net`."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from emubench.arrays import Array, Arrays
from emubench_baselines import torch_training
from emubench_baselines.export import export
from emubench_baselines.job import Job
from emubench_baselines.monthly import line_net
from emubench_baselines.monthly.data import Months, read_months


@dataclass(frozen=True, kw_only=True)
class Settings(torch_training.Training):
    """`line-net` and its training."""

    width: PositiveInt = 32
    patterns: PositiveInt = 4


_SETTINGS = Settings(
    epochs=5,
    batch_size=16,
    optimiser="adamw",
    learning_rate=3e-3,
    weight_decay=0.1,
    schedule="cosine",
)
PRESETS = {"quick": _SETTINGS, "paper": _SETTINGS}
"""The design is this project's own, so no paper gives other settings."""


def train(job: Job) -> None:
    """Fit the lines, train the networks on what those leave, and export both."""
    settings = job.settings(PRESETS)
    months, held_out = read_months(job.task, "train"), read_months(job.task, "validation")
    targets, held_out_targets = months.targets(average=True), held_out.targets(average=True)
    co2 = months.inputs["CO2"].astype(np.float64)
    mean, spread = co2.mean(), co2.std() or 1.0
    design: dict[str, Any] = {
        "targets": list(targets),
        "lat": months.lat.tolist(),
        "columns": len(months.lon),
        "co2": [mean, spread],
        "width": settings.width,
        "patterns": settings.patterns,
    }
    standard = (co2 - mean) / spread
    lines = {name: _fit_line(standard, months.month, maps) for name, maps in targets.items()}
    weights = {name: months.area / lines[name]["spread"] ** 2 for name in targets}

    def build() -> nn.Module:
        network = line_net.LineNet(**design)
        for name, arrays in lines.items():
            state = {key: torch.from_numpy(values) for key, values in arrays.items()}
            network.fields[name].load_state_dict(state, strict=False)
        return network

    def loss(predicted: Mapping[str, Tensor], truth: Mapping[str, Tensor]) -> Tensor:
        errors = [
            ((maps - truth[name]) ** 2 * maps.new_tensor(weights[name])).sum(dim=(1, 2))
            for name, maps in predicted.items()
        ]
        return torch.stack(errors).mean()

    def batches(generator: np.random.Generator) -> Iterator[tuple[Arrays, Arrays]]:
        return _batches(months, targets, generator.permutation(len(months)), settings.batch_size)

    def validate(network: nn.Module) -> dict[str, float]:
        device, order, total = next(network.parameters()).device, np.arange(len(held_out)), 0.0
        for inputs, truth in _batches(held_out, held_out_targets, order, settings.batch_size):
            predicted = torch_training.forward(network, inputs)
            error = loss(predicted, torch_training.as_tensors(truth, device))
            total += float(error) * len(inputs["month"])
        return {"loss": total / len(held_out)}

    # One decade of one scenario is too little to choose an epoch by.
    network = torch_training.fit(
        job,
        build,
        settings,
        batches=batches,
        samples=len(months),
        validate=validate,
        loss=loss,
        keep_last=True,
    )
    model = {"entry": "line_net:load", "weights": "weights.safetensors"}
    with export(job, model, sources=[Path(line_net.__file__)]) as folder:
        torch_training.save_weights(network, folder / model["weights"])
        (folder / line_net.FILE).write_text(json.dumps(design, indent=2) + "\n")


def _fit_line(co2: Array, month: Array, maps: Array) -> Arrays:
    """The `line` and the `spread` about it of a `line_net.Field`."""
    line, squares = np.empty((2, 12, *maps.shape[1:])), np.zeros(maps.shape[1:])
    for index in range(12):
        chosen = month == index
        terms = np.column_stack([np.ones(chosen.sum()), co2[chosen]])
        line[:, index] = np.tensordot(np.linalg.pinv(terms), maps[chosen], axes=1)
        squares += ((maps[chosen] - np.tensordot(terms, line[:, index], axes=1)) ** 2).sum(axis=0)
    spread = np.sqrt(squares / len(maps))
    # Without a floor, a desert's few showers would weigh as much as the monsoon.
    return {"line": line, "spread": np.maximum(spread, 0.25 * spread.mean() or 1.0)}


def _batches(
    months: Months, targets: Arrays, order: Array, size: int
) -> Iterator[tuple[Arrays, Arrays]]:
    for start in range(0, len(order), size):
        chosen = order[start : start + size]
        inputs = {name: months.inputs[name][chosen] for name in ("CO2", "month")}
        yield inputs, {name: maps[chosen] for name, maps in targets.items()}
