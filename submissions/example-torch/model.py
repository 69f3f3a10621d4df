"""A state dict needs its network, and here a function on each side of it."""

import numpy as np
from torch import nn


def build(package_dir):
    return nn.Sequential(
        nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 3)
    )


def preprocess(inputs):
    size = np.log(2 * np.pi * inputs["mode_radius"] / inputs["wavelength"])
    return np.stack([size / 3, 3 * inputs["n"] - 5, np.cbrt(inputs["k"]), inputs["mode"] % 2], 1)


def postprocess(outputs, inputs):
    q_abs, q_ext, g = outputs.clip(0).T
    return {"q_abs": q_abs, "q_ext": q_ext, "g": g}
