import numpy as np
import xarray as xr
from sklearn.decomposition import PCA

from emubench_baselines.climatebench import coding, data


def fitted(task, features, **options):
    split = task.split("train")
    inputs, targets = data.read_inputs(split), data.read_targets(split)
    return inputs, targets, data.fit_constants(inputs, targets, features, **options)


def test_the_twelve_features_of_held_out_years_use_training_eofs(annual):
    inputs, _, constants = fitted(annual, "eofs")
    held_out = data.read_inputs(annual.split("validation"))
    features = coding.encode(held_out, constants)
    assert features.shape[1] == 12
    co2 = (held_out["CO2"] - inputs["CO2"].mean()) / inputs["CO2"].std()
    np.testing.assert_allclose(features[:, 0], co2, atol=1e-5)
    for name, columns in (("SO2", features[:, 2:7]), ("BC", features[:, 7:])):
        training = 1e11 * inputs[name].reshape(-1, 63).astype("f8")
        eofs = PCA(5, svd_solver="full").fit(training)
        scores = eofs.transform(1e11 * held_out[name].reshape(-1, 63).astype("f8"))
        expected = scores / eofs.transform(training).std(axis=0)
        np.testing.assert_allclose(np.abs(columns), np.abs(expected), atol=1e-4)


def test_forcings_with_few_patterns_or_none_give_zeros_and_not_noise():
    rng = np.random.default_rng(0)
    one_pattern = np.float32(1e-11 * rng.random((30, 1, 1)) * rng.random((4, 5)))
    inputs = {"CO2": np.arange(30.0), "CH4": np.full(30, 0.3, "f4"), "SO2": one_pattern}
    inputs["BC"] = np.broadcast_to(one_pattern[0], one_pattern.shape)
    features = coding.encode(inputs, data.fit_constants(inputs, {}, "eofs"))
    np.testing.assert_allclose(features.std(axis=0), [1, 0, 1] + [0] * 9, atol=1e-5)


def test_windows_reach_across_validation_years_and_into_history(annual):
    _, _, constants = fitted(annual, "images", window=10, coarsen=2)
    split = annual.split("train")
    windows = data.read_features(split, constants)
    with (
        xr.open_dataset(annual.data / "inputs_historical.nc") as past,
        xr.open_dataset(annual.data / "inputs_ssp585.nc") as future,
    ):
        expected = xr.concat([past, future], "time").sel(time=slice(2013, 2022)).load()
    place = split.coordinates
    (number,) = np.flatnonzero((place.experiment == "ssp585") & (place.year == 2022))
    (window,) = windows[np.array([number])]

    co2 = window[:, 0, 0, 0] * constants["CO2.scale"] + constants["CO2.mean"]
    np.testing.assert_allclose(co2, expected.CO2, rtol=1e-5)
    so2 = window[..., 2] * constants["SO2.scale"] + constants["SO2.mean"]
    blocks = expected.SO2.coarsen(latitude=2, longitude=2, boundary="pad").mean()
    np.testing.assert_allclose(so2, blocks, rtol=1e-3)
    scored = [coding.encode(b.inputs, constants) for b in annual.batches("train", history=9)]
    np.testing.assert_array_equal(np.concatenate(scored), windows[np.arange(split.size)])
