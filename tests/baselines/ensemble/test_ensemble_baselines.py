"""The ensemble baselines, on simulated weather whose statistics are known."""

import numpy as np
import pytest
import scoringrules
from scipy import ndimage, signal, stats

import emubench
from emubench.errors import DataError
from emubench_baselines import list_baselines, train_baseline
from emubench_baselines.ensemble.packaged import samplers
from ensemble_cases import ensemble_task, extended
from synthetic_maps import MONTHLY_CARD, monthly_dataset

LOADERS = {
    "pattern-white-noise": samplers.load_white_noise,
    "pattern-resampled": samplers.load_resampled,
    "weather-generator": samplers.load_generator,
}


def task_of(folder, store):
    store.to_zarr(folder / "store.zarr", zarr_format=2)
    (folder / "task.toml").write_text(MONTHLY_CARD.format(rows=8, columns=12))
    return extended("task.toml", "ensemble_size = 16", folder)


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    """tas has weather of deviation 2, with the correlation 0.6 in time and 2/3 in longitude."""
    store = monthly_dataset()
    noise = np.random.default_rng(1).standard_normal((4, 144, 3, 8, 12))
    noise = ndimage.uniform_filter1d(noise, 3, mode="wrap") * np.sqrt(3)
    weather = 2 * signal.lfilter([0.8], [1, -0.6], noise, axis=1)[:, 24:]
    store["tas"] = store["tas"].copy(data=np.float32(280 + weather)) + store["CO2"] / 100
    return task_of(tmp_path_factory.mktemp("weather"), store)


@pytest.fixture(scope="module")
def packages(task, tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    return {name: train_baseline(name, task=task, out=folder / name) for name in LOADERS}


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_only_ensemble_tasks_offer_them_and_pattern_scaling_too(task):
    offered = {each.name for each in list_baselines(task)}
    assert {*LOADERS, "crps-network", "pattern-scaling"} <= offered
    assert not set(LOADERS) & {each.name for each in list_baselines("climate-monthly-open")}


@pytest.mark.parametrize(
    ("name", "in_time", "in_space"),
    [
        ("pattern-white-noise", 0, 0),
        ("pattern-resampled", 0.6, 2 / 3),
        ("weather-generator", 0.6, 2 / 3),
    ],
)
def test_members_have_the_statistics_of_the_weather(task, packages, name, in_time, in_space):
    inputs = task.split("test").inputs(0, 72)
    model = LOADERS[name](packages[name])
    members = model.predict(inputs)
    weather = members["tas"] - model.mean(inputs)[:, None, 0]
    assert members["tas"].mean() == pytest.approx(280 + inputs["CO2"].mean() / 100, abs=0.15)
    assert weather.std() == pytest.approx(2, rel=0.1)
    assert correlation(weather[1:], weather[:-1]) == pytest.approx(in_time, abs=0.08)
    assert correlation(weather, np.roll(weather, 1, -1)) == pytest.approx(in_space, abs=0.05)
    lags = np.abs(np.arange(12)[:, None] - np.arange(12))
    yearly = weather.reshape(6, 12, -1).mean(axis=1)
    assert yearly.std() == pytest.approx(2 * np.sqrt(np.mean(in_time**lags)), rel=0.15)
    assert members["pr"].min() >= 0


def test_the_generator_keeps_the_skew_of_rain(task, packages):
    inputs = task.split("test").inputs(0, 72)
    model = samplers.load_generator(packages["weather-generator"])
    relative = model.predict(inputs)["pr"] / model.mean(inputs)[:, None, 1]
    assert stats.skew(relative, axis=None) == pytest.approx(stats.lognorm(0.2).stats("s"), abs=0.2)


@pytest.mark.parametrize("name", LOADERS)
def test_a_months_members_do_not_depend_on_its_batch(task, packages, name):
    model, split = LOADERS[name](packages[name]), task.split("test")
    whole, part = model.predict(split.inputs(0, 30)), model.predict(split.inputs(23, 26))
    np.testing.assert_allclose(part["tas"], whole["tas"][23:26], atol=1e-4)


def test_paired_members_have_opposite_random_numbers(task, tmp_path):
    settings = {"paired": True, "modes": 20}
    out = train_baseline("weather-generator", task=task, out=tmp_path, settings=settings)
    inputs = task.split("test").inputs(0, 72)
    weather = samplers.load_generator(out).weather(inputs)[:, :, 0]
    assert correlation(weather[:, 0], weather[:, 1]) < -0.9
    assert abs(correlation(weather[:, 1], weather[:, 2])) < 0.15
    # Twenty modes leave much to the remainder, which must be as smooth as the weather.
    assert correlation(weather, np.roll(weather, 1, -1)) == pytest.approx(2 / 3, abs=0.07)


def test_the_generators_package_beats_white_noise(task, packages):
    white, generator = (
        emubench.score(packages[name], task=task, track=False)
        for name in ("pattern-white-noise", "weather-generator")
    )
    assert (white.warnings, generator.warnings) == ([], [])
    assert generator.metrics["test/tas/crps_annual"] < white.metrics["test/tas/crps_annual"]


def test_the_networks_loss_is_the_fair_crps():
    torch = pytest.importorskip("torch")
    from emubench_baselines.ensemble.network_training import fair_crps

    errors = np.random.default_rng(0).standard_normal((5, 3, 2, 4, 6))
    expected = scoringrules.crps_ensemble(
        0 * errors[:, 0], errors, 1, estimator="fair", backend="numpy"
    )
    assert fair_crps(torch.tensor(errors), torch.ones(4, 6)).item() == pytest.approx(
        expected.mean()
    )


def test_the_network_learns_and_its_package_scores_as_in_training(task, tmp_path, fresh_home):
    pytest.importorskip("torch")
    store, settings = emubench.ResultStore(), {"epochs": 3}
    out = train_baseline(
        "crps-network", task=task, out=tmp_path / "net", settings=settings, store=store
    )
    [run] = store.client.search_runs([store.experiment(f"training/{task.id}")])
    curve = [
        point.value
        for point in store.client.get_metric_history(run.info.run_id, "validation/score")
    ]
    result = emubench.score(out, task=task, split="validation", track=False)
    assert min(curve) < curve[0]
    assert result.metrics["validation/score"] == pytest.approx(min(curve), rel=1e-5), result.error


@pytest.mark.parametrize("name", [*LOADERS, "pattern-scaling"])
def test_masked_cells_and_a_short_member_are_trained_around(name, tmp_path):
    store = monthly_dataset()
    for target in ("tas", "pr"):
        store[target].values[..., :2, :5] = np.nan
        store[target].values[0, 100:, 2] = np.nan
    task = task_of(tmp_path, store)
    result = emubench.score(
        train_baseline(name, task=task, out=tmp_path / "out"), task=task, track=False
    )
    assert result.score < (1.5 if name == "pattern-scaling" else 1.15), result.error
    assert result.unscored["test/tas"] == pytest.approx(10 / 96)


def test_training_needs_a_calendar_year(tmp_path):
    lines = """
        ensemble_size = 4
        drop_splits = ["validation"]
        splits.train = { experiments = ["ssp585"], months = ["2015-06", "2016-08"] }
    """
    task = ensemble_task(tmp_path, lines)
    with pytest.raises(DataError, match="no whole year from January to December"):
        train_baseline("weather-generator", task=task, out=tmp_path / "out")
