"""Every form of a prediction file scores as the clean one does, or fails with its cause."""

import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import emubench
import synthetic_climart
from emubench.scoring.predictions.file import open_predictions
from emubench.scoring.predictions.runner import FileRunner
from scoring_cases import write_model
from synthetic_maps import write_monthly

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    card = write_monthly(tmp_path_factory.mktemp("monthly"))
    return emubench.load_task(card, data=card.parent)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return write_model(tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="module")
def expected(task, model):
    metrics = emubench.score(model, task=task).metrics
    return {key.removeprefix("test/"): value for key, value in metrics.items()}


@pytest.fixture(scope="module")
def clean(task, model, tmp_path_factory):
    file = emubench.predict(model, task=task, out=tmp_path_factory.mktemp("clean") / "p.nc")
    return xr.load_dataset(file).drop_vars("experiment").drop_encoding().drop_attrs(deep=False)


@pytest.fixture(scope="module")
def table(task, model, tmp_path_factory):
    file = emubench.predict(model, task=task, out=tmp_path_factory.mktemp("table") / "p.csv")
    return pd.read_csv(file, dtype=str)


def scores_of(path, task):
    """The pipeline without the store, which would slow the property tests."""
    split = task.split("test")
    metric = split.metric()
    with open_predictions(path, emubench.Limits()) as file, FileRunner(file, task, [split]) as run:
        return metric.scores(run.sums(split, metric, lambda amount: None))


@pytest.mark.parametrize("ending", ["nc", "zarr", "h5", "npz", "csv", "csv.gz"])
def test_written_predictions_score_as_the_model_does(task, model, expected, tmp_path, ending):
    file = emubench.predict(model, task=task, out=tmp_path / f"my file.{ending}")
    result = emubench.score(file, task=task)
    assert result.metrics == {f"test/{key}": value for key, value in expected.items()}
    assert result.submission.predictions_only and result.submission.name == "my file"
    assert result.timing is None and result.ranks and not result.warnings


def restamp(calendar, day):
    def change(data):
        first = xr.date_range("2019-01-01", periods=72, freq="MS", calendar=calendar)
        return data.assign_coords(time=first + pd.Timedelta(days=day))

    return change


def in_unit(name, unit, scale=1.0, offset=0.0):
    def change(data):
        return data.assign(
            {name: (data[name].astype(float) * scale + offset).assign_attrs(units=unit)}
        )

    return change


def with_earlier_steps(data):
    earlier = data.isel(time=slice(12)) * 0.5
    times = [t.replace(year=2018) for t in earlier.indexes["time"]]
    return xr.concat([data, earlier.assign_coords(time=times)], "time", combine_attrs="override")


def named(**names):
    return lambda data: data.rename(names)


# One choice from each row, in this order.
FORMS = [
    [restamp("360_day", 0), restamp("standard", 0), restamp("standard", 14)],
    [with_earlier_steps],
    [lambda d: d.isel(time=np.random.default_rng(0).permutation(d.sizes["time"]))],
    [
        in_unit("pr", "kg m-2 s-1", 1 / 86400),
        in_unit("pr", "kg/m2/s", 1 / 86400),
        in_unit("pr", "mm d-1"),
    ],
    [in_unit("tas", "degC", offset=-273.15)],
    [lambda d: d.isel(lat=slice(None, None, -1))],
    [lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180).sortby("lon")],
    [
        lambda d: d.assign_coords(lat=d.lat.astype("f4")),
        lambda d: d.assign_coords(lat=d.lat + 0.004),
    ],
    [lambda d: d.transpose("lon", "time", "lat"), lambda d: d.transpose("lat", "lon", "time")],
    [lambda d: d.assign_coords(height=2.0), lambda d: d.expand_dims(member=[1], axis=1)],
    [named(lat="Latitude", lon="LONGITUDE"), named(lat="y", lon="x")],
    [named(tas="TAS", pr="Pr")],
]


def bare(data):
    arrays = {name: variable.values for name, variable in data.variables.items()}
    months = [f"{t.year}-{t.month:02d}" for t in data.indexes["time"]]
    return arrays | {"time": np.array(months, "S")}


