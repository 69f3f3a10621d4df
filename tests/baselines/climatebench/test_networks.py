import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import emubench
from emubench_baselines.job import Job
from emubench_baselines.registry import find_baseline

pytest.importorskip("tensorflow")

from emubench_baselines.climatebench.networks import PRESETS, build, train
from emubench_baselines.keras_training import fit

CELLS = 96 * 144
SHAPES = {"mlp": (12,), "cnn": (96, 144, 4), "cnn-lstm": (10, 96, 144, 4)}
NAMES = [*SHAPES, *(f"randdense-{name}" for name in SHAPES)]


@pytest.mark.parametrize("name", NAMES)
def test_each_paper_preset_has_its_size_and_takes_a_step(name, tmp_path):
    settings, shape = PRESETS[name]["paper"], SHAPES[name.removeprefix("randdense-")]
    network = build(name, settings, shape, CELLS, seed=0)
    assert network.output_shape == (None, CELLS)
    assert network.count_params() == pytest.approx(1e6, rel=0.1)

    before = network.get_weights()
    rng = np.random.default_rng(0)
    samples = rng.random((1, *shape), "f4"), rng.random((1, CELLS), "f4")
    job = SimpleNamespace(name=name, seed=0, checkpoints=tmp_path, log=lambda *_: None)
    fit(job, lambda: network, replace(settings, epochs=1), train=samples, validation=samples)
    assert all(np.any(old != new) for old, new in zip(before, network.get_weights(), strict=True))


@pytest.mark.parametrize(("name", "depth"), [("mlp", 2), ("randdense-mlp", 10)])
def test_the_larger_budget_is_met(name, depth):
    settings = replace(PRESETS[name]["paper"], budget=10**7, depth=depth)
    assert build(name, settings, (12,), CELLS, 1).count_params() == pytest.approx(1e7, rel=0.1)


def test_the_climatebench_papers_cnn_lstm_has_its_size():
    settings = PRESETS["climatebench-lstm"]["paper"]
    convolution, lstm, dense = 6 * 6 * 4 * 20 + 20, 4 * 25 * (20 + 25 + 1), 26 * CELLS
    network = build("climatebench-lstm", settings, SHAPES["cnn-lstm"], CELLS, 0)
    assert network.count_params() == convolution + lstm + dense


def test_initial_weights_follow_the_seed_and_no_global_state():
    name = "randdense-cnn-lstm"
    settings = replace(PRESETS[name]["quick"], budget=9000)
    first, again = (build(name, settings, (10, 2, 2, 4), 4, 3).get_weights() for _ in range(2))
    assert all(map(np.array_equal, first, again))


def test_the_exported_networks_score_as_they_did_in_training(annual, tmp_path):
    changes = {"budget": 8000, "epochs": 6, "learning_rate": 0.01, "window": 3}
    baseline = find_baseline("randdense-cnn-lstm", annual)
    with Job(baseline, annual, tmp_path / "out", overrides=changes) as job:
        trained = train(job)
    result = emubench.score(job.out, task=annual, split="validation")
    assert result.status == "scored", result.error
    assert result.submission.parameters == pytest.approx(2 * 8000, rel=0.1)
    assert result.metrics["validation/score"] == pytest.approx(
        trained.validation_score(annual), rel=1e-4
    )
    # The members' noise alone gives 0.115 K, and the training mean about 0.6 K.
    assert result.metrics["validation/tas/rmse"] < 0.25


def test_land_only_targets_are_trained_on_and_validated_on_land(annual, tmp_path):
    folder = shutil.copytree(annual.data, tmp_path / "data")
    for path in folder.glob("outputs_*.nc"):
        outputs = xr.load_dataset(path)
        outputs.where(outputs.lon < 180).to_netcdf(path)
    task = emubench.load_task(annual.card_path, data=folder)
    changes = {"epochs": 6, "learning_rate": 0.01, "window": 2, "kernel": 1, "batch_size": 8}
    baseline = find_baseline("climatebench-lstm", task)
    with Job(baseline, task, tmp_path / "out", overrides=changes) as job:
        trained = train(job)
    result = emubench.score(job.out, task=task, split="validation", track=False)
    assert result.metrics["validation/score"] == pytest.approx(
        trained.validation_score(task), rel=1e-4
    )
    assert result.metrics["validation/tas/rmse"] < 0.25
