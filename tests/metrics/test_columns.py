from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emubench.arrays import Batch
from emubench.metrics.columns import ColumnMetric, column_specs, heating_rate
from emubench.metrics.metric import merge

YEARS = {2007: 37, 2008: 5, 2009: 120}
FLUXES = {"rsdc": 1.0, "rsuc": 1.0}
SIZE = sum(YEARS.values())


def make(years):
    """Errors grow with the year and vary by level, so that every wrong order of averaging shows."""
    size, rng = sum(years.values()), np.random.default_rng(0)
    levels = rng.random((size, 50, 4), "f4")
    levels[..., 2] = rng.uniform(40, 4000, (size, 50)).cumsum(1)
    sun = rng.normal(size=(size, 82)).clip(0).astype("f4")
    truth = {name: rng.uniform(0, 1300, (size, 50)).astype("f4") * sun[:, :1] for name in FLUXES}
    growth = np.repeat(np.arange(1, len(years) + 1), list(years.values()))[:, None]
    guess = {
        name: (truth[name] + growth * rng.normal(bias, np.linspace(1, 6, 50), (size, 50)))
        for name, bias in (("rsdc", 0.7), ("rsuc", -2.0))
    }
    return {"levels": levels, "globals": sun}, truth, {k: v.astype("f4") for k, v in guess.items()}


DATA = make(YEARS)


def summed(metric, data=DATA, cuts=()):
    edges, total = [0, *sorted(cuts), len(data[0]["levels"])], metric.empty()
    for start, stop in reversed(list(pairwise(edges))):
        inputs, truth, guess = ({k: v[start:stop] for k, v in part.items()} for part in data)
        part = metric.empty()
        metric.add(part, Batch(start, stop, inputs, truth), guess)
        merge(total, part)
    return total


def errors(data=DATA):
    inputs, truth, guess = ({k: v.astype(float) for k, v in part.items()} for part in data)
    thickness = np.diff(inputs["levels"][..., 2])
    rates = [
        86400 * 9.761357e-3 * np.diff(f["rsuc"] - f["rsdc"]) / thickness for f in (guess, truth)
    ]
    return {name: guess[name] - truth[name] for name in FLUXES} | {
        "heating_rate": rates[0] - rates[1]
    }


def by_year(values, years=YEARS):
    return np.split(values, np.cumsum(list(years.values()))[:-1])


def rms(values, axis=None):
    return np.sqrt(np.mean(values**2, axis))


@pytest.fixture
def metric():
    return ColumnMetric(FLUXES, YEARS, solar=True, snapshot=16)


def test_every_score_matches_direct_numpy_on_unequal_years(metric):
    error, expected = errors(), {}
    for key, statistic in (("rmse", rms), ("mbe", np.mean)):
        for place, levels in (("", slice(None)), ("surface/", 49), ("toa/", 0)):
            for name in FLUXES:
                yearly = [statistic(year[:, levels]) for year in by_year(error[name])]
                expected[f"{name}/{place}{key}"] = np.mean(yearly)
            expected[place + key] = np.mean([expected[f"{name}/{place}{key}"] for name in FLUXES])
        yearly = [statistic(year) for year in by_year(error["heating_rate"])]
        expected[f"heating_rate/{key}"] = np.mean(yearly)
    guess = np.stack(list(DATA[2].values()))
    at_night = guess[:, DATA[0]["globals"][:, 0] == 0]
    for key, broken in (("negative", guess < 0), ("night", at_night > 0)):
        assert 0 < broken.mean() < 1
        expected |= {f"violations/{key}": broken.sum(), f"violations/{key}_share": broken.mean()}

    assert metric.scores(summed(metric)) == pytest.approx(expected, rel=1e-10)
    assert {spec.key for spec in column_specs(list(FLUXES), solar=True)} == set(expected)


def test_details_match_direct_numpy(metric):
    details = metric.details(summed(metric))
    assert details["years"].tolist() == list(YEARS)
    pressure = DATA[0]["levels"][..., 2].mean(0, dtype=float)
    np.testing.assert_allclose(details["pressure"], pressure, rtol=1e-6)
    assert (
        (pressure[:-1] < details["layer_pressure"]) & (details["layer_pressure"] < pressure[1:])
    ).all()
    for name, error in errors().items():
        for key, statistic in (("rmse", rms), ("mbe", np.mean)):
            per_level = np.mean([statistic(year, 0) for year in by_year(error)], 0)
            np.testing.assert_allclose(details[f"{name}/level_{key}"], per_level, rtol=1e-6)
            per_year = [statistic(year) for year in by_year(error)]
            np.testing.assert_allclose(details[f"{name}/year_{key}"], per_year, rtol=1e-6)


