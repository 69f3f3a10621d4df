"""The ensemble scores that any layout can have."""

import itertools

import numpy as np
import pytest
import scores
import scoringrules
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from emubench import ComposedMetric, Frame, Grouping, find_score
from emubench.errors import DataError, UsageError
from emubench.metrics import ensemble_scores
from emubench.metrics.distance_kernels import sorting_network
from ensemble_cases import by_pairs, drawn, scored, summed


def plain_metric(size, shape, named=ensemble_scores.DEFAULT, **frame):
    blocks = Grouping.runs(size, 4)
    return ComposedMetric(Frame(size=size, shapes={"v": shape}, blocks=blocks, **frame), named)


def one_point(truth, members):
    arrays = np.float32([truth]), np.float32([members])
    metric = plain_metric(1, ())
    sums = summed(metric, *arrays)
    return metric.scores(sums), metric.details(sums)


def test_one_point_by_hand():
    found, _ = one_point([1], [0, 2, 7])
    # The distances to the truth are 1, 1 and 6. Those between the members are 2, 5 and 7.
    assert found == pytest.approx(
        {
            "v/crps": 8 / 3 - 14 / 9,
            "v/crps_fair": 8 / 3 - 14 / 6,
            "v/rmse": 2,
            "v/spread_skill": np.sqrt(4 / 3 * 13) / 2,
        }
    )


def test_far_members_win_the_fair_crps_but_not_the_plain_one():
    found, _ = one_point([0], [-1000, 1000])
    assert (found["v/crps_fair"], found["v/crps"], found["v/spread_skill"]) == (0, 500, 1e6)


@pytest.mark.parametrize(
    ("members", "shape"), [(2, ()), (7, (3,)), (16, (15, 20)), (33, (256,)), (100, (2, 3, 4))]
)
def test_the_crps_matches_two_libraries(members, shape):
    truth, prediction = drawn(9, members, shape=shape)
    found = scored(plain_metric(9, shape), truth, prediction)
    dims = [f"axis{i}" for i in range(len(shape))]
    x = xr.DataArray(np.float64(prediction), dims=["sample", "member", *dims])
    y = xr.DataArray(np.float64(truth), dims=["sample", "truth", *dims])
    for key, method, estimator in (("crps", "ecdf", "nrg"), ("crps_fair", "fair", "fair")):
        first = scores.probability.crps_for_ensemble(x, y, "member", method=method).item()
        second = np.mean(
            [
                scoringrules.crps_ensemble(
                    y.values[:, k], x.values, 1, estimator=estimator, backend="numpy"
                )
                for k in range(3)
            ]
        )
        assert [found[f"v/{key}"]] * 2 == pytest.approx([first, second], rel=1e-10)


@pytest.mark.parametrize("count", range(1, 14))
def test_the_network_sorts_every_sequence_of_zeros_and_ones(count):
    """By the zero-one principle, it then sorts anything."""
    values = np.array(list(itertools.product([0, 1], repeat=count))).T
    for low, high in sorting_network(count):
        values[[low, high]] = np.sort(values[[low, high]], axis=0)
    assert (np.diff(values, axis=0) >= 0).all()


@given(st.integers(1, 40), st.integers(2, 8))
def test_any_numbers_of_members_match_the_sums_over_pairs(members, truths):
    truth, prediction = (values.round(1) for values in drawn(3, members, truths, shape=(100,)))
    named = [find_score("crps"), find_score("crps_ideal")]
    found = scored(plain_metric(3, (100,), named), np.float64(truth), prediction)
    assert list(found.values()) == pytest.approx(by_pairs(truth, prediction, 1.0), rel=1e-12)


def test_a_thousand_members_take_a_twentieth_of_their_pairs():
    assert len(sorting_network(1000)) < 1000 * 999 / 2 / 20
    truth, prediction = drawn(2, 1000, shape=())
    found = scored(plain_metric(2, ()), truth, prediction)
    assert found["v/crps"] == pytest.approx(by_pairs(truth, prediction, 1.0)[0], rel=1e-12)


