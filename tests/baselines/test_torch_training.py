import math

import numpy as np
import pytest

from baseline_jobs import curve
from emubench.errors import UsageError
from emubench_baselines.job import DivergenceError

torch = pytest.importorskip("torch")

from emubench_baselines.torch_training import Training, fit, forward  # noqa: E402

nn = torch.nn
X = np.random.default_rng(0).normal(size=(64, 3)).astype("f4")
Y = X @ np.array([[1.0], [-2.0], [0.5]], "f4") + 3


def line():
    layer = nn.Linear(3, 1)
    nn.utils.vector_to_parameters(torch.zeros(4), layer.parameters())
    return layer


def with_state():
    return nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.3), nn.Linear(8, 1))


def error_of(network, truth):
    return float(np.mean((forward(network, X).detach().cpu().numpy() - truth) ** 2))


def train(job, build=line, truth=Y, interrupt_at=None, keep_last=False, **values):
    epochs = []

    def batches(generator):
        epochs.append(1)
        for chosen in generator.permutation(64).reshape(4, 16):
            yield X[chosen], Y[chosen]
            if len(epochs) == interrupt_at:
                raise KeyboardInterrupt

    with job:
        return fit(
            job,
            build,
            Training(batch_size=16, **values),
            batches=batches,
            samples=64,
            validate=lambda network: {"loss": error_of(network, truth)},
            keep_last=keep_last,
        )


def weights(network):
    return torch.cat([value.flatten() for value in network.state_dict().values()]).tolist()


def test_it_finds_a_known_line(new_job):
    network = train(new_job(), epochs=30, learning_rate=0.3, schedule="cosine")
    assert weights(network) == pytest.approx([1, -2, 0.5, 3], abs=0.02)
    assert not network.training


def test_it_stops_early_and_restores_the_best_epoch(new_job):
    # Training passes this smaller line on its way to the true one.
    network = train(job := new_job(), truth=Y / 3, epochs=50, learning_rate=0.05, patience=3)
    losses = curve(job, "validation/loss")
    best = min(losses, key=losses.get)
    assert 1 < best == max(losses) - 3
    assert error_of(network, Y / 3) == pytest.approx(losses[best])


def test_it_keeps_the_last_epoch_on_request(new_job):
    network = train(job := new_job(), truth=Y / 3, epochs=15, learning_rate=0.05, keep_last=True)
    losses = curve(job, "validation/loss")
    assert min(losses.values()) < losses[15] == pytest.approx(error_of(network, Y / 3))


@pytest.mark.parametrize("optimiser", ["adam", "rmsprop"])
def test_a_resumed_run_ends_exactly_as_an_unbroken_one(new_job, optimiser, capsys):
    settings = {"epochs": 4, "optimiser": optimiser, "schedule": "cosine", "learning_rate": 0.03}
    whole = train(unbroken := new_job(), with_state, **settings)
    with pytest.raises(KeyboardInterrupt):
        train(first := new_job(), with_state, interrupt_at=3, **settings)
    resumed = train(second := new_job(), with_state, **settings)
    assert "Resuming after epoch 2" in capsys.readouterr().err
    assert weights(resumed) == weights(whole)
    assert first.run_id == second.run_id
    assert curve(second, "train/loss") == curve(unbroken, "train/loss")
    assert weights(train(new_job(seed=1), with_state, **settings)) != weights(whole)


def test_a_damaged_checkpoint_is_named(new_job):
    with pytest.raises(KeyboardInterrupt):
        train(job := new_job(), epochs=3, interrupt_at=2)
    checkpoint = job.checkpoints / "torch.pt"
    checkpoint.write_bytes(checkpoint.read_bytes()[:100])
    with pytest.raises(UsageError, match=r"torch\.pt: it is damaged.*Delete it"):
        train(new_job(), epochs=3)


@pytest.mark.parametrize(
    ("options", "split"), [({"learning_rate": 1e30}, "training"), ({"truth": np.nan}, "validation")]
)
def test_divergence_is_an_error_with_a_remedy(new_job, options, split):
    with pytest.raises(DivergenceError, match=f"{split} loss .* epoch 1.*learning_rate"):
        train(new_job(), epochs=2, **options)


@pytest.mark.parametrize(("clip_norm", "size"), [(None, 0.1), (1e-12, 0.0)])
def test_one_step_of_adam_moves_by_the_rate_unless_clipped_below_epsilon(new_job, clip_norm, size):
    network = train(new_job(), epochs=1, steps_per_epoch=1, learning_rate=0.1, clip_norm=clip_norm)
    assert np.abs(weights(network)) == pytest.approx(size, abs=1e-4)


@pytest.mark.parametrize(
    ("values", "step", "factor"),
    [
        ({"schedule": "cosine"}, 10, (1 + math.sqrt(0.5)) / 2),
        ({"schedule": "exponential", "decay": 0.5}, 29, 0.25),
        ({"warmup_steps": 3}, 0, 0.25),
        ({"warmup_steps": 3}, 39, 1.0),
    ],
)
def test_schedules(values, step, factor):
    settings = Training(epochs=4, batch_size=1, learning_rate=2.0, **values)
    assert settings.rate(step, epoch_steps=10) == pytest.approx(2 * factor)


@pytest.mark.parametrize("inputs", [(X, X[:, :2]), {"input2": X[:, :2], "input1": X}])
def test_several_inputs_become_arguments(inputs):
    assert forward(nn.Bilinear(3, 2, 5), inputs).shape == (64, 5)
