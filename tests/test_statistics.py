import numpy as np
import pytest
from scipy import stats

from emubench import UsageError, statistics
from emubench.result import DataInfo
from scoring_cases import made_up
from simulated_records import coverage

RNG = np.random.default_rng(0)
SHARED, OWN = RNG.normal(5, 1, 12), RNG.normal(0, 0.05, (8, 12))


def mean_of(blocks, **changes):
    """A result whose score is the mean over its blocks, for which t-tests are exact."""
    left_out = [np.delete(blocks, i).mean() for i in range(len(blocks))]
    return made_up(blocks.mean(), left_out, **changes)


def test_the_interval_of_a_mean_is_students():
    expected = stats.ttest_1samp(SHARED, 0).confidence_interval()
    assert statistics.interval(mean_of(SHARED)) == pytest.approx(expected)


def test_comparing_means_is_the_paired_t_test():
    a, b = SHARED + OWN[0] + 0.05, SHARED + OWN[1]
    found, expected = statistics.compare(mean_of(a), mean_of(b)), stats.ttest_rel(a, b)
    assert found.p_value == pytest.approx(expected.pvalue)
    assert (found.low, found.high) == pytest.approx(expected.confidence_interval())


@pytest.mark.parametrize("method", ["jackknife", "serial-jackknife"])
def test_an_entry_cannot_be_told_from_itself(method):
    entry = mean_of(SHARED, method=method)
    assert statistics.compare(entry, entry).p_value == 1


def test_a_steady_drift_in_the_error_is_not_noise():
    drifting = SHARED + np.linspace(-3, 3, len(SHARED))
    steady, drifted = (mean_of(x, method="serial-jackknife") for x in (SHARED, drifting))
    assert statistics.interval(drifted) == pytest.approx(statistics.interval(steady))


def test_the_spread_between_seeds_is_welchs_test():
    a, b = [1.0, 1.2, 1.1], [1.3, 1.6, 1.2, 1.5]
    rows = [[made_up(score, [score] * 5) for score in scores] for scores in (a, b)]
    expected = stats.ttest_1samp(a, 0).confidence_interval()
    assert statistics.mean_interval(rows[0]) == pytest.approx(expected)
    assert 0.03 < stats.ttest_ind(a, b, equal_var=False).pvalue < 0.05
    assert statistics.tied_with_leader(rows) == [True, False]


def test_ties_allow_for_multiple_comparisons():
    def behind(p_value):
        noise = OWN[0] - OWN[0].mean()
        return [mean_of(SHARED + noise + stats.t.isf(p_value / 2, 11) * stats.sem(noise))]

    leader = [mean_of(SHARED)]
    assert statistics.tied_with_leader([leader, behind(0.03)]) == [True, False]
    # Holm's bounds for four tests are 0.0125, 0.0167, 0.025 and 0.05.
    rows = [leader, behind(0.04), behind(0.03), [made_up(9.0)], behind(0.015), behind(0.001)]
    assert statistics.tied_with_leader(rows) == [True, True, True, None, False, False]


def test_results_on_other_data_are_not_compared():
    other = mean_of(SHARED, data=DataInfo(kind="custom", fingerprint="other"))
    with pytest.raises(UsageError, match="different boards"):
        statistics.compare(mean_of(SHARED), other)


def test_intervals_cover_on_autocorrelated_records_where_a_naive_bootstrap_does_not():
    found = coverage(monthly=True, rho=0.3, bias=0.0, records=100, bootstraps=60)
    assert found["ours"] >= 0.9
    assert found["naive"] < 0.85
