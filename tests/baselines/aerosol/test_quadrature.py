from pathlib import Path

import numpy as np
import pytest

import emubench
from emubench_baselines import train_baseline
from emubench_baselines.aerosol import quadrature_training as training
from emubench_baselines.aerosol.packaged import quadrature_net as net
from emubench_baselines.job import Job

SUBMISSIONS = Path(__file__).parents[3] / "submissions"
RANDOM_ANN = {  # Table 1 of Geiss et al.
    "sw": {"q_abs": 8.6e-5, "q_ext": 3.6e-4, "g": 1.1e-4, "q_sca": 3.5e-4, "ssa": 3.2e-4},
    "lw": {"q_abs": 3.7e-5},
}


@pytest.mark.parametrize("region", RANDOM_ANN)
def test_the_shipped_network_is_small_and_beats_the_published_one(region):
    package = SUBMISSIONS / f"aerosol-quadrature-net-{region}"
    assert (package / "model.py").read_text() == Path(net.__file__).read_text()
    result = emubench.score(package)
    assert result.status == "scored", result.error
    with np.load(package / "weights.npz") as stored:
        numbers = sum(array.size for array in stored.values() if array.dtype.kind == "f")
    assert result.submission.parameters == numbers <= 20_000
    for quantity, published in RANDOM_ANN[region].items():
        assert result.metrics[f"test/{quantity}/mae"] < published


@pytest.mark.parametrize(("wavelength", "radius"), [(2.3e-7, 2e-5), (8e-6, 2.5e-5), (8e-6, 3e-8)])
def test_the_closed_form_integrals_match_a_fine_sum(wavelength, radius):
    edges = np.log(2 * np.pi / wavelength * np.geomspace(1e-11, 1.0028e-4, 100_001))
    t, width = (edges[1:] + edges[:-1])[:, None] / 2, np.log(1.8)

    def density(centre, width):
        return np.exp(-0.5 * ((t - centre) / width) ** 2) / (width * np.sqrt(2 * np.pi))

    gaussians = net._SPACING * density(net._NODES, net._NODE_WIDTH) * (t < np.log(400))
    weights = density(np.log(2 * np.pi * radius / wavelength), width)[:, 0] * (edges[1] - edges[0])
    got = net.mode_integrals(*np.array([[wavelength], [radius], [1.8]]), 3)[:, 0]
    for row, power in zip(got, (1, 4, 4), strict=True):
        terms = np.hstack([np.exp(power * t) * (t < np.log(0.05)), gaussians, t > np.log(400)])
        np.testing.assert_allclose(row, weights @ terms, rtol=2e-3, atol=1e-12)


@pytest.mark.parametrize("region", ["sw", "lw"])
def test_gradients_match_finite_differences(region):
    objective = training.Objective(emubench.load_task(f"aerosol-optics-{region}"), "1e6")
    layers = [
        np.float64(layer) for layer in training.initial_layers((8, 8), objective.integrands, 0)
    ]

    def at(layers):
        return objective.gradients(layers, np.random.default_rng(0), 4)

    for i, gradient in enumerate(at(layers)[1]):
        nudge = 1e-7 * np.random.default_rng(i).normal(size=gradient.shape)
        up, down = (at([*layers[:i], layers[i] + s * nudge, *layers[i + 1 :]])[0] for s in (1, -1))
        assert (up - down) / 2 == pytest.approx(np.vdot(gradient, nudge), rel=1e-3, abs=0)


def test_validation_points_do_not_reach_the_gradient():
    objective = training.Objective(emubench.load_task("aerosol-optics-lw"), "1e6")
    layers = training.initial_layers((8,), 1, 0)
    before = objective.gradients(layers, np.random.default_rng(0), 4)[1]
    objective._targets = [np.where(objective._trained, objective._targets[0], np.float32(9))]
    after = objective.gradients(layers, np.random.default_rng(0), 4)[1]
    assert all(map(np.array_equal, before, after))


def test_training_learns_and_resumes_to_the_same_weights(tmp_path, monkeypatch, capsys):
    task = emubench.with_optics_table(emubench.load_task("aerosol-optics-lw"), "1e6")
    monkeypatch.setattr(training, "_STEPS_PER_ROUND", 300)

    def train(name):
        settings = {"table": "1e6", "steps": 600, "widths": "24,24"}
        package = train_baseline(
            "quadrature-net", task=task, out=tmp_path / name, settings=settings
        )
        return net.load(package)

    def interrupt(*_):
        raise KeyboardInterrupt

    whole = training.validation_scores(task, train("whole"))
    assert whole["score"] < 2.5e-3  # The published error of this table under interpolation.
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "log", interrupt)
        train("resumed")
    assert training.validation_scores(task, train("resumed")) == whole
    assert "Resuming after step 300" in capsys.readouterr().err
