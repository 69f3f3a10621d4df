import tracemalloc

import numpy as np
import pytest
import xarray as xr

import emubench
from emubench.arrays import Batch
from emubench.errors import DataError, MissingDataError, UsageError, WithheldTargetsError
from synthetic_maps import MONTHLY_CARD, monthly_dataset

CLEAN = monthly_dataset()
CARD = MONTHLY_CARD.format(rows=8, columns=12)


def task_of(folder, dataset=CLEAN, card=CARD, **writing):
    (folder / "task.toml").write_text(card)
    dataset.to_netcdf(folder / "store.nc", **writing)
    return emubench.load_task(folder / "task.toml", data=folder / "store.nc")


def assert_reads_as_clean(task):
    split = task.split("test")
    expected = CLEAN.sel(ssp="ssp370", member_id=0).isel(time=slice(48, None))
    found = split.inputs(0, 72) | split.targets(0, 72)
    for name in CLEAN.data_vars:
        assert found[name].dtype == np.float32
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, err_msg=name)
    assert found["year"].tolist() == np.repeat(range(2019, 2025), 12).tolist()
    assert found["month"].tolist() == list(range(1, 13)) * 6


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    return task_of(tmp_path_factory.mktemp("monthly"))


def restamped(calendar):
    return CLEAN.assign_coords(
        time=xr.date_range("2015", periods=120, freq="MS", calendar=calendar)
    )


FORMS = {
    "clean": lambda: CLEAN,
    "360_day": lambda: restamped("360_day"),
    "gregorian": lambda: restamped("standard"),
    "shuffled": lambda: CLEAN.isel(
        time=np.random.default_rng(0).permutation(120), ssp=[2, 0, 3, 1], member_id=[2, 0, 1]
    ),
    "one member": lambda: CLEAN.isel(member_id=0),
    "turned": lambda: CLEAN.isel(y=slice(None, None, -1)).transpose(*list(CLEAN.dims)[::-1]),
    "two-dimensional coordinates": lambda: CLEAN.assign_coords(
        lat=CLEAN.x * 0 + CLEAN.y, lon=CLEAN.x + 0 * CLEAN.y
    ),
    "units": lambda: CLEAN.assign(
        tas=(CLEAN.tas.astype(float) - 273.15).assign_attrs(units="degC"),
        pr=(CLEAN.pr / 86400).assign_attrs(units="kg/m2/s"),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_store(tmp_path, form):
    assert_reads_as_clean(task_of(tmp_path, FORMS[form]()))


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_store_is_found_in_the_folder_given(tmp_path, fresh_home, version):
    data = CLEAN.assign_coords(ssp=CLEAN.ssp.astype(object))
    data.to_zarr(tmp_path / "any name.zarr", zarr_format=version, consolidated=False)
    (tmp_path / "task.toml").write_text(CARD)
    emubench.prepare_data(tmp_path / "task.toml", data=tmp_path)
    assert_reads_as_clean(emubench.load_task("tiny-monthly"))
    assert emubench.load_task("tiny-monthly").kind == "custom"


def test_netcdf_3(tmp_path):
    assert_reads_as_clean(task_of(tmp_path, format="NETCDF3_CLASSIC"))


def test_validation_is_cut_out_of_training(task):
    train, validation = task.dataset("train"), task.dataset("validation")
    assert task.split("train").segments == [120, 36, 60]
    assert set(validation.year.values) == {2018, 2019}
    assert not set(train.year[train.experiment == "ssp585"].values) & {2018, 2019}
    assert train.tas.dims == ("sample", "member", "lat", "lon")
    np.testing.assert_array_equal(validation.pr, CLEAN.pr.sel(ssp="ssp585")[36:60])


@pytest.mark.parametrize(
    ("history", "steps"),
    [(2, range(47, 51)), (51, [0, 0, *range(51)]), ("all", range(51))],
)
def test_history_reaches_before_the_split_and_then_repeats(task, history, steps):
    inputs = task.split("test").inputs(1, 3, history)
    np.testing.assert_array_equal(inputs["BC"], np.float32(CLEAN.BC.sel(ssp="ssp370")[list(steps)]))
    assert inputs["month"].tolist() == [step % 12 + 1 for step in steps]


def test_a_read_cannot_cross_a_gap(task):
    with pytest.raises(UsageError, match="not consecutive"):
        task.split("train").inputs(119, 121)


def test_the_example_looks_like_a_batch(task):
    batch = next(task.batches("test", batch_size=3))
    example = task.reader.example(3)
    assert [(k, v.shape, v.dtype) for k, v in example.items()] == [
        (k, v.shape, v.dtype) for k, v in batch.inputs.items()
    ]


@pytest.mark.parametrize("unit", ["K", "degC"])
def test_withheld_targets_leave_the_inputs_readable(tmp_path, unit):
    data = CLEAN.assign(tas=CLEAN.tas.assign_attrs(units=unit))
    split = task_of(tmp_path, data, CARD.replace("ssp370", "ssp245")).split("test")
    assert split.inputs(0, 2)["CO2"][0] == 1600
    for read in (lambda: split.targets(0, 2), split.to_xarray, split.references):
        with pytest.raises(WithheldTargetsError, match=r"ssp245.*withheld.*zero.*predict.*-open"):
            read()


def test_an_organiser_who_holds_one_true_member_can_score(tmp_path):
    data = CLEAN.copy(deep=True)
    for name in ("tas", "pr"):
        data[name][1, :, 0] = data[name][2, :, 0].values
    split = task_of(tmp_path, data, CARD.replace("ssp370", "ssp245")).split("test")
    np.testing.assert_array_equal(split.targets(0, 72)["tas"], data.tas[1, 48:, 0])
    assert split.references() == []


def blanked(value):
    return CLEAN.assign(pr=CLEAN.pr.where(CLEAN.time != CLEAN.time[60], value))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: CLEAN.isel(time=slice(-2)), "lacks 2024-11 to 2024-12"),
        (lambda: CLEAN.drop_isel(time=60), "lacks 2020-01"),
        (lambda: CLEAN.isel(time=[*range(120), 60]), "several steps in 2020-01"),
        (lambda: CLEAN.drop_vars("pr"), "lacks the variable 'pr'"),
        (lambda: CLEAN.drop_sel(ssp="ssp370"), "Unknown experiment 'ssp370'"),
        (lambda: CLEAN.isel(latitude=slice(4)), "'SO2' of ssp370 is on another grid"),
        (lambda: CLEAN.isel(x=slice(6), longitude=slice(6)), "8 x 6, but the card"),
        (lambda: CLEAN.assign(tas=CLEAN.tas.expand_dims(level=2)), r"dimension 'level' \(2\)"),
        (lambda: CLEAN.assign(tas=(CLEAN.tas - 273.15).drop_attrs()), "look like degC"),
        (lambda: CLEAN.assign(pr=(CLEAN.pr / 86400).drop_attrs()), "86400 times smaller"),
        (lambda: CLEAN.assign(CO2=CLEAN.CO2.assign_attrs(units="ppm")), "unit 'ppm'"),
        (lambda: blanked(0), "all zero in 2020-01"),
        (lambda: blanked(1e20), r"96 fill value\(s\) \(1e\+20\), in 2020-01"),
    ],
)
def test_faulty_data_is_named(tmp_path, data, message):
    with pytest.raises(DataError, match=f"store.nc.*{message}"):
        task_of(tmp_path, data()).split("test").targets(0, 72)


