"""One linear map that each adapter's tests save: y = a + 2b + 5, z = 3a + 4b + 6."""

import numpy as np

WEIGHT, BIAS = np.float32([[1, 2], [3, 4]]), np.float32([5, 6])


def inputs(size=3):
    return {"a": np.float32([1, 0, -2][:size]), "b": np.float32([0, 1, 0.5][:size])}


def assert_predicts(model):
    for size in (3, 1, 2):
        outputs = model.predict(inputs(size))
        assert all(isinstance(values, np.ndarray) for values in outputs.values())
        assert {name: values.shape for name, values in outputs.items()} == {
            "y": (size,),
            "z": (size,),
        }
        np.testing.assert_allclose(outputs["y"], [6, 7, 4][:size], atol=1e-5)
        np.testing.assert_allclose(outputs["z"], [9, 10, 2][:size], atol=1e-5)
