import shutil

import numpy as np
import pytest
import skops.io
import xarray as xr
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor

import emubench
from emubench_baselines import train_baseline
from emubench_baselines.climatebench import coding, data
from emubench_baselines.climatebench.regressions import forcing_kernel, likelihood_loss
from synthetic_maps import write_annual


def predictions(package, inputs):
    path = package / "model.skops"
    model = skops.io.load(path, trusted=skops.io.get_untrusted_types(file=path))
    constants = dict(np.load(package / "coding.npz"))
    return coding.decode(model.predict(coding.encode(inputs, constants)), constants)


def read(task):
    train = task.split("train")
    return data.read_inputs(train), data.read_targets(train), data.read_inputs(task.split("test"))


def test_pattern_scaling_goes_through_global_temperature(annual, tmp_path):
    inputs, targets, later = read(annual)
    area = np.cos(np.radians(annual.split("train").coordinates.lat))
    warming = targets["tas"].mean(axis=2) @ area / area.sum()
    expected = np.polyval(np.polyfit(inputs["CO2"].astype("f8"), warming, 1), later["CO2"])
    found = predictions(train_baseline("pattern-scaling", task=annual, out=tmp_path), later)
    for name in ("tas", "pr"):
        line = np.polyfit(warming, targets[name][:, 2, 5], 1)
        np.testing.assert_allclose(found[name][:, 2, 5], np.polyval(line, expected), rtol=1e-4)


def test_pattern_scaling_without_temperature_is_a_line_in_co2(tmp_path):
    card = write_annual(tmp_path / "data", targets=["pr90"])
    task = emubench.load_task(card, data=card.parent)
    inputs, targets, later = read(task)
    found = predictions(train_baseline("pattern-scaling", task=task, out=tmp_path / "out"), later)
    line = np.polyfit(inputs["CO2"].astype("f8"), targets["pr90"][:, 1, 3], 1)
    np.testing.assert_allclose(found["pr90"][:, 1, 3], np.polyval(line, later["CO2"]), rtol=1e-4)


def test_the_paper_forest_on_all_eofs_equals_a_forest_on_the_cells(annual, tmp_path):
    inputs, targets, later = read(annual)
    package = train_baseline(
        "random-forest", task=annual, out=tmp_path, preset="paper", settings={"trees": 13}, seed=4
    )
    constants = data.fit_constants(inputs, targets, "eofs")
    forest = RandomForestRegressor(13, max_depth=5, min_samples_leaf=7, random_state=4)
    cells = np.hstack([data.scaled_cells(targets, name, constants) for name in targets])
    forest.fit(coding.encode(inputs, constants), cells)
    expected = coding.decode(forest.predict(coding.encode(later, constants)), constants)
    np.testing.assert_allclose(predictions(package, later)["tas"], expected["tas"], rtol=1e-4)


def test_the_likelihood_and_its_gradient_equal_scikit_learns():
    rng = np.random.default_rng(0)
    features, cells, kernel = rng.normal(size=(20, 12)), rng.normal(size=(20, 7)), forcing_kernel()
    peer = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(features, cells)
    expected, slopes = peer.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    value, gradient = likelihood_loss(kernel, features, cells)(kernel.theta)
    assert value + 10 * np.log(2 * np.pi) == pytest.approx(-expected / 7)
    np.testing.assert_allclose(gradient, -slopes / 7, atol=1e-10)


def test_the_paper_gaussian_process_is_scored_as_an_ordinary_submission(annual, tmp_path):
    package = train_baseline("gaussian-process", task=annual, out=tmp_path, preset="paper")
    result = emubench.score(package, task=annual)
    assert result.status == "scored", result.error
    # The mean of three members keeps noise of 0.2 / sqrt(3) = 0.115 K, which nothing can predict.
    assert result.metrics["test/tas/rmse"] < 0.14


@pytest.mark.parametrize("name", ["pattern-scaling", "random-forest", "gaussian-process"])
def test_land_only_targets_are_learned_on_land(annual, tmp_path, name):
    folder = shutil.copytree(annual.data, tmp_path / "data")
    for path in folder.glob("outputs_*.nc"):
        outputs = xr.load_dataset(path)
        outputs.where(outputs.lon < 180).to_netcdf(path)
    task = emubench.load_task(annual.card_path, data=folder)
    split = task.split("test")
    package = train_baseline(name, task=task, out=tmp_path / "out")
    whole = train_baseline(name, task=annual, out=tmp_path / "whole")
    truth = split.targets(0, split.size)["tas"]
    assert np.isnan(truth).any()
    found, expected = (
        np.sqrt(np.nanmean((predictions(model, data.read_inputs(split))["tas"] - truth) ** 2))
        for model in (package, whole)
    )
    assert found == pytest.approx(expected, rel=0.2)
