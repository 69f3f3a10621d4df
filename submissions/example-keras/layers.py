"""The network takes and returns the task's names, so it needs no function around it."""

import math

import keras
from keras import ops


class Features(keras.layers.Layer):
    def call(self, inputs):
        size = ops.log(2 * math.pi * inputs["mode_radius"] / inputs["wavelength"])
        columns = [size / 3, 3 * inputs["n"] - 5, inputs["k"] ** (1 / 3), inputs["mode"] % 2]
        return ops.stack(columns, axis=1)
