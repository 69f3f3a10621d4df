"""ClimateBench's baselines: three in scikit-learn, its CNN-LSTM, and six networks of Yik et al."""

from emubench_baselines.baseline import Baseline

_REGRESSIONS = "emubench_baselines.climatebench.regressions"
_NETWORKS = {
    "mlp": "CO2, CH4 and aerosol EOF scores into",
    "cnn": "A convolution over the forcing maps, pooled into",
    "cnn-lstm": "A convolution and an LSTM over a window of years, then",
}

BASELINES = (
    Baseline(
        "pattern-scaling",
        "climatebench",
        "sklearn",
        "A line from CO2 to global temperature, and one from there to each cell.",
        f"{_REGRESSIONS}:train_pattern_scaling",
        presets=False,
    ),
    Baseline(
        "random-forest",
        "climatebench",
        "sklearn",
        "A random forest on CO2, CH4 and aerosol EOF scores.",
        f"{_REGRESSIONS}:train_random_forest",
    ),
    Baseline(
        "gaussian-process",
        "climatebench",
        "sklearn",
        "A Gaussian process on CO2, CH4 and aerosol EOF scores, with a Matern kernel per forcing.",
        f"{_REGRESSIONS}:train_gaussian_process",
    ),
    Baseline(
        "climatebench-lstm",
        "climatebench",
        "keras",
        "The CNN-LSTM of the ClimateBench paper, which has no hidden dense layer.",
        "emubench_baselines.climatebench.networks:train",
    ),
    *(
        Baseline(
            prefix + name,
            "climatebench",
            "keras",
            f"{front} {layers}, after Yik et al.",
            "emubench_baselines.climatebench.networks:train",
        )
        for prefix, layers in (("", "dense layers"), ("randdense-", "randomly wired dense layers"))
        for name, front in _NETWORKS.items()
    ),
)
