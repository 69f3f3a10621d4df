"""Baselines for monthly climate maps.

`response.py`, `scaling.py`, `networks.py` and `line_net.py` are copied into the packages; the rest
trains them.
"""

from emubench_baselines.baseline import Baseline

_READER = "climate-monthly"

_REGRESSIONS = {
    "climatology": "The training mean of each cell and calendar month.",
    "pattern-scaling": "CO2 gives global warming, which scales a map for each calendar month.",
    "forced-response-mean": "CO2, CH4 and SO2 give global warming, and a ridge regression on it "
    "gives each cell and calendar month.",
    "forced-response": "forced-response-mean with its seasonal cycle inflated to stand in for "
    "weather noise, which time_std_mae rewards. Single months are less realistic for it.",
}
_NETWORKS = {
    "linear": "One linear map, shared by all cells.",
    "mlp": "One hidden layer, shared by all cells.",
    "cnn": "Residual blocks at full resolution.",
    "resnet": "ResNet-18, with its coarse output interpolated to the grid.",
    "dilated-cnn": "Convolutions whose dilation doubles from layer to layer.",
    "fno": "A Fourier neural operator.",
    "unet": "A U-Net with skip connections and transposed convolutions.",
    "unet-bilinear": "The U-Net with bilinear upsampling.",
    "unet-noskip": "The U-Net without skip connections.",
}

BASELINES: tuple[Baseline, ...] = (
    *(
        Baseline(name, _READER, "python", summary, f"{__name__}.regression:train", presets=False)
        for name, summary in _REGRESSIONS.items()
    ),
    *(
        Baseline(name, _READER, "torch", summary, f"{__name__}.torch_models:train")
        for name, summary in _NETWORKS.items()
    ),
    Baseline(
        "line-net",
        _READER,
        "torch",
        "A line in CO2 for each cell and calendar month, bent by a memory of CO2 and two small "
        "networks.",
        f"{__name__}.line_training:train",
    ),
    Baseline(
        "keras-cnn",
        _READER,
        "keras",
        "A small dilated CNN in Keras.",
        f"{__name__}.keras_cnn:train",
    ),
)
