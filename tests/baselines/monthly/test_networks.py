import json

import numpy as np
import pytest

import emubench
from emubench_baselines import train_baseline
from emubench_baselines.monthly.examples import Examples
from synthetic_maps import write_monthly

torch = pytest.importorskip("torch")

from safetensors.torch import load_file  # noqa: E402

from emubench_baselines.monthly import networks  # noqa: E402
from emubench_baselines.monthly.torch_models import PRESETS  # noqa: E402

ONE_STEP = {"epochs": 1, "steps_per_epoch": 1, "batch_size": 2}
SIZES = {
    "linear": 5 * 2 + 2,
    "mlp": 5 * 128 + 2 * 128 + 128 * 2 + 2,
    "dilated-cnn": 9 * 64 * (5 + 4 * 64) + 5 * 2 * 64 + 64 * 2 + 2,
    # The 3 x 3 kernels of 64 to 128, 256, 512, 512 and 256 channels, and the three shortcuts.
    "cnn": pytest.approx(9 * 128**2 * (1.5 + 6 + 24 + 32 + 8) + 128**2 * 10.5, rel=0.002),
    # ResNet-18 without its classifier.
    "resnet": pytest.approx(11_176_512, rel=0.001),
    # Four layers of two blocks of 16 x 16 complex matrices of 32 x 32.
    "fno": pytest.approx(4 * 2 * 16**2 * 2 * 32**2, rel=0.003),
    "unet": pytest.approx(7.8e6, abs=0.05e6),
    # 1 x 1 kernels for the 2 x 2, and half the inputs of the merging 3 x 3, at four levels.
    "unet-bilinear": pytest.approx(7.8e6 - 3 * 2 * 85 * 32**2, abs=0.05e6),
    "unet-noskip": pytest.approx(7.8e6 - 9 * 85 * 32**2, abs=0.05e6),
}


@pytest.mark.parametrize("name", PRESETS)
def test_each_paper_preset_has_its_shape_and_size_and_takes_a_step(name, tiny_task, new_job):
    job = new_job()
    train_baseline(
        name, task=tiny_task, out=job.out, preset="paper", settings=ONE_STEP, store=job.store
    )
    weights = load_file(job.out / "weights.safetensors")
    with torch.device("meta"):
        network = networks.load(job.out)
        assert network(torch.empty(3, 5, 48, 72)).shape == (3, 2, 48, 72)
    assert sum(each.numel() for each in network.parameters()) == SIZES[name]
    head = list(dict(network.named_parameters()))[-2]
    assert weights[head].any(), "The last layer starts at zero."
    assert all(value.isfinite().all() for value in weights.values())


@pytest.mark.parametrize("name", PRESETS)
def test_each_quick_preset_takes_an_odd_grid(name):
    network = networks.build(name, 12, 1, **PRESETS[name]["quick"].shape())
    assert network(torch.ones(1, 12, 7, 11)).shape == (1, 1, 7, 11)


def test_the_spectral_layer_keeps_only_low_modes():
    layer = networks.Spectral(width=1, modes=3)
    layer.weight.data[:] = torch.tensor([1.0, 0.0])
    y, x = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in (12, 16)), indexing="ij")
    low, high = np.cos(2 * x - y) + np.sin(2 * y + x), np.cos(5 * x) + np.sin(4 * y)
    with torch.no_grad():
        kept = layer(torch.tensor(low + high, dtype=torch.float32)[None, None])
    np.testing.assert_allclose(kept[0, 0], low, atol=1e-5)


@pytest.mark.parametrize("anomalies", [False, True])
def test_scaling_is_undone_and_standardises_the_training_split(tiny_task, anomalies):
    data = Examples(tiny_task, anomalies=anomalies)
    everything = np.arange(len(data.train))
    targets = data.train.encoded_targets(everything)
    for encoded in (data.train.encoded_inputs(everything), targets):
        np.testing.assert_allclose(encoded.mean((0, 2, 3), dtype=float), 0, atol=1e-3)
        np.testing.assert_allclose(encoded.std((0, 2, 3), dtype=float), 1, atol=0.01)
    members = tiny_task.dataset("train").pr
    expected = members.mean("member") if anomalies else members.isel(member=0)
    np.testing.assert_allclose(
        data.scaling.decode(targets, data.train.inputs)["pr"], expected, atol=1e-5
    )


def test_a_package_scores_as_its_best_epoch_did(tiny_task, new_job):
    job = new_job()
    settings = {"epochs": 1, "warmup_steps": 0}
    train_baseline("unet", task=tiny_task, out=job.out, seed=7, settings=settings, store=job.store)
    experiment = job.store.experiment(job.experiment)
    run = job.store.client.search_runs([experiment], "params.seed = '7'")[0]
    result = emubench.score(job.out, task=tiny_task, split="validation")
    for key, value in result.metrics.items():
        assert value == pytest.approx(run.data.metrics[key], rel=1e-4)
    assert result.metrics["validation/tas/rmse"] < 0.7  # The synthetic noise is 0.5 K.
    assert json.loads((job.out / "training.json").read_text())["settings"]["epochs"] == 1


def test_the_keras_paper_preset_takes_a_step_on_one_target_and_is_scored(new_job, tmp_path):
    keras = pytest.importorskip("keras")
    card = write_monthly(tmp_path / "data", grid=(5, 7))
    card.write_text('targets = ["pr"]\n' + card.read_text())
    task, job = emubench.load_task(card, data=card.parent), new_job()
    train_baseline(
        "keras-cnn", task=task, out=job.out, preset="paper", settings=ONE_STEP, store=job.store
    )
    network = keras.saving.load_model(job.out / "model.keras")
    assert network.count_params() == 9 * 64 * (5 + 4 * 64) + 5 * 64 + 64 + 1
    assert network.get_weights()[-2].any()

    data = Examples(task, anomalies=False)
    expected = data.validate(lambda maps: np.asarray(network(maps)))["score"]
    result = emubench.score(job.out, task=task, split="validation")
    assert result.metrics["validation/score"] == pytest.approx(expected, rel=1e-4)
