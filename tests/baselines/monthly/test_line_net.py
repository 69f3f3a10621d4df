import numpy as np
import pytest
import xarray as xr
from sklearn.linear_model import Ridge

import emubench
from emubench.errors import DataError
from emubench_baselines import train_baseline
from synthetic_maps import write_monthly

pytest.importorskip("torch")

UNTRAINED = {"epochs": 1, "learning_rate": 1e-12}


def scores(name, task, job, **settings):
    train_baseline(name, task=task, out=job.out, settings=settings, store=job.store)
    result = emubench.score(job.out, task=task, track=False)
    assert result.status == "scored", result.error
    return result.metrics


def changed_task(folder, change):
    """The synthetic task, after `change` has edited its dataset."""
    card = write_monthly(folder)
    (store,) = card.parent.glob("*.zarr")
    data = xr.open_zarr(store, chunks=None).load()
    change(data)
    data.to_zarr(store, mode="w", zarr_format=2)
    return emubench.load_task(card, data=card.parent)


def test_untrained_and_with_only_the_line_left_it_is_pattern_scaling(tiny_task, new_job):
    untrained = scores("line-net", tiny_task, new_job(), **UNTRAINED, shrinkage=1e6)
    assert untrained == pytest.approx(scores("pattern-scaling", tiny_task, new_job()), rel=1e-3)


def test_its_networks_learn_a_bend_that_a_line_cannot_follow(new_job, tmp_path):
    def bend(data):
        co2 = data.CO2.sel(ssp=["ssp126", "ssp585"])
        warming = 2 * ((data.CO2 - co2.mean()) / co2.std()) ** 2
        data["tas"] = (data.tas + warming * (data.tas > 0)).astype(np.float32)

    task = changed_task(tmp_path / "data", bend)
    line = scores("pattern-scaling", task, new_job())["test/tas/rmse"]
    # Ten years cannot tell a bend from a delay, so the memory is kept out of it.
    settings = {"epochs": 30, "learning_rate": 0.01, "shrinkage": 1e6}
    network = scores("line-net", task, new_job(), **settings)["test/tas/rmse"]
    assert network < 0.6 < line / 2  # The synthetic noise is 0.5 K.


def test_it_learns_a_response_that_comes_late(new_job, tmp_path):
    def delay(data):
        ocean = ((data.CO2 - 1500) / 2000).cumsum("time")
        data["tas"] = (data.tas + ocean * (data.tas > 0)).astype(np.float32)

    task = changed_task(tmp_path / "data", delay)
    line = scores("pattern-scaling", task, new_job())["test/tas/rmse"]
    assert scores("line-net", task, new_job())["test/tas/rmse"] < 0.6 < line / 2


def test_the_memory_of_a_step_in_co2_fades_in_over_twenty_years():
    from emubench_baselines.monthly.line_net import HISTORY, preprocess

    co2 = np.float32([1] * HISTORY + [np.e] * 240)
    given = preprocess({"CO2": co2, "month": np.arange(len(co2))})
    # The step has filled one time constant of the three that are remembered.
    memory = (1 - np.exp(-1)) / (1 - np.exp(-3))
    assert given["drivers"][-1] == pytest.approx([np.e, 1, memory], rel=1e-3)
    assert given["month"].tolist() == list(range(HISTORY, HISTORY + 240))


def test_its_regression_is_the_ridge_of_scikit_learn_with_a_free_line():
    from emubench_baselines.monthly.line_training import _regress

    rng = np.random.default_rng(0)
    drivers, maps = rng.normal(size=(240, 3)), rng.normal(size=(240, 1, 2))
    month = np.arange(240) % 12
    ours = _regress(drivers, month, maps, shrinkage=0.5)["regression"][:, 3, 0]
    stretch = np.array([1e4, 1, 1])  # A driver this large feels no penalty.
    theirs = Ridge(alpha=0.5 * 20).fit(drivers[month == 3] * stretch, maps[month == 3, 0])
    assert ours == pytest.approx(np.vstack([theirs.intercept_, (theirs.coef_ * stretch).T]))


def test_co2_without_a_logarithm_is_refused(new_job, tmp_path):
    task = changed_task(tmp_path / "data", lambda data: data.update({"CO2": data.CO2 - 1500}))
    with pytest.raises(DataError, match="logarithm of CO2, which falls to 0"):
        scores("line-net", task, new_job())
