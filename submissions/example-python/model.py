"""Van de Hulst's anomalous diffraction: each ray is absorbed along its chord through a sphere."""

import numpy as np


class AnomalousDiffraction:
    parameters = 0

    def predict(self, inputs):
        size = 2 * np.pi * inputs["mode_radius"].astype(np.float64) / inputs["wavelength"]
        depth = 4 * size * inputs["k"]
        # The closed form cancels to noise for a thin sphere, where its first term is enough.
        w = np.maximum(depth, 1e-3)
        thick = 1 + 2 * np.exp(-w) / w + 2 * np.expm1(-w) / w**2
        return {"q_abs": np.where(depth < 1e-3, 2 * depth / 3, thick)}


def load(package_dir):
    return AnomalousDiffraction()
