"""Small monthly ensembles, and the sums of a metric over them."""

import numpy as np

import emubench
from emubench.arrays import Batch
from emubench.data.labels import Coordinates
from emubench.metrics.monthly_ensemble import MonthlyEnsembleMetric
from synthetic_maps import grid_of, write_monthly

LAT, LON = grid_of(12, 24)  # 288 cells: one tile and a remainder, and four cells in each box
WEIGHTS = {"v": 1, "v/crps": 1, "v/crps_annual": 1, "v/crps_regional": 1}


def months(*runs, lat=LAT, lon=LON):
    """Runs of consecutive months, each of another experiment, that start in February."""
    step = 1 + np.concatenate([np.arange(length) for length in runs])
    experiment = np.repeat([f"run{i}" for i in range(len(runs))], runs)
    return Coordinates(lat, lon, experiment, 2000 + step // 12, step % 12 + 1)


def monthly_metric(*runs, gaps=frozenset(), score_ranks=True, **grid):
    where = months(*runs, **grid)
    return MonthlyEnsembleMetric(where, ["v"], WEIGHTS, gaps, score_ranks=score_ranks)


def drawn(steps, members=5, truths=3, shape=(LAT.size, LON.size)):
    """A truth and a biased, wide prediction, each as (step, member, ...)."""
    rng = np.random.default_rng([steps, members])
    truth = 290 + rng.standard_normal((steps, truths, *shape))
    return np.float32(truth), np.float32(290.3 + 2 * rng.standard_normal((steps, members, *shape)))


def summed(metric, truth, prediction, spans=None):
    sums = metric.empty()
    for start, stop in spans or [(0, len(truth))]:
        own = truth[start:stop]
        batch = Batch(start, stop, {}, {"v": own[:, 0]}, {"v": own})
        metric.add(sums, batch, {"v": prediction[start:stop]})
    return sums


def scored(metric, truth, prediction):
    return metric.scores(summed(metric, truth, prediction))


def by_pairs(truth, prediction, weights):
    """The CRPS and its ideal, straight from their formulas. Members are along axis 1."""

    def total(a, b):
        return np.abs(np.float64(a)[:, :, None] - b[:, None]).sum(axis=(1, 2))

    m, k = prediction.shape[1], truth.shape[1]
    crps = total(prediction, truth) / (m * k) - total(prediction, prediction) / (2 * m**2)
    ideal = total(truth, truth) / (2 * k * (k - 1))
    weights = np.broadcast_to(weights, crps.shape)
    return [np.nansum(weights * values) / weights.sum() for values in (crps, ideal)]


def extended(base, lines, data):
    """The task of a card in `data` that extends `base` by these lines."""
    (data / "ensemble.toml").write_text(f'id = "ensemble"\nextends = "{base}"\n{lines}\n')
    return emubench.load_task(data / "ensemble.toml", data=data)


def ensemble_task(folder, lines="ensemble_size = 4"):
    """The synthetic monthly task, as an ensemble task."""
    return extended(write_monthly(folder).name, lines, folder)
