import numpy as np


class Model:
    seen = []

    def predict(self, inputs):
        maps = np.ones_like(inputs["SO2"]) * inputs["CO2"][:, None, None] / 1024
        return {"tas": maps, "pr": maps / 8}


def load(package):
    print("loading the small model")
    return Model()
