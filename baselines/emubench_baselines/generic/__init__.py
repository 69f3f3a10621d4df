"""Baselines that know nothing of a task but its shapes, so they fit any organiser's data."""

from emubench_baselines.baseline import Baseline

_TRAINERS = "emubench_baselines.generic.training"

BASELINES = (
    Baseline(
        "mean",
        "dataset",
        "python",
        "Each cell's mean over the training split, whatever the inputs.",
        f"{_TRAINERS}:train_mean",
        presets=False,
    ),
    Baseline(
        "ridge",
        "dataset",
        "python",
        "Ridge regression from the standardised inputs.",
        f"{_TRAINERS}:train_ridge",
    ),
    Baseline(
        "mlp",
        "dataset",
        "python",
        "A small dense network on the standardised inputs.",
        f"{_TRAINERS}:train_mlp",
    ),
)