@given(st.sets(st.integers(1, SIZE - 1), max_size=40))
def test_batches_and_their_order_change_nothing(cuts):
    metric = ColumnMetric(FLUXES, YEARS, solar=True, snapshot=16)
    whole = metric.scores(summed(metric))
    assert metric.scores(summed(metric, cuts=cuts)) == pytest.approx(whole, rel=1e-11)


def test_weights_repeat_and_drop_years():
    metric = ColumnMetric(FLUXES, YEARS, solar=True, snapshot=8192)
    first, _, last = (rms(year) for year in by_year(errors()["rsdc"]))
    scores = metric.scores(summed(metric), np.array([2, 0, 1]))
    assert scores["rsdc/rmse"] == pytest.approx((2 * first + last) / 3)


def test_weights_repeat_snapshots_within_a_year():
    years = {2007: 48}
    metric, data = ColumnMetric(FLUXES, years, solar=True, snapshot=16), make(years)
    drawn = errors(data)["rsuc"][np.r_[0:16, 0:16, 32:48]]
    scores = metric.scores(summed(metric, data), np.array([2.0, 0.0, 1.0]))
    assert (scores["rsuc/rmse"], scores["rsuc/mbe"]) == pytest.approx((rms(drawn), drawn.mean()))


@pytest.mark.parametrize(("years", "snapshots", "blocks"), [(8, 15, 64), (8, 1, 8), (23, 43, 46)])
def test_blocks_are_snapshots_up_to_the_limit(years, snapshots, blocks):
    sizes = dict.fromkeys(range(years), snapshots * 8192)
    assert ColumnMetric(FLUXES, sizes, solar=True, snapshot=8192).blocks == blocks


def test_more_years_than_blocks_still_average_year_by_year():
    years = {1900 + index: 1 + index % 3 for index in range(100)}
    metric, data = ColumnMetric(FLUXES, years, solar=True, snapshot=16), make(years)
    expected = np.mean([rms(year) for year in by_year(errors(data)["rsdc"], years)])
    assert metric.blocks == 64
    assert metric.scores(summed(metric, data), np.ones(64))["rsdc/rmse"] == pytest.approx(expected)


def test_a_cards_flux_weights_are_normalised():
    metric = ColumnMetric({"rsdc": 3, "rsuc": 1}, YEARS, solar=True, snapshot=16)
    scores = metric.scores(summed(metric))
    assert scores["rmse"] == pytest.approx(0.75 * scores["rsdc/rmse"] + 0.25 * scores["rsuc/rmse"])


def test_one_thermal_flux_has_no_heating_rate_and_no_night():
    metric = ColumnMetric({"rsuc": 1}, YEARS, solar=False, snapshot=16)
    keys = set(metric.scores(summed(metric)))
    assert keys == {spec.key for spec in column_specs(["rsuc"], solar=False)}
    assert not keys & {"heating_rate/rmse", "violations/night"}


def test_the_largest_float32_error_stays_finite(metric):
    wild = {name: np.full((SIZE, 50), 3e38, "f4") for name in FLUXES}
    assert metric.scores(summed(metric, (*DATA[:2], wild)))["rmse"] == pytest.approx(3e38)


def test_wrong_shapes_and_unfinished_sums_are_refused(metric):
    with pytest.raises(ValueError, match="shape"):
        summed(metric, (*DATA[:2], {name: v[:, :49] for name, v in DATA[2].items()}))
    with pytest.raises(ValueError, match="no columns"):
        metric.scores(metric.empty())


def test_absorbing_ten_watts_in_a_hundred_hectopascals_warms_by_hand_calculation():
    rate = heating_rate(np.array([100, 90]), np.array([20, 20]), np.array([5e4, 6e4]))
    assert rate == pytest.approx(10 / (1e4 / 9.80616 * 1004.6), rel=1e-4)
