import runpy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import emubench
from emubench_baselines import search_baselines
from emubench_baselines.aerosol_ann import scaling

pytest.importorskip("tensorflow")

import keras

from emubench_baselines.aerosol_ann.training import PRESETS, build, draw_wiring
from emubench_baselines.keras_training import fit


@pytest.mark.parametrize(
    ("band", "expected"),
    [
        ("sw", [1.6, 1.0, -6.8155 / 4, -1.1 / 3.9, 0.5 / 2.3]),
        ("lw", [-0.5 / 1.1, 1 / 3, -6.8155 / 3.9, 0.4, 0.5 / 2.3]),
    ],
)
def test_inputs_are_standardised_by_table_a2(band, expected):
    values = {"wavelength": np.exp(-12), "n": 1.8, "k": 0, "mode_radius": np.exp(-14), "mode": 3}
    features = scaling.encode({key: np.float32([value]) for key, value in values.items()}, band)
    np.testing.assert_allclose(features, [[*expected, 0, 0, 1, 0]], atol=1e-4)


@pytest.mark.parametrize("name", ["serial-ann", "random-ann"])
@pytest.mark.parametrize("outputs", [3, 1])
def test_each_paper_preset_has_its_size_and_takes_a_step(name, outputs, tmp_path):
    settings = PRESETS[name]["paper"]
    network = build(draw_wiring(name, settings, outputs, seed=0), outputs, seed=0)
    assert (network.input_shape, network.output_shape) == ((None, 9), (None, outputs))
    assert network.count_params() == pytest.approx(1e4, rel=0.1)

    before = network.get_weights()
    rng = np.random.default_rng(0)
    samples = rng.random((64, 9), "f4"), rng.random((64, outputs), "f4")
    job = SimpleNamespace(name=name, seed=0, checkpoints=tmp_path, log=lambda *_: None)
    fit(job, lambda: network, replace(settings, epochs=1), train=samples, validation=samples)
    # Adam's first step moves a weight by the learning rate.
    for old, new in zip(before, network.get_weights(), strict=True):
        assert np.abs(new - old).max() == pytest.approx(1e-3, rel=0.05)


def test_a_searchs_package_has_the_recorded_error_on_the_chosen_table(tmp_path):
    settings = {"table": "1e6", "epochs": 1, "steps_per_epoch": 1000, "max_parameters": 3000}
    found = search_baselines("aerosol-optics-sw", out=tmp_path, trials=2, settings=settings)
    hooks = runpy.run_path(str(found.submission / "scaling.py"))
    network = keras.saving.load_model(found.submission / "model.keras")

    task = emubench.with_optics_table(emubench.load_task("aerosol-optics-sw"), "1e6")
    (batch,) = task.batches("validation", batch_size=10**6)
    outputs = hooks["postprocess"](network(hooks["preprocess"](batch.inputs)).numpy(), batch.inputs)
    errors = [np.abs(outputs[name] - truth).mean() for name, truth in batch.targets.items()]
    spreads = [np.abs(truth - np.median(truth)).mean() for truth in batch.targets.values()]
    assert np.mean(errors) == pytest.approx(found.best.score, rel=1e-4)
    assert np.all(np.array(errors) < 0.2 * np.array(spreads))
