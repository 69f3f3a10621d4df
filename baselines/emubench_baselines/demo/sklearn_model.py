"""Training the demo's scikit-learn network."""

import joblib
from sklearn.neural_network import MLPRegressor

import emubench
from emubench_baselines.demo import samples
from emubench_baselines.job import Job

_EPOCHS = 12


def train(job: Job) -> None:
    """Fit the network, and export it."""
    x, y = samples.read(job, "train", 400_000)
    model = MLPRegressor(
        hidden_layer_sizes=(32, 32), activation="tanh", batch_size=256, random_state=job.seed
    )
    with emubench.progress(f"Training {job.name}", _EPOCHS) as advance:
        for _ in range(_EPOCHS):
            model.partial_fit(x, y)
            advance(1)
    with samples.package(job, {"weights": "model.joblib"}) as weights:
        joblib.dump(model, weights)
