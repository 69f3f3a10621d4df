import numpy as np
import pytest
import xarray as xr
from sklearn.metrics import mean_absolute_error, r2_score, root_mean_squared_error

import emubench
from emubench.errors import DataError, UsageError
from own_data import (
    column_task,
    columns,
    land_maps,
    map_task,
    own_task,
    scored,
    scores,
    table,
    table_task,
    write_card,
)

# The latitudes -70, -20, 0, 10 and 60 have their edges halfway between them.
BANDS = np.diff(np.sin(np.radians([-90, -45, -10, 5, 35, 85])))


def warming(batch):
    return {"tas": 280 + 1.4 * batch.inputs["gmt"][:, None, None] * np.ones((5, 4))}


def heating(batch):
    return {"heating": 1e-6 * (batch.inputs["state"] - 249)}


def by_sklearn(truth, prediction, weights, name):
    truth, prediction, weights = (
        a.values.ravel() for a in xr.broadcast(truth, prediction, weights)
    )
    known = ~np.isnan(truth)
    pair, weights = (truth[known].astype(float), prediction[known].astype(float)), weights[known]
    r2 = r2_score(*pair, sample_weight=weights)
    return {
        "score": np.sqrt(1 - r2),
        f"{name}/rmse": root_mean_squared_error(*pair, sample_weight=weights),
        f"{name}/mae": mean_absolute_error(*pair, sample_weight=weights),
        f"{name}/bias": np.average(pair[1] - pair[0], weights=weights),
        f"{name}/r2": r2,
    }


@pytest.mark.parametrize("batch_size", [1, 7, 100])
def test_land_maps_have_true_areas_and_leave_out_what_is_missing(tmp_path, batch_size):
    data = land_maps()
    data["tas"][50, 3] = np.nan
    metric, sums = scored(map_task(tmp_path, {"a.nc": data}), warming, batch_size=batch_size)
    test = data.isel(time=slice(48, None))
    prediction = (280 + 1.4 * test.gmt.astype("f4").astype(float)).astype("f4")
    expected = by_sklearn(test.tas, prediction, xr.DataArray(BANDS, dims="lat"), "tas")
    assert metric.scores(sums) == pytest.approx(expected, rel=1e-5)
    assert metric.unscored(sums) == pytest.approx({"tas": (24 * 2 + 4) / (24 * 20)})


def test_cells_as_samples_weigh_as_they_do_in_a_map(tmp_path):
    points = map_task(tmp_path / "points", samples=["time", "lat", "lon"])
    pointwise = scores(points, lambda batch: {"tas": 280 + 1.4 * batch.inputs["gmt"]})
    assert pointwise == pytest.approx(scores(map_task(tmp_path), warming), rel=1e-4)


def test_an_area_variable_may_lie_in_a_file_of_its_own_and_another_order(tmp_path):
    data = land_maps()
    area = (xr.DataArray(BANDS, dims="lat") * data.tas[0].notnull()).where(lambda a: a > 0)
    fixed = area.drop_vars("time").T.sortby("lat", ascending=False).to_dataset(name="areacella")
    task = map_task(tmp_path / "own", {"a.nc": data, "fx.nc": fixed}, area="areacella")
    assert scores(task, warming) == pytest.approx(scores(map_task(tmp_path), warming), rel=1e-9)


def test_columns_are_weighted_by_their_areas_and_get_profiles(tmp_path):
    metric, sums = scored(column_task(tmp_path, blocks="ncol"), heating, batch_size=4)
    test = columns().sel(time=[2004, 2005])
    prediction = 1e-6 * (test.state - 249)
    expected = by_sklearn(test.heating, prediction, test.area, "heating")
    assert metric.scores(sums) == pytest.approx(expected, rel=1e-5)
    assert (metric.blocks, metric.serial) == (7, False)
    details = metric.details(sums)
    by_level = ((prediction - test.heating) ** 2).weighted(test.area).mean(["time", "ncol"])
    np.testing.assert_allclose(details["heating/level_rmse"], np.sqrt(by_level), rtol=1e-5)
    assert details["heating/levels"].tolist() == [100, 300, 500, 700, 900]


def test_a_mean_over_time_is_taken_for_each_column(tmp_path):
    found = scores(column_task(tmp_path, scores=["time_mean_rmse"]), heating)
    test = columns().sel(time=[2004, 2005])
    error = (1e-6 * (test.state - 249) - test.heating).mean("time")
    expected = np.sqrt((error**2).weighted(test.area).mean())
    assert found["heating/time_mean_rmse"] == pytest.approx(float(expected), rel=1e-5)


def test_maps_are_drawn_from_south_to_north_whatever_their_order(tmp_path):
    data = land_maps().transpose("lon", "time", "lat").sortby("lat", ascending=False)
    task = map_task(tmp_path, {"a.nc": data})
    assert task.targets[0].dims == ("lon", "lat")
    metric, sums = scored(task, lambda batch: {"tas": batch.targets["tas"] + 1})
    details, test = metric.details(sums), land_maps().tas[48:]
    np.testing.assert_allclose(details["tas/truth"], test.mean("time"), rtol=1e-6)
    yearly = test.weighted(xr.DataArray(BANDS, dims="lat")).mean(["lat", "lon"])
    expected = yearly.groupby("time.year").mean() + 1
    np.testing.assert_allclose(details["tas/prediction_series"], expected, rtol=1e-6)
    assert details["years"].tolist() == [2004, 2005]


