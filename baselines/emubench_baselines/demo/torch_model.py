"""Training the demo's PyTorch network."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from emubench.arrays import Array
from emubench_baselines.demo import network, samples
from emubench_baselines.job import Job
from emubench_baselines.torch_training import Training, fit, forward

_SETTINGS = Training(epochs=8, batch_size=512, learning_rate=1e-2, schedule="cosine")


def train(job: Job) -> None:
    """Fit the network, and export it."""
    settings = job.settings({"quick": _SETTINGS})
    x, y = samples.read(job, "train", 1_000_000)
    held_x, held_y = samples.read(job, "validation", 50_000)

    def batches(random: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        order = random.permutation(len(x))
        for rows in np.split(order, range(settings.batch_size, len(x), settings.batch_size)):
            yield x[rows], y[rows]

    def validate(model: torch.nn.Module) -> dict[str, float]:
        return {"loss": float(np.abs(forward(model, held_x).cpu().numpy() - held_y).mean())}

    # Steps this small gain nothing from threads, which stall each other on a busy machine.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        trained = fit(
            job,
            network.build,
            settings,
            batches=batches,
            samples=len(x),
            validate=validate,
            loss=torch.nn.functional.l1_loss,
        )
    finally:
        torch.set_num_threads(threads)
    model = {"entry": "network:build", "weights": "weights.pt"}
    with samples.package(job, model, Path(network.__file__)) as weights:
        torch.save(trained.state_dict(), weights)
