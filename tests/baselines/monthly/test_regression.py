import dataclasses

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import emubench
from emubench.errors import DataError
from emubench_baselines import train_baseline
from emubench_baselines.monthly.data import read_months
from emubench_baselines.monthly.regression import FORMS, _ridge, fit
from emubench_baselines.monthly.response import Response, inflate
from synthetic_maps import monthly_dataset


@pytest.fixture(scope="module")
def months(tiny_task):
    return read_months(tiny_task, "train")


@pytest.fixture(scope="module")
def unseen(tiny_task):
    return read_months(tiny_task, "test")


def predict(name, months, inputs):
    return Response(fit(months, FORMS[name])).predict(inputs)


def test_climatology_is_the_mean_of_each_calendar_month(tiny_task, months, unseen):
    means = tiny_task.dataset("train").tas.astype(float).mean("member").groupby("month").mean()
    predicted = predict("climatology", months, unseen.inputs)
    np.testing.assert_allclose(predicted["tas"], means.values[unseen.month], atol=1e-4)


def test_pattern_scaling_is_a_line_in_co2_for_each_cell_and_month(months, unseen):
    july, later = months.month == 6, unseen.month == 6
    cell = months.members["tas"][july, :, 2, 5].mean(axis=1, dtype=float)
    line = np.polyfit(months.inputs["CO2"][july].astype(float), cell, 1)
    predicted = predict("pattern-scaling", months, unseen.inputs)["tas"][later, 2, 5]
    np.testing.assert_allclose(predicted, np.polyval(line, unseen.inputs["CO2"][later]), atol=1e-3)


def test_the_ridge_agrees_with_scikit_learn_and_ignores_a_constant():
    generator = np.random.default_rng(0)
    x, y = generator.normal(5, [1, 1e-3, 1e3], (30, 3)), generator.normal(size=(30, 2))
    peer = Ridge(alpha=0.5 * 30).fit(standard := (x - x.mean(0)) / x.std(0), y)
    ours = _ridge(np.column_stack([x, np.full(30, 0.1)]), y, (0.5, 0.5, 0.5, 0.0))
    np.testing.assert_allclose(ours[0] + x @ ours[1:4], peer.predict(standard), atol=1e-9)
    assert not ours[4].any()


def test_inflating_adds_the_variance_and_keeps_the_mean():
    cycle = np.random.default_rng(0).normal(280, 3, (12, 4, 5))
    inflated = inflate(cycle, np.full((4, 5), 2.0), rain=False)
    np.testing.assert_allclose(inflated.mean(0), cycle.mean(0))
    np.testing.assert_allclose(inflated.var(0), cycle.var(0) + 2)


def test_inflated_rain_keeps_its_mean_and_is_never_negative():
    cycle = np.random.default_rng(0).gamma(1, 2, (12, 4, 5))
    cycle[:, 0, 0] = 0
    inflated = inflate(cycle, cycle.var(0), rain=True)
    assert inflated.min() == 0
    np.testing.assert_allclose(inflated.mean(0), cycle.mean(0))
    assert (inflated.var(0) >= 1.5 * cycle.var(0)).all()


def test_the_weather_variance_is_that_of_the_synthetic_noise(months):
    floor = fit(months, FORMS["forced-response"])["weather_tas"][2]
    # The noise is 0.5 K, of which a fit to so few years absorbs a little.
    assert 0.9 * 0.25 < 4 * floor.mean() < 1.02 * 0.25


def test_a_prediction_does_not_depend_on_its_batch(months, unseen):
    model = Response(fit(months, FORMS["forced-response"]))
    some = model.predict({name: values[[17, 3]] for name, values in unseen.inputs.items()})
    for name, maps in model.predict(unseen.inputs).items():
        np.testing.assert_allclose(some[name], maps[[17, 3]], rtol=1e-6)


def test_an_absent_member_counts_for_nothing(months):
    short = {"pr": months.members["pr"].copy()}
    short["pr"][:, 1] = np.nan
    without = {"pr": months.members["pr"][:, [0, 2]]}
    ours, expected = (
        fit(dataclasses.replace(months, members=members), FORMS["forced-response"])
        for members in (short, without)
    )
    for key, array in expected.items():
        np.testing.assert_allclose(ours[key], array, rtol=1e-4, atol=1e-6)


def test_nothing_outside_the_training_split_reaches_the_package(tiny_task, tmp_path):
    changed = monthly_dataset()
    held_out = (changed.ssp == "ssp370") | (
        (changed.ssp == "ssp585") & changed.time.dt.year.isin([2018, 2019])
    )
    for name in ("tas", "pr", "CO2", "SO2"):
        changed[name] = changed[name].where(~held_out, changed[name] * 1.1)
    changed.to_zarr(tmp_path / "changed.zarr", zarr_format=2)
    packages = [
        train_baseline("forced-response", task=tiny_task, data=data, out=tmp_path / name)
        for name, data in {"a": tiny_task.data, "b": tmp_path / "changed.zarr"}.items()
    ]
    assert len({(package / "response.npz").read_bytes() for package in packages}) == 1


def test_less_than_a_year_of_training_is_refused(tiny_task, tmp_path):
    card = tmp_path / "short.toml"
    card.write_text(
        tiny_task.card_path.read_text()
        .replace('"ssp126", "ssp585"]', '"ssp126"]\nmonths = ["2015-01", "2015-06"]')
        .replace('from = "train"\n', "")
    )
    with pytest.raises(DataError, match="at least one whole year"):
        train_baseline("climatology", task=card, data=tiny_task.data, out=tmp_path / "out")


@pytest.mark.realdata
def test_the_forced_response_on_the_real_validation_split(real_data, tmp_path):
    task = emubench.load_task("climate-monthly-open", data=real_data / "cmip6-monthly.zarr")
    package = train_baseline("forced-response", task=task, out=tmp_path / "out")
    result = emubench.score(package, task=task, split="validation")
    assert result.metrics["validation/score"] < 0.70