def test_an_ocean_variable_has_a_profile_of_area_means(tmp_path):
    data = land_maps()
    depth = xr.DataArray([5.0, 500.0], dims="depth", attrs={"units": "m"})
    task = map_task(tmp_path, {"a.nc": data.assign(tas=data.tas - depth / 50, depth=depth)})
    error = np.arange(5)[:, None, None] * np.array([1, -2])
    metric, sums = scored(task, lambda batch: {"tas": batch.targets["tas"] + error})
    details, mean = metric.details(sums), np.average(range(5), weights=BANDS * [4, 2, 4, 4, 4])
    np.testing.assert_allclose(details["tas/level_mbe"], [mean, -2 * mean], rtol=1e-5)
    assert details["tas/level_down"] and details["tas/level_label"] == "depth (m)"


def test_a_table_is_drawn_as_prediction_against_truth(tmp_path):
    metric, sums = scored(table_task(tmp_path), lambda batch: {"flow": batch.inputs["rain"] / 3})
    details, test = metric.details(sums), table()[50:]
    edges = details["flow/joint_edges"]
    expected = np.histogram2d(test.flow, (test.rain / 3).clip(None, edges[-1]), [edges, edges])[0]
    assert details["flow/joint_counts"].tolist() == expected.tolist()


def test_targets_count_under_their_weights(tmp_path):
    data = land_maps().assign(mean=lambda d: d.tas.mean(["lat", "lon"]))
    top = {"weights": {"mean": 3}}
    options = {"inputs": ["gmt"], "samples": ["time"], "area": "latitude"}
    task = own_task(tmp_path, {"a.nc": data}, ["tas", "mean"], top=top, **options)
    found = scores(task, lambda batch: warming(batch) | {"mean": 280 + batch.inputs["gmt"]})
    expected = np.sqrt(1 - found["tas/r2"]) / 4 + 3 * np.sqrt(1 - found["mean/r2"]) / 4
    assert found["score"] == pytest.approx(expected)


def test_an_ensemble_ranks_by_its_crps_over_the_spread_of_the_truth(tmp_path):
    from scoringrules import crps_ensemble

    task, test = table_task(tmp_path, top={"ensemble_size": 3}), table()[50:]
    shifts = np.array([-330, -300, -280])
    found = scores(task, lambda batch: {"flow": batch.inputs["rain"][:, None] / 2 + shifts})
    crps = crps_ensemble(test.flow.values, test.rain.values[:, None] / 2 + shifts, estimator="nrg")
    assert found[task.card.primary] == pytest.approx(crps.mean() / test.flow.std(ddof=0), rel=1e-5)


def test_a_constant_target_needs_another_primary_score(tmp_path):
    files, predict = (
        {"a.csv": table().assign(flow=2.0)},
        lambda batch: {"flow": batch.targets["flow"] + 1},
    )
    with pytest.raises(DataError, match="constant over the split"):
        scores(table_task(tmp_path, files), predict)
    task = table_task(tmp_path, files, scores=["mae"], top={"primary": "flow/mae"})
    assert scores(task, predict) == {"flow/mae": 1}


def test_a_score_that_the_dimensions_do_not_allow_is_refused_on_preparing(tmp_path, fresh_home):
    with pytest.raises(UsageError, match="not steps in time"):
        emubench.prepare_data(table_task(tmp_path, scores=["time_mean_rmse"]))


@pytest.mark.realdata
def test_the_check_values_on_a_year_of_climsim(real_data):
    folder = real_data / "climsim-year"

    def predict(batch):
        inputs = batch.inputs
        return {"ptend_t": 0 * inputs["state_t"], "cam_out_NETSW": inputs["pbuf_SOLIN"] / 2}

    expected = {"score": 0.717600}
    for name, values in {
        "ptend_t": (5.314003e-5, 3.204201e-5, 1.700349e-6, -0.00102489),
        "cam_out_NETSW": (109.8822, 59.38381, 14.81044, 0.8110466),
    }.items():
        keys = (f"{name}/{key}" for key in ("rmse", "mae", "bias", "r2"))
        expected |= dict(zip(keys, values, strict=True))
    found = scores(emubench.load_task(folder / "task.toml", data=folder), predict)
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.realdata
@pytest.mark.parametrize("samples", [["time"], ["ssp", "time", "member_id"]])
def test_a_card_gives_the_six_errors_of_the_monthly_task(real_data, tmp_path, samples):
    store = real_data / "cmip6-monthly.zarr"
    months = {"from": "2090-02", "to": "2100-01"}
    card = write_card(
        tmp_path,
        ["tas", "pr"],
        where={"test": {"ssp": "ssp370", "member_id": 0, "time": months}},
        inputs=["CO2", "SO2", "rsdt"],
        samples=samples,
        area="latitude",
        scores=["rmse", "time_mean_rmse", "time_std_mae"],
    )

    def predict(batch):
        return {"tas": 250 + batch.inputs["rsdt"] / 10, "pr": batch.inputs["rsdt"] / 100}

    built_in = scores(emubench.load_task("climate-monthly-open", data=store), predict)
    own = scores(emubench.load_task(card, data=store), predict)
    del built_in["score"]
    assert len(built_in) == 6
    assert {key: own[key] for key in built_in} == pytest.approx(built_in, rel=1e-6)