def write_hdf5(data, path):
    with h5py.File(path, "w") as file:
        for name, values in bare(data).items():
            big_endian = values.astype(values.dtype.newbyteorder(">"))
            file[name] = big_endian
            if name in data.data_vars:
                file[name].attrs["units"] = data[name].units


def write_npz(data, path):
    np.savez(path, **bare(data), **{f"{name}_units": v.units for name, v in data.items()})


def write_packed(data, path):
    encoding = {
        name: {"dtype": "i4", "scale_factor": float(abs(v).max()) / 2**30, "_FillValue": -(2**31)}
        for name, v in data.items()
    }
    data.to_netcdf(path, encoding=encoding)


CONTAINERS = {
    "4.nc": lambda data, path: data.to_netcdf(path),
    "3.nc": lambda data, path: data.to_netcdf(path, format="NETCDF3_64BIT"),
    "packed.nc": write_packed,
    "2.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "3.zarr": lambda data, path: data.to_zarr(path, zarr_format=3),
    "plain.h5": write_hdf5,
    "plain.npz": write_npz,
}


def assert_same(task, expected, data, path):
    CONTAINERS[path.name](data, path)
    assert scores_of(path, task) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("form", [form for row in FORMS for form in row])
def test_each_form_alone(task, clean, expected, tmp_path, form):
    assert_same(task, expected, form(clean), tmp_path / "4.nc")


@pytest.mark.parametrize("container", CONTAINERS)
def test_each_container_alone(task, clean, expected, tmp_path, container):
    assert_same(task, expected, clean, tmp_path / container)


@given(
    forms=st.tuples(*(st.sampled_from([None, *row]) for row in FORMS)),
    container=st.sampled_from(list(CONTAINERS)),
)
def test_forms_in_combination(task, clean, expected, tmp_path_factory, forms, container):
    data = clean
    for form in filter(None, forms):
        data = form(data)
    assert_same(task, expected, data, tmp_path_factory.mktemp("forms") / container)


def test_axes_of_one_length_in_a_bare_file(tmp_path):
    card = write_monthly(tmp_path / "data", grid=(6, 72))
    task, model = emubench.load_task(card, data=card.parent), write_model(tmp_path / "model")
    file = emubench.predict(model, task=task, out=tmp_path / "p.nc")
    data = xr.load_dataset(file).drop_vars("experiment").roll(lon=5, time=3, roll_coords=True)
    for name in ("plain.npz", "plain.h5"):
        assert_same(task, scores_of(file, task), data, tmp_path / name)


def test_a_whole_store_of_scenarios(task, clean, expected, tmp_path):
    data = xr.concat([clean * 0.9, clean], pd.Index(["ssp126", "ssp370"], name="ssp"))
    assert_same(task, expected, data, tmp_path / "4.nc")


def test_arrays_without_coordinates_are_taken_in_order_with_a_warning(
    task, clean, expected, tmp_path
):
    np.savez(tmp_path / "p.npz", tas=clean.tas.values, pr=clean.pr.values)
    result = emubench.score(tmp_path / "p.npz", task=task)
    assert result.score == expected["score"]
    assert ["do not tell the order along 'time', 'lat', 'lon'" in w for w in result.warnings] == [
        True
    ]


def spoilt(value):
    return lambda data: data.assign(tas=data.tas.where(data.time != data.time[5], value))


