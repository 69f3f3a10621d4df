"""The neural networks of Geiss et al. for aerosol optics, in Keras."""

from emubench_baselines.baseline import Baseline

_TRAINER = "emubench_baselines.aerosol_ann.training:train"

BASELINES = (
    Baseline(
        "serial-ann",
        "aerosol-optics",
        "keras",
        "Dense tanh layers in sequence, after Geiss et al.",
        _TRAINER,
    ),
    Baseline(
        "random-ann",
        "aerosol-optics",
        "keras",
        "Randomly wired dense tanh layers, after Geiss et al.",
        _TRAINER,
    ),
)
