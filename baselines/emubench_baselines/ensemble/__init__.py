"""Baselines that give ensembles of monthly maps.

Each adds weather to a forced response like that of `pattern-scaling`. The folder `packaged` is
copied into the packages; the rest trains them.
"""

from emubench_baselines.baseline import Baseline

_READER = "climate-monthly"

BASELINES: tuple[Baseline, ...] = (
    Baseline(
        "pattern-white-noise",
        _READER,
        "python",
        "Pattern scaling, plus independent noise with each cell's and month's variance.",
        f"{__name__}.statistical:train_white_noise",
        presets=False,
    ),
    Baseline(
        "pattern-resampled",
        _READER,
        "python",
        "Pattern scaling, plus years of the training runs' residuals.",
        f"{__name__}.statistical:train_resampled",
        presets=False,
    ),
    Baseline(
        "weather-generator",
        _READER,
        "python",
        "A forced response, plus persistent spatial patterns of weather, in the manner of MESMER.",
        f"{__name__}.statistical:train_generator",
    ),
    Baseline(
        "crps-network",
        _READER,
        "torch",
        "A forced response, plus random fields that a small network shapes, trained on the CRPS.",
        f"{__name__}.network_training:train",
    ),
)