def unstated(name, scale=1.0, offset=0.0):
    return lambda data: data.assign({name: (data[name] * scale + offset).drop_attrs(deep=False)})


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (spoilt(np.nan), "'tas'.* 96 NaN values.* sample 5, lat index 0"),
        (spoilt(np.inf), "96 infinite"),
        (spoilt(1e20), r"96 fill values \(1e\+20\)"),
        (lambda d: spoilt(-9999)(in_unit("tas", "degC", offset=-273.15)(d)), "96 fill values"),
        (lambda d: d.drop_vars("pr"), "lacks the variable 'pr'"),
        (lambda d: d.drop_isel(time=13), "time 2020-02, .*lacks 1 of the 72 labels of 'time'"),
        (lambda d: d.isel(time=[0, *range(72)]), "2 entries for .* time 2019-01"),
        (lambda d: d.assign_coords(time=d.indexes["time"].shift(3650, "D")), "it has 2029-01"),
        (lambda d: d.assign_coords(time=np.arange(72)), "no months"),
        (lambda d: d.isel(lat=slice(1, None)), "another grid"),
        (lambda d: d.assign_coords(lon=d.lon + 1), "another grid"),
        (lambda d: d.mean("time"), r"shape \(8, 12\) and no labels for time"),
        (
            lambda d: d.mean("time").expand_dims("time"),
            r"shape \(1, 8, 12\) and no labels for time",
        ),
        (lambda d: d.mean("lon"), "no labels for lon"),
        (lambda d: d.expand_dims(member=2), "extra dimension 'member'"),
        (
            lambda d: d.assign_coords(ssp=("time", ["ssp245"] * 72)),
            "for experiment ssp245, but the task has ssp370",
        ),
        (lambda d: d.assign_attrs(emubench_split="validation"), "--split validation"),
        (unstated("tas", offset=-273.15), "states no unit.*Add 273.15"),
        (unstated("pr", scale=1 / 86400), "states no unit.*Multiply by 86400"),
        (in_unit("pr", "furlongs"), "cannot be converted"),
    ],
)
def test_a_faulty_file_gets_its_cause(task, clean, tmp_path, fault, message):
    fault(clean).to_netcdf(tmp_path / "p.nc")
    with pytest.raises(emubench.SubmissionError, match=message) as raised:
        scores_of(tmp_path / "p.nc", task)
    assert raised.value.code == ("units" if message.startswith("states no unit") else "predictions")


@pytest.mark.parametrize("container", ["4.nc", "3.nc", "plain.h5", "plain.npz"])
def test_truncated_files_and_web_pages(task, clean, tmp_path, container):
    path = tmp_path / container
    CONTAINERS[container](clean, path)
    path.write_bytes(path.read_bytes()[:-3000])
    assert "truncated" in emubench.score(path, task=task).error
    path.write_text("<!DOCTYPE html><html>404</html>")
    assert "HTML page" in emubench.score(path, task=task).error


def test_a_file_cannot_borrow_values_or_carry_pickles(task, clean, tmp_path):
    write_hdf5(clean, tmp_path / "other.h5")
    with h5py.File(tmp_path / "link.h5", "w") as file:
        file["tas"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "tas")
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        layout = h5py.VirtualLayout(clean.tas.shape, "f4")
        layout[:] = h5py.VirtualSource(str(tmp_path / "other.h5"), "tas", clean.tas.shape)
        file.create_virtual_dataset("tas", layout)
    clean.to_zarr(tmp_path / "link.zarr", zarr_format=2)
    (tmp_path / "link.zarr" / "more").symlink_to(tmp_path / "other.h5")
    clean.to_zarr(tmp_path / "pickle.zarr", zarr_format=2)
    metadata = tmp_path / "pickle.zarr" / "tas" / ".zarray"
    metadata.write_text(metadata.read_text().replace('"blosc"', '"pickle"'))
    np.savez(tmp_path / "pickle.npz", tas=np.array([{}]))
    for name, message in {
        "link.h5": "refers to another file",
        "virtual.h5": "refers to another file",
        "link.zarr": "leads out",
        "pickle.zarr": "pickle codec",
        "pickle.npz": "never loaded",
    }.items():
        assert message in emubench.score(tmp_path / name, task=task).error


def test_columns_round_trip_with_their_ood_splits(tmp_path):
    synthetic_climart.write(tmp_path / "data")
    task = emubench.load_task("climart-pristine-sw", data=tmp_path / "data")
    body = 'return {"rsdc": inputs["levels"][:, :, 1], "rsuc": inputs["levels"][:, :, 0]}'
    model = write_model(tmp_path / "model", body, task=task.id)
    file = emubench.predict(model, task=task, out=tmp_path / "p.nc")
    result = emubench.score(model, task=task)
    assert result.splits == ["test", "ood-pinatubo"]
    assert emubench.score(file, data=task.data).metrics == result.metrics

    top = xr.load_dataset(file)
    shuffled = top.assign_coords(sample=top.sample).isel(sample=slice(None, None, -1)).transpose()
    shuffled.to_netcdf(tmp_path / "shuffled.nc")
    assert scores_of(tmp_path / "shuffled.nc", task)["rmse"] == result.score
    numbered = top.assign_coords(k=("level", np.arange(top.sizes["level"]), {"axis": "Z"}))
    numbered.isel(level=slice(None, None, -1)).to_netcdf(tmp_path / "upwards.nc")
    assert scores_of(tmp_path / "upwards.nc", task)["rmse"] == result.score
    top.isel({top.rsdc.dims[1]: [0]}).to_netcdf(tmp_path / "thin.nc")
    with pytest.raises(emubench.SubmissionError, match="is due"):
        scores_of(tmp_path / "thin.nc", task)


