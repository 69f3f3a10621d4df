"""The model's one output is the task's one target, so it needs no postprocess."""

import numpy as np


def preprocess(inputs):
    size = np.log(2 * np.pi * inputs["mode_radius"] / inputs["wavelength"])
    return np.stack([size / 3, 3 * inputs["n"] - 5, np.cbrt(inputs["k"]), inputs["mode"] % 2], 1)
