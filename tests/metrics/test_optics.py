import numpy as np
import pytest
import xarray as xr
from scores.continuous import mae

from emubench.arrays import Batch
from emubench.metrics.metric import merge
from emubench.metrics.optics import OpticsMetric, optics_specs

SIZE = 20_000
NAMES = ("q_abs", "q_ext", "g")


def blocks_of(start, stop):
    return np.arange(start, stop) % 64


METRIC = OpticsMetric(dict.fromkeys(NAMES, 1.0), blocks_of)


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(0)
    q_ext = 10 ** rng.uniform(-4, 0.6, SIZE)
    truth = np.float32([q_ext * rng.random(SIZE), q_ext, rng.random(SIZE)])
    guess = np.float32(truth + rng.standard_t(3, truth.shape) * 0.01)
    return truth, guess


def summed(truth, guess, spans=None, metric=METRIC):
    total = metric.empty()
    truth, guess = np.float32(truth), np.float32(guess)
    for start, stop in spans or [(0, truth.shape[1])]:
        part = metric.empty()
        targets, predictions = (
            dict(zip(NAMES, side[:, start:stop], strict=True)) for side in (truth, guess)
        )
        metric.add(part, Batch(start, stop, {}, targets), predictions)
        merge(total, part)
    return total


def quantities(truth, guess):
    sides = []
    for q_abs, q_ext, g in (np.float64(truth), np.float64(guess)):
        raised = np.maximum(q_ext, q_abs)
        ssa = (1 - q_abs / raised)[np.float64(truth[1]) >= 0.01]
        sides.append({"q_abs": q_abs, "q_ext": q_ext, "g": g, "q_sca": raised - q_abs, "ssa": ssa})
    return [(name, sides[0][name], sides[1][name]) for name in sides[0]]


def test_scores_match_the_scores_library_and_numpy(pair):
    got = METRIC.scores(summed(*pair))
    assert set(got) == {spec.key for spec in optics_specs(NAMES)}
    for name, truth, guess in quantities(*pair):
        errors = np.abs(guess - truth)
        expected = float(mae(xr.DataArray(guess), xr.DataArray(truth)))
        assert got[f"{name}/mae"] == pytest.approx(expected, rel=1e-12)
        assert got[f"{name}/max"] == pytest.approx(errors.max(), rel=1e-12)
        tail = np.quantile(errors, 0.999, method="inverted_cdf")
        assert got[f"{name}/p999"] == pytest.approx(tail, rel=0.004)
    assert got["score"] == pytest.approx(np.abs(np.float64(pair[0]) - pair[1]).mean(), rel=1e-12)


@pytest.mark.parametrize("size", [97, 4096])
def test_batch_size_and_order_change_nothing(pair, size):
    spans = [(start, min(start + size, SIZE)) for start in range(0, SIZE, size)][::-1]
    expected = METRIC.scores(summed(*pair))
    assert METRIC.scores(summed(*pair, spans)) == pytest.approx(expected, rel=1e-12)


def test_ssa_is_scored_by_the_true_extinction_and_zero_counts_as_zero():
    truth = [[0.25, 0.25, 0.25, 0.001], [1, 1, 1, 0.009], [0] * 4]
    guess = [[0, 0.5, 0.25, 0.5], [0, 0.25, 1, 0.5], [0] * 4]
    got = METRIC.scores(summed(truth, guess))
    assert got["ssa/mae"] == pytest.approx((0.75 + 0.75 + 0) / 3)
    assert got["q_sca/mae"] == pytest.approx((0.75 + 0.75 + 0 + 0.008) / 4)
    assert got["q_ext/max"] == 1


def test_perfect_and_absurd_predictions(pair):
    assert not any(METRIC.scores(summed(pair[0], pair[0])).values())
    got = METRIC.scores(summed(pair[0], np.full_like(pair[0], -3e38)))
    assert got["g/p999"] == got["g/max"] == pytest.approx(3e38)


def test_block_weights_repeat_samples_and_target_weights_weigh_the_score(pair):
    metric = OpticsMetric({"q_abs": 3, "q_ext": 0, "g": 1}, blocks_of)
    weights = np.arange(64.0) % 3
    errors = np.abs(np.float64(pair[0]) - pair[1])
    q_abs, _, g = np.average(errors, axis=1, weights=weights[blocks_of(0, SIZE)])
    got = metric.scores(summed(*pair, metric=metric), weights)
    assert got["score"] == pytest.approx((3 * q_abs + g) / 4, rel=1e-12)


def test_histograms_match_numpy(pair):
    details = METRIC.details(summed(*pair))
    edges = details["error_edges"]
    for name, truth, guess in quantities(*pair):
        errors = np.clip(np.abs(guess - truth), edges[0], edges[-1])
        assert np.array_equal(details[f"{name}/error_counts"], np.histogram(errors, edges)[0])
        joint = details[f"{name}/joint_edges"]
        expected = np.histogram2d(*np.clip([truth, guess], 0, joint[-1]), [joint, joint])[0]
        assert np.array_equal(details[f"{name}/joint_counts"], expected)


def test_a_shape_that_would_broadcast_is_refused():
    metric = OpticsMetric({"q_abs": 1}, blocks_of)
    with pytest.raises(ValueError, match="shape"):
        metric.add(metric.empty(), Batch(0, 4, {}, {"q_abs": np.ones(4)}), {"q_abs": np.ones(1)})
