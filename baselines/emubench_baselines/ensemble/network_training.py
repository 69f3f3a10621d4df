"""Training `crps-network`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from pydantic import PositiveInt
from scipy import stats
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from emubench.arrays import Array
from emubench_baselines import torch_training
from emubench_baselines.ensemble.packaged import network
from emubench_baselines.ensemble.packaged.climate import steps
from emubench_baselines.ensemble.residuals import Form, Residuals, export_ensemble, fit_residuals
from emubench_baselines.job import Job

_MEMBERS = 3
"""Members drawn for each training year."""
_NOISE_YEARS = 16
"""Years of random fields that an epoch draws its members from, since making them is slow."""
_BOX_ROWS = (1 / 16, 1 / 6)
"""The sides of the boxes whose means are scored, as shares of the grid's rows."""


@dataclass(frozen=True, kw_only=True)
class Settings(torch_training.Training, Form):
    """The network's sizes. A batch counts years."""

    width: PositiveInt
    traits: PositiveInt
    """Learnt features of each cell."""


PRESETS = {
    "quick": Settings(
        epochs=4,
        batch_size=1,
        steps_per_epoch=300,
        learning_rate=1e-2,
        schedule="cosine",
        warmup_steps=20,
        clip_norm=1.0,
        width=32,
        traits=4,
    )
}


def train(job: Job) -> None:
    """Train and export the network. The epoch with the best validation score is kept."""
    settings = job.settings(PRESETS)
    residuals = fit_residuals(job, settings)
    arrays = residuals.arrays | {
        "lat": residuals.lat,
        "lon": residuals.lon,
        "skew": _skew(residuals),
        "sizes": np.array([settings.width, settings.traits]),
    }
    source, years = network.Inputs(arrays), residuals.stretches(1)
    calendar = np.arange(12)
    context = source.context(calendar)

    def batches(generator: np.random.Generator) -> Iterator[tuple[tuple[Array, Array], Array]]:
        seed = generator.integers(2**31, 2**32)  # above every seed of a package
        own = {"members": _NOISE_YEARS, "seed": seed, "paired": False}
        noise = network.Inputs(arrays | {k: np.array(v) for k, v in own.items()}).fields(calendar)
        order = generator.permutation(len(years))
        for first in range(0, len(order), settings.batch_size):
            chosen = [years[i] for i in order[first : first + settings.batch_size]]
            fields = np.concatenate([_draw(noise, generator) for _ in chosen])
            truth = np.concatenate([run.weather[at : at + 12] for run, at in chosen])
            yield (fields, np.concatenate([context] * len(chosen))), truth

    def validate(shaper: nn.Module) -> dict[str, float]:
        split = job.task.split("validation")
        metric = job.task.metric(split)
        sums = metric.empty()
        for start, stop in split.spans(job.task.card.batch_size):
            batch = split.batch(start, stop)
            months = steps(batch.inputs)
            given = source.fields(months), source.context(months)
            outputs = torch_training.forward(shaper, given).cpu().numpy()
            weather = source.scale(batch.inputs)[:, None] * outputs
            if not np.isfinite(weather).all():
                return {"loss": np.nan}
            metric.add(sums, batch, source.with_weather(batch.inputs, weather))
        scores = metric.scores(sums)
        primary = next(spec for spec in job.task.info.metrics if spec.key == job.task.card.primary)
        return {"loss": primary.badness(scores[primary.key]), **scores}

    area = torch.as_tensor(residuals.area, dtype=torch.float32)
    trained = torch_training.fit(
        job,
        lambda: network.Shaper(source.features, source.maps, settings.width, settings.traits),
        settings,
        batches=batches,
        samples=len(years),
        validate=validate,
        loss=lambda members, truth: loss(members, truth, area.to(members.device)),
    )
    model = {
        "entry": "packaged.network:load",
        "weights": "weights.safetensors",
        "preprocess": "packaged.network:preprocess",
        "postprocess": "packaged.network:postprocess",
    }
    with export_ensemble(job, model, "network", arrays) as folder:
        torch_training.save_weights(trained, folder / model["weights"])


def loss(members: Tensor, truth: Tensor, area: Tensor) -> Tensor:
    """The sum of the fair CRPS of cells, yearly means, means over boxes, and steps between cells.

    The steps keep the maps as smooth as the truth. The members are drawn at random, so the fair
    CRPS is proper, and does not reward too little spread as the plain one would with so few.
    """
    errors = members - truth[:, None]  # The CRPS is the same for errors against 0.
    yearly = errors.unflatten(0, (-1, 12)).mean(dim=1)
    terms = [fair_crps(errors, area), fair_crps(yearly, area)]
    terms.append(fair_crps(errors - errors.roll(1, dims=-1), area) / 2)
    for share in _BOX_ROWS:
        side = min(max(round(share * len(area)), 1), area.shape[1])
        # The boxes move with every step, so that the network learns no edges.
        shift = torch.randint(side, (2,)).tolist()
        moved, weights = (each.roll(shift, dims=(-2, -1)) for each in (errors, area))
        boxes = avg_pool2d(moved.flatten(0, 1), side).unflatten(0, errors.shape[:2])
        terms.append(fair_crps(boxes, avg_pool2d(weights[None], side)[0]))
    return torch.stack(terms).sum()


def fair_crps(errors: Tensor, area: Tensor) -> Tensor:
    """mean_i |e_i| - mean |e_i - e_j| / 2, with each member paired with the next, by area."""
    pointwise = errors.abs() - (errors - errors.roll(1, dims=1)).abs() / 2
    return (pointwise.mean(dim=(0, 1, 2)) * area).sum() / area.sum()


def _draw(noise: Array, generator: np.random.Generator) -> Array:
    """Some members of a year of random fields. Turning them and changing signs makes them new."""
    chosen = noise[:, generator.choice(noise.shape[1], _MEMBERS, replace=False)]
    chosen *= generator.choice(np.array([-1, 1], np.float32), (*chosen.shape[1:4], 1, 1))
    return np.roll(chosen, generator.integers(noise.shape[-1]), axis=-1)


def _skew(residuals: Residuals) -> Array:
    """Each cell's skewness by calendar month, compressed since deserts reach 10 and more."""
    moments = [stats.moment(residuals.of_month(month), 3) for month in range(12)]
    return np.arcsinh(moments, dtype=np.float32)
