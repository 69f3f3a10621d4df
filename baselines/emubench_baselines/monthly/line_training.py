"""The settings and the training of `line-net`."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

import emubench
from emubench.arrays import Array, Arrays
from emubench.errors import DataError
from emubench_baselines import torch_training
from emubench_baselines.export import export
from emubench_baselines.job import Job
from emubench_baselines.monthly import line_net
from emubench_baselines.monthly.data import read_months


@dataclass(frozen=True, kw_only=True)
class Settings(torch_training.Training):
    """`line-net` and its training."""

    width: PositiveInt = 32
    patterns: PositiveInt = 4
    shrinkage: PositiveFloat = 0.01
    """The ridge penalty on the slopes of the drivers other than CO2 itself."""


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
    """Fit the regressions, train the networks on what those leave, and export both."""
    settings = job.settings(PRESETS)
    months, held_out = read_months(job.task, "train"), read_months(job.task, "validation")
    targets, held_out_targets = months.targets(average=True), held_out.targets(average=True)
    inputs, held_out_inputs = _read_inputs(job.task, "train"), _read_inputs(job.task, "validation")
    drivers = inputs["drivers"].astype(np.float64)
    mean, spread = drivers.mean(axis=0), np.where(np.ptp(drivers, axis=0), drivers.std(axis=0), 1)
    design: dict[str, Any] = {
        "targets": list(targets),
        "lat": months.lat.tolist(),
        "columns": len(months.lon),
        "scales": [mean.tolist(), spread.tolist()],
        "width": settings.width,
        "patterns": settings.patterns,
    }
    fits = {
        name: _regress((drivers - mean) / spread, months.month, maps, settings.shrinkage)
        for name, maps in targets.items()
    }
    weights = {name: months.area / fits[name]["spread"] ** 2 for name in targets}

    def build() -> nn.Module:
        network = line_net.LineNet(**design)
        for name, arrays in fits.items():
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
        return _batches(inputs, targets, generator.permutation(len(months)), settings.batch_size)

    def validate(network: nn.Module) -> dict[str, float]:
        device, order, total = next(network.parameters()).device, np.arange(len(held_out)), 0.0
        for given, truth in _batches(held_out_inputs, held_out_targets, order, settings.batch_size):
            predicted = torch_training.forward(network, given)
            error = loss(predicted, torch_training.as_tensors(truth, device))
            total += float(error) * len(given["month"])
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
    model = {
        "entry": "line_net:load",
        "weights": "weights.safetensors",
        "preprocess": "line_net:preprocess",
        "history": line_net.HISTORY,
    }
    with export(job, model, sources=[Path(line_net.__file__)]) as folder:
        torch_training.save_weights(network, folder / "weights.safetensors")
        (folder / line_net.FILE).write_text(json.dumps(design, indent=2) + "\n")


def _read_inputs(task: emubench.Task, name: str) -> Arrays:
    """What the network gets for each sample of a split."""
    split, runs = task.split(name), []
    for start, stop in split.spans(split.size):
        inputs = split.inputs(start, stop, line_net.HISTORY)
        if (lowest := inputs["CO2"].min()) <= 0:
            raise DataError(
                f"line-net takes the logarithm of CO2, which falls to {lowest:g} in or before the "
                f"{name} split of {task.id}. Give cumulative emissions, or train another baseline."
            )
        runs.append(line_net.preprocess(inputs))
    return {key: np.concatenate([run[key] for run in runs]) for key in runs[0]}


def _regress(drivers: Array, month: Array, maps: Array, shrinkage: float) -> Arrays:
    """The `regression` and the `spread` about it of a `line_net.Field`.

    For each calendar month it minimises mean((maps - terms @ b)^2) + shrinkage * sum(b[2:]^2),
    which leaves the line in CO2 free.
    """
    terms = np.column_stack([np.ones(len(drivers)), drivers])
    penalty = np.diag([0, 0, shrinkage, shrinkage])
    regression, squares = np.empty((len(penalty), 12, *maps.shape[1:])), np.zeros(maps.shape[1:])
    for index in range(12):
        x, y = terms[month == index], maps[month == index]
        solver = np.linalg.pinv(x.T @ x + len(x) * penalty) @ x.T
        regression[:, index] = np.tensordot(solver, y, axes=1)
        squares += ((y - np.tensordot(x, regression[:, index], axes=1)) ** 2).sum(axis=0)
    spread = np.sqrt(squares / len(maps))
    # Without a floor, a desert's few showers would weigh as much as the monsoon.
    return {"regression": regression, "spread": np.maximum(spread, 0.25 * spread.mean() or 1.0)}


def _batches(
    inputs: Arrays, targets: Arrays, order: Array, size: int
) -> Iterator[tuple[Arrays, Arrays]]:
    for start in range(0, len(order), size):
        chosen = order[start : start + size]
        given = {name: values[chosen] for name, values in inputs.items()}
        yield given, {name: maps[chosen] for name, maps in targets.items()}