@given(
    shuffled=st.booleans(),
    separator=st.sampled_from(",;\t"),
    decimal_commas=st.booleans(),
    index=st.booleans(),
    title=st.sampled_from(["", "Vorhersagen für März, Lauf 2\n", "sep=;\n\n"]),
    blanks=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    zipped=st.booleans(),
)
def test_csv_forms_in_combination(
    task, table, expected, tmp_path_factory, shuffled, separator, decimal_commas, index, title,
    blanks, newline, encoding, zipped,
):  # fmt: skip
    rows = table.sample(frac=1, random_state=0) if shuffled else table
    if decimal_commas:
        rows = rows.assign(Prediction=rows.Prediction.str.replace(".", ","))
    text = title + rows.to_csv(sep=separator, index=index, lineterminator="\n")
    text = (text.replace("\n", "\n\n", 9) + "\n" if blanks else text).replace("\n", newline)
    path = tmp_path_factory.mktemp("csv") / ("p.csv.gz" if zipped else "p.csv")
    path.write_bytes(gzip.compress(text.encode(encoding), 1) if zipped else text.encode(encoding))
    assert scores_of(path, task) == expected


def with_line(number, text):
    return lambda lines: [*lines[: number - 1], text, *lines[number:]]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (
            lambda lines: lines[:-1],
            "'pr' lacks 1 scored value.* time 2024-12, lat 78.75, lon 345",
        ),
        (lambda lines: [*lines, lines[1]], "2 entries for .* 2019-01, lat -78.75, lon 15,"),
        (lambda lines: [line for line in lines if "_pr_" not in line], "lacks the variable 'pr'"),
        (lambda lines: lines[1:], "no header"),
        (lambda lines: lines[:1], "no rows"),
        (lambda lines: ["<html>Sign in</html>"], "HTML page"),
        (with_line(2, "t000_tas_-78.75_15.00,"), "1 NaN value"),
        (with_line(2, "t000_tas_-78.75_15.00,inf"), "1 infinite value"),
        (
            with_line(2, "t000_tas_-78.75_15.00,warm"),
            "line 2, column 'Prediction': 'warm' is not a number",
        ),
        (with_line(2, "t000_tas_-78.75_15.00,280,5"), "line 2: 3 cell.*decimal commas"),
        (with_line(2, "t000_tas_-78.75_15.00,280,5,1"), "line 2: 4 cell"),
        (with_line(2, 't000_tas_-78.75_15.00,"280,5"'), "not a number with the decimal mark '.'"),
        (with_line(3, "row three,280"), "line 3, column 'ID': 'row three' is not an id"),
        (with_line(2, "t000_tas_-78.00_15.00,280"), "another grid"),
        (with_line(2, "t072_tas_-78.75_15.00,280"), "steps 0 to 71 are scored"),
    ],
)
def test_a_faulty_csv_gets_its_cause(task, table, tmp_path, fault, message):
    (tmp_path / "p.csv").write_text("\n".join(fault(table.to_csv(index=False).splitlines())))
    with pytest.raises(emubench.SubmissionError, match=message):
        scores_of(tmp_path / "p.csv", task)


@pytest.mark.realdata
def test_the_competitions_csv_for_withheld_targets(real_data, tmp_path):
    model = write_model(tmp_path / "model", task="climate-monthly")
    file = emubench.predict(model, data=real_data / "cmip6-monthly.zarr", out=tmp_path / "p.csv")
    lines = file.read_text().splitlines()
    assert (lines[0], len(lines)) == ("ID,Prediction", 1 + 829_440)
    assert lines[1].startswith("t000_tas_-88.59_1.88,")
