"""The CRPS of 120 x 16 x 3,456 values against three members, on one thread, beside its peers."""

import time
import tracemalloc

import numpy as np
import pytest
import scores
import scoringrules
import xarray as xr
from threadpoolctl import threadpool_limits

from emubench import Batch, ComposedMetric, find_score
from emubench.metrics.maps import map_frame
from ensemble_cases import drawn, monthly_metric, months, scored, summed
from synthetic_maps import grid_of

LAT, LON = grid_of(48, 72)
GRID = LAT.size, LON.size
AREA = np.cos(np.radians(LAT))


def ours(truth, prediction):
    """Set-up, the check for NaN, the weighted sums and the score. The ideal is summed too."""
    frame, _ = map_frame(months(len(truth), lat=LAT, lon=LON), ["v"])
    return scored(ComposedMetric(frame, [find_score("crps")]), truth, prediction)["v/crps"]


def all_scores(truth, prediction):
    """Every score of climate-monthly-ensemble, and the sums behind its figures."""
    return scored(monthly_metric(len(truth), lat=LAT, lon=LON), truth, prediction)["v/crps"]


def with_scores(truth, prediction):
    x = xr.DataArray(prediction, dims=["time", "member", "lat", "lon"])
    y = xr.DataArray(truth, dims=["time", "truth", "lat", "lon"])
    weights = xr.DataArray(AREA, dims="lat")
    return scores.probability.crps_for_ensemble(x, y, "member", weights=weights).item()


def with_scoringrules(estimator):
    def method(truth, prediction):
        values = [
            scoringrules.crps_ensemble(y, prediction, 1, estimator=estimator, backend="numba")
            for y in truth.swapaxes(0, 1)
        ]
        return np.average(np.mean(values, axis=(0, 1, 3), dtype=np.float64), weights=AREA)

    return method


PEERS = {
    "scores": with_scores,
    "scoringrules, estimator nrg": with_scoringrules("nrg"),
    "scoringrules, its default qd": with_scoringrules("qd"),
}


def least_cpu_seconds(method, arrays, rounds):
    """After one call that compiles."""
    seconds = []
    with threadpool_limits(1):
        for _ in range(1 + rounds):
            start = time.process_time()
            method(*arrays)
            seconds.append(time.process_time() - start)
    return min(seconds[1:])


def test_the_crps_beside_its_peers():
    arrays = drawn(120, 16, shape=GRID)
    for name, method in PEERS.items():
        assert method(*arrays) == pytest.approx(ours(*arrays), rel=1e-4), name
    seconds = {name: least_cpu_seconds(method, arrays, 3) for name, method in PEERS.items()}
    fastest = min(seconds.values())
    seconds["emubench, crps"] = least_cpu_seconds(ours, arrays, 30)
    seconds["emubench, all scores and figures"] = least_cpu_seconds(all_scores, arrays, 10)
    print("\nCRPS of 120 x 16 x 3,456 against 3 members, CPU time on one thread")
    for name, value in seconds.items():
        print(f"  {name:34} {1e3 * value:8.1f} ms  {fastest / value:5.1f} x the fastest peer")
    print("  The target for `crps` is 25 x.")


def test_cost_does_not_grow_as_the_square_of_the_members():
    print("\nAll scores of 12 maps, CPU time for each predicted value")
    each = {}
    for members in (16, 100, 400, 1600):
        arrays = drawn(12, members, shape=GRID)
        each[members] = least_cpu_seconds(all_scores, arrays, 3) / arrays[1].size
        print(f"  {members:5} members {1e9 * each[members]:6.2f} ns")
    assert each[1600] < 4 * each[100]  # A sum over pairs would take 16 times as long.


def test_memory_does_not_grow_with_the_split():
    truth, prediction = drawn(10, 16, shape=GRID)  # batches that cut through the years
    summed(monthly_metric(20, lat=LAT, lon=LON), *drawn(20, 16, shape=GRID))
    print("\nPeak memory of all scores, in batches of 10 months")
    peaks = {}
    for years in (40, 400):
        metric = monthly_metric(12 * years, lat=LAT, lon=LON)
        tracemalloc.start()
        sums = metric.empty()
        for start in range(0, 12 * years, 10):
            batch = Batch(start, start + 10, {}, {"v": truth[:, 0]}, {"v": truth})
            metric.add(sums, batch, {"v": prediction})
        metric.scores(sums)
        peaks[years] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  {years:4} years {peaks[years] / 2**20:6.1f} MiB")
    assert peaks[400] < 1.1 * peaks[40]
