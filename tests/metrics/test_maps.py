import numpy as np
import pytest
import scores
import xarray as xr
import xskillscore
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from emubench.arrays import Batch
from emubench.data.labels import Coordinates
from emubench.errors import DataError
from emubench.metrics.maps import AnnualMetric, MonthlyMetric
from emubench.metrics.metric import merge
from synthetic_maps import grid_of

LAT, LON = grid_of(5, 7)  # 35 cells: two whole vectors and a remainder
AREA = xr.DataArray(np.cos(np.radians(LAT)), dims="lat")
SPACE = ["lat", "lon"]


@pytest.fixture(scope="module", autouse=True, params=[0, 10**9], ids=["Numba", "NumPy"])
def kernel(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("emubench.metrics.maps._WORTH_COMPILING", request.param)
        yield


def monthly(steps, first=0):
    step = first + np.arange(steps)
    where = Coordinates(LAT, LON, np.full(steps, "a"), 2000 + step // 12, step % 12 + 1)
    weights = {"v": 1, "v/rmse": 0.1, "v/time_mean_rmse": 1, "v/time_std_mae": 0.75}
    return MonthlyMetric(where, ["v"], weights)


def annual(steps):
    where = Coordinates(LAT, LON, np.full(steps, "a"), 2000 + np.arange(steps))
    return AnnualMetric(where, ["v"], {"v": 1, "v/nrmse_spatial": 1, "v/nrmse_global": 5})


def maps(steps, level=290.0):
    noise = np.random.default_rng(steps).standard_normal((2, steps, LAT.size, LON.size))
    return np.float32(level + noise[0]), np.float32(level + 0.3 + 2 * noise[1])


def summed(metric, truth, prediction, start=0, stop=None):
    stop = len(truth) if stop is None else stop
    sums = metric.empty()
    batch = Batch(start, stop, {}, {"v": truth[start:stop]})
    metric.add(sums, batch, {"v": prediction[start:stop]})
    return sums


def labelled(*arrays):
    return [xr.DataArray(np.float64(array), dims=["time", *SPACE]) for array in arrays]


@pytest.mark.parametrize("steps", [1, 30, 120, 500])
def test_monthly_scores_match_the_scores_library(steps):
    truth, prediction = maps(steps)
    t, p = labelled(truth, prediction)
    rmse = scores.continuous.rmse(p, t, weights=AREA).item()
    mean = scores.continuous.rmse(p.mean("time"), t.mean("time"), weights=AREA).item()
    std = scores.continuous.mae(p.std("time"), t.std("time"), weights=AREA).item()
    metric = monthly(steps, first=1)
    assert metric.scores(summed(metric, truth, prediction)) == pytest.approx(
        {
            "score": 0.1 * rmse + mean + 0.75 * std,
            "v/rmse": rmse,
            "v/time_mean_rmse": mean,
            "v/time_std_mae": std,
        },
        rel=1e-10,
    )


@pytest.mark.parametrize(("steps", "level"), [(21, 2.0), (70, -0.5)])
def test_annual_scores_match_xskillscore(steps, level):
    truth, prediction = maps(steps, level)
    t, p = labelled(truth, prediction)
    area = AREA.broadcast_like(t[0])
    global_t, global_p = (array.weighted(AREA).mean(SPACE) for array in (t, p))
    size = abs(global_t.mean().item())
    spatial = xskillscore.rmse(p.mean("time"), t.mean("time"), SPACE, weights=area).item() / size
    overall = xskillscore.rmse(global_p, global_t, "time").item() / size
    metric = annual(steps)
    assert metric.scores(summed(metric, truth, prediction)) == pytest.approx(
        {
            "score": spatial + 5 * overall,
            "v/nrmse_total": spatial + 5 * overall,
            "v/nrmse_spatial": spatial,
            "v/nrmse_global": overall,
            "v/rmse": xskillscore.rmse(p, t, SPACE, weights=area).mean().item(),
        },
        rel=1e-10,
    )


@given(
    make=st.sampled_from([monthly, annual]),
    cuts=st.sets(st.integers(1, 1499), max_size=12),
    spread=st.sampled_from([0.0, 2e-5, 1e-3, 1.0]),
    level=st.sampled_from([0.1, 256.0, 291.7]),
    order=st.randoms(),
)
def test_batches_and_merge_order_change_no_score(make, cuts, spread, level, order):
    truth, noise = maps(1500)
    prediction = np.float32(level + spread * (noise - 290))
    metric = make(1500)
    edges = [0, *sorted(cuts), 1500]
    parts = [summed(metric, truth, prediction, *edges[i : i + 2]) for i in range(len(edges) - 1)]
    order.shuffle(parts)
    total = metric.empty()
    for part in parts:
        merge(total, part)
    whole = metric.scores(summed(metric, truth, prediction))
    assert metric.scores(total) == pytest.approx(whole, rel=1e-10)


def test_a_tiny_deviation_survives_a_large_mean():
    truth = np.full((2400, LAT.size, LON.size), 291.7, np.float32)
    prediction = truth.copy()
    prediction[::2] = np.nextafter(prediction[::2], np.float32(300))
    metric = monthly(2400)
    found = metric.scores(summed(metric, truth, prediction))
    assert found["v/time_std_mae"] == pytest.approx(2.0**-16, rel=1e-12)


@pytest.mark.parametrize(("make", "per_year"), [(monthly, 12), (annual, 1)])
def test_block_weights_act_as_repeated_years(make, per_year):
    truth, prediction = maps(4 * per_year)
    weights = np.array([2, 0, 3, 1])
    rows = np.arange(len(truth)).reshape(4, per_year).repeat(weights, axis=0).ravel()
    metric, repeated = make(len(truth)), make(rows.size)
    assert metric.scores(summed(metric, truth, prediction), weights) == pytest.approx(
        repeated.scores(summed(repeated, truth[rows], prediction[rows])), rel=1e-10
    )


@pytest.mark.parametrize(
    ("steps", "counts"), [(120, [12] * 10), (30, [12, 18]), (5, [5]), (768, [24] * 32)]
)
def test_blocks_are_whole_years_from_the_first_month(steps, counts):
    metric = monthly(steps, first=1)
    totals = metric.totals(summed(metric, *maps(steps)))["v"]
    assert totals.by_block("samples").ravel().tolist() == counts


@pytest.mark.parametrize(("make", "per_year"), [(monthly, 12), (annual, 1)])
def test_details(make, per_year):
    truth, prediction = maps(10 * per_year)
    metric = make(len(truth))
    details = metric.details(summed(metric, truth, prediction))
    t, p = (np.float64(a).reshape(10, per_year, 5, 7).mean(axis=1) for a in (truth, prediction))
    assert details["years"].tolist() == list(range(2000, 2010))
    np.testing.assert_allclose(details["v/p_value"], stats.ttest_rel(p, t).pvalue, rtol=1e-5)
    for name, yearly in (("truth", t), ("prediction", p)):
        series = np.average(yearly.mean(axis=2), axis=1, weights=AREA)
        np.testing.assert_allclose(details[f"v/{name}"], yearly.mean(axis=0), rtol=1e-6)
        np.testing.assert_allclose(details[f"v/{name}_series"], series, rtol=1e-6)


@pytest.mark.parametrize("make", [monthly, annual])
def test_a_perfect_prediction_scores_zero(make):
    truth, _ = maps(24)
    metric = make(24)
    sums = summed(metric, truth, truth)
    assert set(metric.scores(sums).values()) == {0.0}
    assert (metric.details(sums)["v/p_value"] == 1).all()


@pytest.mark.parametrize("make", [monthly, annual])
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(("side", "place"), [(0, (3, 0, 0)), (1, (3, 2, 2)), (1, (13, 4, 6))])
def test_a_value_that_is_not_finite_is_refused(make, value, side, place):
    arrays = maps(14)
    arrays[side][place] = value
    with pytest.raises(DataError, match="NaN or infinite"):
        summed(make(14), *arrays)


def test_a_shape_that_would_overrun_the_kernel_is_refused():
    truth, prediction = maps(12)
    with pytest.raises(ValueError, match=r"\(12, 5, 1\)"):
        summed(monthly(12), truth, prediction[:, :, :1])


def test_nrmse_of_a_zero_mean_is_refused():
    truth, prediction = maps(3)
    metric = annual(3)
    with pytest.raises(DataError, match="divides"):
        metric.scores(summed(metric, 0 * truth, prediction))