def test_prepare_says_where_to_get_the_store(tmp_path, fresh_home):
    with pytest.raises(MissingDataError, match=r"Kaggle.*--data"):
        emubench.prepare_data("climate-monthly-open")


def test_card_weights_change_the_score(tmp_path):
    card = CARD + '[weights]\ntas = 3\n"pr/time_std_mae" = 0\n'
    found = task_of(tmp_path, card=card).split("test").references()[0].metrics
    tas = 0.1 * found["tas/rmse"] + found["tas/time_mean_rmse"] + found["tas/time_std_mae"]
    pr = 0.1 * found["pr/rmse"] + found["pr/time_mean_rmse"]
    assert found["score"] == pytest.approx(0.75 * tas + 0.25 * pr)


def test_reading_holds_a_batch_and_not_the_split(tmp_path):
    task = task_of(tmp_path, monthly_dataset(grid=(24, 36)), CARD.replace("8, 12", "24, 36"))
    split = task.split("train")
    tracemalloc.start()
    for start, stop in split.spans(4):
        split.inputs(start, stop), split.targets(start, stop)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    one_variable = split.size * 24 * 36 * 4
    assert peak < one_variable / 2


@pytest.mark.realdata
def test_check_values(real_data):
    task = emubench.load_task("climate-monthly-open", data=real_data / "cmip6-monthly.zarr")
    split = task.split("test")
    other = split.to_xarray().isel(member=1)
    metric = split.metric()
    sums = metric.empty()
    for start, stop in split.spans(50):
        predictions = {name: other[name].values[start:stop] for name in ("tas", "pr")}
        metric.add(sums, Batch(start, stop, {}, split.targets(start, stop)), predictions)
    assert metric.scores(sums) == pytest.approx(
        {
            "score": 0.595197,
            "tas/rmse": 1.514507,
            "tas/time_mean_rmse": 0.248536,
            "tas/time_std_mae": 0.111790,
            "pr/rmse": 2.785529,
            "pr/time_mean_rmse": 0.238439,
            "pr/time_std_mae": 0.215502,
        },
        abs=1e-5,
    )
    references = [reference.metrics["score"] for reference in split.references()]
    assert references == pytest.approx([0.595197, 0.661459], abs=1e-5)
    assert task.kind == "published"


@pytest.mark.realdata
def test_the_competition_withholds_only_its_test_split(real_data):
    task = emubench.load_task("climate-monthly", data=real_data / "cmip6-monthly.zarr")
    assert task.split("train").segments == [1021, 901, 1021]
    assert task.split("validation").targets(0, 1)["tas"].min() > 200
    with pytest.raises(WithheldTargetsError, match="ssp245"):
        task.split("test").targets(0, 1)
