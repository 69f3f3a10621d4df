"""Training any of the five networks, and exporting it."""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import emubench
from emubench.arrays import Array
from emubench.physics.rrtmg_features import BANDS
from emubench_baselines import torch_training
from emubench_baselines.climart import adjacency, networks
from emubench_baselines.climart.presets import PRESETS, Settings
from emubench_baselines.climart.stream import Moments, Stream
from emubench_baselines.export import export
from emubench_baselines.job import Job


def train(job: Job) -> None:
    """Fit on the training split, keep the epoch that validates best, and export it."""
    settings = job.settings(PRESETS[job.baseline.name])
    design = architecture(job.baseline.name, job.task, settings)
    training = Stream(job.task.split("train"), design["per_sunlight"])
    validation = Stream(job.task.split("validation"), design["per_sunlight"])
    emubench.notice("Computing the statistics of the training split")
    moments = training.moments(settings.sample_columns)

    network = torch_training.fit(
        job,
        partial(_build, design, moments, job.task, settings.scale_targets),
        settings,
        batches=partial(training.shuffled, settings.batch_size),
        samples=training.split.size,
        validate=partial(_validate, validation, settings.sample_columns),
        loss=_squared_error,
    )

    model = {"entry": "networks:build", "weights": "weights.safetensors"}
    note = f"The training data was {job.task.kind}"
    with export(job, model, sources=[Path(networks.__file__)], note=note) as folder:
        torch_training.save_weights(network, folder / model["weights"])
        (folder / networks.FILE).write_text(json.dumps(design, indent=2) + "\n")
        if (edges := _learned_edges(network)) is not None:
            adjacency.save(edges, folder, f"{job.name} on {job.task.id} ({job.task.kind} data)")


def architecture(name: str, task: emubench.Task, settings: Settings) -> dict[str, Any]:
    """The arguments of `networks.Emulator`."""
    targets = [target.name for target in task.targets]
    return {
        "body": name,
        "features": [variable.shape[-1] for variable in task.inputs],
        "targets": targets,
        "per_sunlight": settings.scale_targets and targets[0] in BANDS["sw"],
        "sizes": settings.sizes(),
    }


def _build(
    design: dict[str, Any], moments: dict[str, Moments], task: emubench.Task, scale_targets: bool
) -> networks.Emulator:
    network = networks.Emulator(**design)
    state = {}
    for index, variable in enumerate(task.inputs):
        mean, spread = moments[variable.name]
        state[f"input_scales.{index}.mean"] = mean
        state[f"input_scales.{index}.spread"] = np.where(spread > 0, spread, 1)
    if scale_targets:
        stacked = np.stack([moments[target.name] for target in task.targets], 1)
        state["output_scale.mean"], state["output_scale.spread"] = stacked
    for name, values in state.items():
        network.get_buffer(name).copy_(torch.from_numpy(values))
    return network


def _squared_error(predictions: Mapping[str, Tensor], targets: Mapping[str, Tensor]) -> Tensor:
    errors = [nn.functional.mse_loss(predictions[name], targets[name]) for name in targets]
    return torch.stack(errors).mean()


def _validate(stream: Stream, columns: int | None, network: nn.Module) -> dict[str, float]:
    device = next(network.parameters()).device
    total, count = 0.0, 0
    for inputs, targets in stream.sample(columns):
        predictions = torch_training.forward(network, inputs)
        size = len(inputs["globals"])
        total += size * float(
            _squared_error(predictions, torch_training.as_tensors(targets, device))
        )
        count += size
    scores = {"loss": total / count}
    if (edges := _learned_edges(network)) is not None and np.isfinite(edges).all():
        scores["global_node_centrality"] = adjacency.centrality(edges)[0]
    return scores


def _learned_edges(network: nn.Module) -> Array | None:
    for module in network.modules():
        if isinstance(module, networks.LearnedEdges):
            return module().detach().cpu().numpy()
    return None
