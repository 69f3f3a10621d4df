import numpy as np
import pytest
import xarray as xr

import emubench
from emubench.errors import UsageError
from emubench_baselines import train_baseline
from emubench_baselines.generic import coding
from emubench_baselines.generic.model import load
from own_data import YEARS, column_task, land_maps, map_task, scores, table, table_task, whole


@pytest.fixture
def trained(tmp_path, session_home):
    store = emubench.ResultStore(f"sqlite:///{session_home / 'curves.db'}")
    return lambda name, task, **options: train_baseline(
        name, task=task, out=tmp_path / name, store=store, **options
    )


def skill(folder, task):
    model = load(folder)
    return scores(task, lambda batch: model.predict(batch.inputs))["score"]


def test_the_mean_is_each_cells_own_and_is_finite_at_sea(tmp_path, trained):
    task = map_task(tmp_path)
    predicted = load(trained("mean", task)).predict(whole(task))["tas"]
    expected = land_maps().tas[:48].mean("time", dtype=float)
    np.testing.assert_allclose(predicted[3], expected.fillna(expected.mean()))


def test_ridge_recovers_a_linear_law_in_tiny_units(tmp_path, trained):
    task = column_task(tmp_path)
    result = emubench.score(trained("ridge", task), task=task, track=False)
    assert result.score < 1e-4, result.error
    # The means of 11 cells, the scales of 3 variables, 6 x 5 weights and 5 biases.
    assert result.submission.parameters == 11 + 3 + 35


def test_ridge_cuts_large_maps_to_their_components(tmp_path, trained):
    data = land_maps(lat=np.linspace(-80, 80, 70))
    data = data.assign(sst=data.tas - 10, fixed=xr.ones_like(data.gmt))
    options = {"inputs": ["sst", "fixed"], "nan_inputs": ["sst"]}
    task = map_task(tmp_path, {"a.nc": data}, **options)
    folder = trained("ridge", task)
    assert load(folder).layers[0][0].shape == (16 + 1, 38)
    # The noise of 0.1 K, which 16 components cannot hold, is under a tenth of the signal.
    assert skill(folder, task) < 0.1


def test_the_network_learns_what_a_line_cannot(tmp_path, trained):
    task = table_task(tmp_path, {"a.csv": table().assign(flow=lambda t: abs(t.rain - 1250))})
    assert skill(trained("ridge", task), task) > 0.9
    assert skill(trained("mlp", task, settings={"epochs": 25}), task) < 0.2


def test_a_large_split_is_sampled_from_end_to_end(tmp_path):
    task = map_task(tmp_path)
    drawn = coding.draw(task, "train", 21 * 20, seed=0)[0]["gmt"]
    steps = np.flatnonzero(np.isin(whole(task, "train")["gmt"], drawn))
    assert steps.size == 20 and steps[0] < 12 and steps[-1] >= 36


def test_training_needs_a_training_split(tmp_path, trained):
    with pytest.raises(UsageError, match=r"Add \[splits.train\]"):
        trained("mean", map_task(tmp_path, where={"test": YEARS["test"]}))
