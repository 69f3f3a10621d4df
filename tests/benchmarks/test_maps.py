"""The three monthly metrics on 9,189 maps of 48 x 72 in memory, beside their peers."""

import numpy as np
import pytest
import scores
import xarray as xr
import xskillscore

from emubench.arrays import Batch
from emubench.data.labels import Coordinates
from emubench.metrics.maps import MonthlyMetric
from synthetic_maps import grid_of

STEPS = 9189
LAT, LON = grid_of(48, 72)
AREA = xr.DataArray(np.cos(np.radians(LAT)), dims="lat")
SPACE = ["lat", "lon"]

pytestmark = pytest.mark.benchmark(group="monthly metrics, 9,189 maps of 48 x 72")


def ours(truth, prediction):
    """Set-up, the check for NaN and infinity, the sums and the final scores."""
    step = np.arange(STEPS)
    where = Coordinates(LAT, LON, np.full(STEPS, "ssp370"), 2015 + step // 12, step % 12 + 1)
    weights = {"tas": 1.0} | {f"tas/{term}": 1.0 for term in MonthlyMetric.terms}
    metric = MonthlyMetric(where, ["tas"], weights)
    sums = metric.empty()
    metric.add(sums, Batch(0, STEPS, {}, {"tas": truth.values}), {"tas": prediction.values})
    found = metric.scores(sums)
    return [found[f"tas/{term}"] for term in MonthlyMetric.terms]


def over_time(truth, prediction, reduction, skipna):
    return [getattr(array, reduction)("time", skipna=skipna) for array in (prediction, truth)]


def with_xarray(truth, prediction, skipna=False):
    def mean(array):
        return float(array.weighted(AREA).mean(skipna=skipna))

    return [
        mean(((prediction - truth) ** 2).mean("time", skipna=skipna)) ** 0.5,
        mean(np.subtract(*over_time(truth, prediction, "mean", skipna)) ** 2) ** 0.5,
        mean(abs(np.subtract(*over_time(truth, prediction, "std", skipna)))),
    ]


def with_scores(truth, prediction, skipna=False):
    return [
        float(scores.continuous.rmse(prediction, truth, weights=AREA)),
        float(scores.continuous.rmse(*over_time(truth, prediction, "mean", skipna), weights=AREA)),
        float(scores.continuous.mae(*over_time(truth, prediction, "std", skipna), weights=AREA)),
    ]


def with_xskillscore(truth, prediction, skipna=False):
    area = AREA.broadcast_like(truth[0])
    squared = xskillscore.mse(prediction, truth, dim="time")
    return [
        float(squared.weighted(AREA).mean()) ** 0.5,
        float(
            xskillscore.rmse(*over_time(truth, prediction, "mean", skipna), dim=SPACE, weights=area)
        ),
        float(
            xskillscore.mae(*over_time(truth, prediction, "std", skipna), dim=SPACE, weights=area)
        ),
    ]


@pytest.fixture(scope="module")
def maps():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((2, STEPS, LAT.size, LON.size), dtype=np.float32)
    return [
        xr.DataArray(values, dims=["time", *SPACE])
        for values in (285 + 3 * noise[0], 287 + 2 * noise[1])
    ]


@pytest.fixture(scope="module")
def expected(maps):
    exact = with_xarray(*(array.astype(np.float64) for array in maps))
    assert ours(*maps) == pytest.approx(exact, rel=1e-9)
    return exact


def test_ours(benchmark, maps, expected):
    assert benchmark.pedantic(ours, maps, rounds=30) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("skipna", [None, False], ids=["defaults", "skipna=False"])
@pytest.mark.parametrize("method", [with_xarray, with_scores, with_xskillscore])
def test_peer(benchmark, maps, expected, method, skipna):
    # The peers are timed in float32, where they are fastest and their sums drift.
    assert method(*maps, skipna) == pytest.approx(expected, rel=1e-3)
    benchmark.pedantic(method, (*maps, skipna), rounds=5)


def test_plain_read_of_both_arrays(benchmark, maps):
    arrays = [array.values for array in maps]
    peaks = benchmark.pedantic(lambda: [array.max() for array in arrays], rounds=30)
    assert min(peaks) > 285