def test_weights_and_gaps_enter_every_score_and_figure():
    truth, prediction = drawn(12, shape=(6,))
    rng = np.random.default_rng(0)
    missing = rng.random((12, 1, 6)) < 0.3
    truth, prediction = (np.where(missing, np.nan, values) for values in (truth, prediction))
    by_sample, by_cell = rng.random(12), rng.random(6)
    metric = plain_metric(
        12,
        (6,),
        [*ensemble_scores.DEFAULT, find_score("crps_ideal")],
        gaps=frozenset("v"),
        cell_weights={"v": by_cell},
        sample_weights=lambda start, stop: by_sample[start:stop],
    )
    sums = summed(metric, truth, prediction, [(0, 5), (5, 12)])
    found, details = metric.scores(sums), metric.details(sums)

    weights = np.outer(by_sample, by_cell) * ~missing[:, 0]
    x = np.float64(prediction)
    error = np.mean((x.mean(axis=1, keepdims=True) - truth) ** 2, axis=1)
    squared, variance = (np.nansum(weights * v) / weights.sum() for v in (error, x.var(1, ddof=1)))
    assert [found["v/crps"], found["v/crps_ideal"]] == pytest.approx(by_pairs(truth, x, weights))
    assert found["v/rmse"] == pytest.approx(np.sqrt(squared))
    assert found["v/spread_skill"] == pytest.approx(np.sqrt(1.2 * variance / squared))
    ranks = (x[:, None] < truth[:, :, None]).sum(axis=2)
    counts = np.bincount(ranks.ravel(), np.repeat(weights[:, None], 3, axis=1).ravel(), 6)
    assert details["v/rank_histogram"] == pytest.approx(counts / counts.sum())
    assert details["v/spread_share"] @ details["v/spread_error"] ** 2 == pytest.approx(squared)
    assert details["v/spread_share"] @ details["v/spread"] ** 2 == pytest.approx(1.2 * variance)


@given(st.integers(1, 40), st.booleans())
def test_one_member_gives_the_absolute_error(size, with_axis):
    truth, prediction = drawn(size, 1, 1, shape=(3,))
    metric = plain_metric(size, (3,), [*ensemble_scores.DEFAULT, find_score("mae")])
    sums = summed(metric, truth, prediction if with_axis else prediction[:, 0])
    found, details = metric.scores(sums), metric.details(sums)
    expected = np.abs(np.float64(prediction) - truth).mean()
    assert [found[f"v/{key}"] for key in ("crps", "crps_fair", "mae")] == pytest.approx(
        [expected] * 3
    )
    assert found["v/spread_skill"] == 0
    assert details["v/spread"].tolist() == [0]
    assert details["v/rank_histogram"].shape == (2,)


def test_a_perfect_single_prediction_has_finite_scores():
    assert set(one_point([3], [3])[0].values()) == {0}


@pytest.mark.parametrize(
    ("members", "shares"),
    [([0, 0, 0], [1 / 4] * 4), ([-1, 0, 1], [0, 0.5, 0.5, 0]), ([2, 1, 3], [1, 0, 0, 0])],
)
def test_tied_ranks_are_shared_evenly(members, shares):
    assert one_point([0], members)[1]["v/rank_histogram"].tolist() == shares


def test_a_calibrated_ensemble_has_flat_ranks_and_its_error_follows_its_spread():
    rng = np.random.default_rng(0)
    values = np.float32(np.geomspace(1e-7, 1e-5, 300) * rng.standard_normal((200, 31, 300)))
    metric = plain_metric(200, (300,))
    sums = summed(metric, values[:, :1], values[:, 1:])
    details = metric.details(sums)
    assert metric.scores(sums)["v/spread_skill"] == pytest.approx(1, abs=0.02)
    assert details["v/rank_histogram"] == pytest.approx(np.full(31, 1 / 31), rel=0.1)
    assert details["v/spread_share"] == pytest.approx(np.full(12, 1 / 12), rel=0.05)
    assert details["v/spread_error"] == pytest.approx(details["v/spread"], rel=0.1)


def test_nan_in_a_member_of_the_truth_is_an_error():
    truth, prediction = drawn(4, shape=(3,))
    truth[2, 1, 0] = np.nan
    with pytest.raises(DataError, match="'v' has NaN"):
        summed(plain_metric(4, (3,)), truth, prediction)


@pytest.mark.parametrize("score", ensemble_scores.SCORES, ids=lambda score: score.name)
def test_each_score_is_found_by_name_and_says_what_it_is(score):
    assert find_score(score.name) is score
    assert score.formula
    assert "unit" in score.__doc__


@pytest.mark.parametrize(
    ("name", "reason"), [("crps_annual", "not months"), ("crps_regional", "not a map")]
)
def test_a_scale_that_the_data_lacks_is_refused(name, reason):
    with pytest.raises(UsageError, match=reason):
        plain_metric(24, (6, 6), [find_score(name)])
