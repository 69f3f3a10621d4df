"""The training loop of every PyTorch baseline."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import safetensors.torch
import torch
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn

import emubench
from emubench.errors import UsageError
from emubench_baselines.job import DivergenceError, Job

Batches: TypeAlias = Callable[[np.random.Generator], Iterable[tuple[Any, Any]]]
"""Gives one epoch's (inputs, targets), taking all its randomness from the generator.

Each is a NumPy array or a tensor, or a tuple or dict of them.
"""

Loss: TypeAlias = Callable[[Any, Any], Tensor]

_OPTIMISERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training:
    """The loop's settings. A baseline's preset extends them with those of its network."""

    epochs: PositiveInt
    batch_size: PositiveInt
    steps_per_epoch: PositiveInt | None = None
    """Ends each epoch early. None is one pass over the training data."""
    optimiser: Literal["adam", "adamw", "rmsprop"] = "adam"
    learning_rate: PositiveFloat = 1e-3
    weight_decay: NonNegativeFloat = 0.0
    schedule: Literal["constant", "cosine", "exponential"] = "constant"
    decay: PositiveFloat = 0.98
    """The exponential schedule's factor per epoch."""
    warmup_steps: NonNegativeInt = 0
    clip_norm: PositiveFloat | None = None
    patience: PositiveInt | None = None
    """Stop after this many epochs without a better validation loss."""

    def rate(self, step: int, epoch_steps: int) -> float:
        """The learning rate of a step, counted from 0."""
        factor = min(1.0, (step + 1) / (self.warmup_steps + 1))
        if self.schedule == "cosine":
            factor *= (1 + math.cos(math.pi * step / (self.epochs * epoch_steps))) / 2
        elif self.schedule == "exponential":
            factor *= self.decay ** (step // epoch_steps)
        return self.learning_rate * factor


@dataclasses.dataclass
class _Standing:
    """How far training has got."""

    epochs_done: int = 0
    best_epoch: int = 0
    best_loss: float = math.inf
    best_weights: dict[str, Tensor] = dataclasses.field(default_factory=dict)


def fit(
    job: Job,
    build: Callable[[], nn.Module],
    settings: Training,
    *,
    batches: Batches,
    samples: int,
    validate: Callable[[nn.Module], Mapping[str, float]],
    loss: Loss = nn.functional.mse_loss,
    keep_last: bool = False,
) -> nn.Module:
    """Train `build()`, and return it on the CPU, in evaluation mode, with its best weights.

    `samples` is the size of one pass of `batches`. After each epoch, `validate` gets the network
    in evaluation mode and without gradients (`forward` runs it on a batch). The `loss` that it
    returns picks the best epoch, unless `keep_last`. All its keys are logged under `validation/`.

    Every epoch is seeded afresh, so on the CPU a resumed run ends exactly as an unbroken one.
    Raises `DivergenceError` if a loss is not finite.
    """
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    torch.manual_seed(job.seed)
    network = build().to(device)
    optimiser = _OPTIMISERS[settings.optimiser](
        network.parameters(), lr=settings.learning_rate, weight_decay=settings.weight_decay
    )
    full_pass = math.ceil(samples / settings.batch_size)
    steps = min(full_pass, settings.steps_per_epoch or full_pass)
    checkpoint = job.checkpoints / "torch.pt"
    standing = _resume(checkpoint, network, optimiser) if checkpoint.exists() else _Standing()

    with emubench.progress(f"Training {job.name}", settings.epochs * steps) as advance:
        advance(standing.epochs_done * steps)
        for epoch in range(standing.epochs_done + 1, settings.epochs + 1):
            if standing.epochs_done - standing.best_epoch >= (settings.patience or math.inf):
                advance((settings.epochs - standing.epochs_done) * steps)
                break
            generator = np.random.default_rng([job.seed, epoch])
            torch.manual_seed(int(generator.integers(2**63)))
            network.train()
            losses = []
            for step, batch in enumerate(islice(batches(generator), steps), (epoch - 1) * steps):
                for group in optimiser.param_groups:
                    group["lr"] = settings.rate(step, steps)
                error = loss(forward(network, batch[0]), as_tensors(batch[1], device))
                losses.append(_finite(error.item(), "training", job, epoch))
                optimiser.zero_grad()
                error.backward()
                if settings.clip_norm:
                    nn.utils.clip_grad_norm_(network.parameters(), settings.clip_norm)
                optimiser.step()
                advance(1)

            with torch.no_grad():
                scores = {key: float(value) for key, value in validate(network.eval()).items()}
            standing.epochs_done = epoch
            improved = _finite(scores["loss"], "validation", job, epoch) < standing.best_loss
            if improved or keep_last:
                standing.best_epoch, standing.best_loss = epoch, scores["loss"]
                standing.best_weights = _weights(network)
            curves = {f"validation/{key}": value for key, value in scores.items()}
            curves["train/loss"] = sum(losses) / len(losses)
            curves["learning_rate"] = optimiser.param_groups[0]["lr"]
            job.log(curves, epoch)
            state = [network.state_dict(), optimiser.state_dict(), vars(standing)]
            with emubench.atomic_path(checkpoint) as partial, partial.open("wb") as file:
                torch.save(state, file)

    emubench.notice(
        f"Kept epoch {standing.best_epoch} of {standing.epochs_done}, "
        f"with validation loss {standing.best_loss:.4g}."
    )
    network.load_state_dict(standing.best_weights)
    return network.cpu().eval()


def forward(network: nn.Module, inputs: Any) -> Any:
    """Run the network on its own device: a tuple is its arguments, and a dict its keywords."""
    tensors = as_tensors(inputs, next(network.parameters()).device)
    if isinstance(tensors, dict):
        return network(**tensors)
    return network(*tensors) if isinstance(tensors, tuple) else network(tensors)


def as_tensors(values: Any, device: torch.device) -> Any:
    """An array, or a tuple or dict of arrays, as tensors on the device."""
    if isinstance(values, Mapping):
        return {key: as_tensors(value, device) for key, value in values.items()}
    if isinstance(values, tuple):
        return tuple(as_tensors(value, device) for value in values)
    return torch.as_tensor(values, device=device)


def save_weights(network: nn.Module, path: Path) -> None:
    """Write the state dict as safetensors."""
    path.write_bytes(safetensors.torch.save(_weights(network)))


def _weights(network: nn.Module) -> dict[str, Tensor]:
    return {
        key: value.to("cpu", copy=True).contiguous() for key, value in network.state_dict().items()
    }


def _resume(checkpoint: Path, network: nn.Module, optimiser: torch.optim.Optimizer) -> _Standing:
    try:
        weights, moments, fields = torch.load(checkpoint, map_location="cpu", weights_only=True)
        network.load_state_dict(weights)
        optimiser.load_state_dict(moments)
        standing = _Standing(**fields)
    except Exception as cause:  # A damaged file raises almost any kind of error in PyTorch.
        raise UsageError(
            f"Cannot resume from {checkpoint}: it is damaged, or from another version of the "
            f"network ({type(cause).__name__}). Delete it to train from the start."
        ) from cause
    emubench.notice(f"Resuming after epoch {standing.epochs_done}, from {checkpoint}.")
    return standing


def _finite(loss: float, split: str, job: Job, epoch: int) -> float:
    if not math.isfinite(loss):
        raise DivergenceError(
            f"{job.name} diverged: the {split} loss is {loss} in epoch {epoch}. Lower the rate "
            "with --set learning_rate=..., or clip the gradients with --set clip_norm=1."
        )
    return loss
