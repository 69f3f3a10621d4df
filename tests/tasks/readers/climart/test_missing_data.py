"""What HDF5 makes up for missing data is never scored, and labels are never overruled."""

import json
import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import emubench
import synthetic_climart
from emubench.errors import DataError, WithheldTargetsError
from emubench.tasks.readers.climart import labels, metadata

SW, LW = "climart-pristine-sw", "climart-pristine-lw"
INPUTS, OUTPUTS = "inputs/2005.h5", "outputs_pristine/2005.h5"
COLUMNS = 70


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return synthetic_climart.write(tmp_path_factory.mktemp("year"), {2005: COLUMNS}, label=False)


@pytest.fixture
def root(clean, tmp_path):
    return shutil.copytree(clean, tmp_path / "data")


def read(root, task=SW):
    return emubench.load_task(task, data=root).split("validation").batch(0, COLUMNS)


def write_only(path, name, part, **options):
    with h5py.File(path) as file:
        arrays = {key: file[key][:] for key in file}
    with h5py.File(path, "w") as file:
        values = arrays.pop(name)
        file.update(arrays)
        file.create_dataset(name, values.shape, "f4", **options)[part] = values[part]


@pytest.mark.parametrize(
    ("task", "file", "name", "part", "options", "message"),
    [
        (SW, OUTPUTS, "rsuc", np.s_[:40], {"chunks": (10, 50)}, "column 40 .* never written"),
        (SW, OUTPUTS, "rsuc", np.s_[:, :25], {"chunks": (10, 25)}, "column 0 .* never written"),
        (SW, OUTPUTS, "rsuc", np.s_[:35], {"compression": "gzip"}, "never written"),
        (SW, OUTPUTS, "rsdc", np.s_[:40], {}, "zero in daylight"),
        (SW, OUTPUTS, "rsdc", np.s_[:, :49], {}, "zero in daylight"),
        (LW, OUTPUTS, "rldc", np.s_[:69], {}, r"zero in 1 column\(s\) from 69"),
        (LW, OUTPUTS, "rluc", np.s_[:40], {"fillvalue": -1}, r"fill value \(-1\) in column 40"),
        (LW, OUTPUTS, "rluc", np.s_[:40], {"fillvalue": np.nan}, "1,500 NaN"),
        (SW, INPUTS, "layers", np.s_[:40], {}, "column 40 of 'layers' is all zero"),
        (LW, INPUTS, "globals", np.s_[1:], {}, "column 0 of 'globals' is all zero"),
        (SW, INPUTS, "layers", np.s_[:40], {"chunks": (10, 49, 45)}, "column 40 .* never written"),
    ],
)
def test_a_part_that_was_never_written_is_refused(root, task, file, name, part, options, message):
    write_only(root / file, name, part, **options)
    with pytest.raises(DataError, match=f"{file}.*{message}") as caught:
        read(root, task)
    assert not isinstance(caught.value, WithheldTargetsError)


@pytest.mark.parametrize(
    ("value", "declared", "message"),
    [(-999, False, "-999"), (9999, False, "9999 W m-2"), (-99, True, r"fill value \(-99\)")],
)
def test_a_sentinel_is_refused(root, value, declared, message):
    with h5py.File(root / OUTPUTS, "r+") as file:
        file["rsdc"][12, 3] = value
        if declared:
            file["rsdc"].attrs["missing_value"] = value
    with pytest.raises(DataError, match=f"{OUTPUTS}: 'rsdc'.*{message}.*12"):
        read(root)


def test_withheld_outputs_leave_the_inputs_usable(root):
    synthetic_climart.hollow(root, {2005: COLUMNS}, ["outputs_pristine"])
    split = emubench.load_task(SW, data=root).split("validation")
    assert len(split.inputs(0, 5)["layers"]) == 5
    with pytest.raises(WithheldTargetsError):
        split.targets(0, 5)


def test_the_zeros_of_night_are_values(clean):
    batch = read(clean)
    night = batch.inputs["globals"][:, 0] == 0
    assert night.any() and not batch.targets["rsdc"][night].any()


def as_netcdf(path, change=lambda dataset: dataset, **coordinates):
    with h5py.File(path) as file:
        arrays = {name: file[name][:] for name in file}
    dataset = xr.Dataset()
    for name, values in arrays.items():
        others = ["level" if n == 50 else f"{name}_{n}" for n in values.shape[1:]]
        dataset[name] = (("column", *others), values)
    change(dataset.assign_coords(coordinates)).to_netcdf(path)


LEVELS = {
    "numbers": np.arange(50),
    "pressures": ("level", np.linspace(0.5, 1000, 50), {"units": "hPa"}),
    "heights": ("level", np.linspace(50, 0, 50), {"units": "km"}),
}


@pytest.mark.parametrize("kind", LEVELS)
def test_levels_are_read_only_from_the_top_down(clean, root, kind):
    as_netcdf(root / OUTPUTS, level=LEVELS[kind])
    np.testing.assert_array_equal(read(root).targets["rsdc"], read(clean).targets["rsdc"])
    shutil.copy(clean / OUTPUTS, root / OUTPUTS)
    as_netcdf(root / OUTPUTS, lambda d: d.isel(level=slice(None, None, -1)), level=LEVELS[kind])
    with pytest.raises(DataError, match="starts at the surface, by its coordinate 'level'"):
        read(root)


def test_columns_in_another_order_are_refused(root):
    as_netcdf(root / INPUTS, column=np.arange(COLUMNS))
    as_netcdf(root / OUTPUTS, lambda d: d.roll(column=1, roll_coords=True), column=range(COLUMNS))
    with pytest.raises(DataError, match="columns in another order"):
        read(root)


def test_fluxes_in_another_unit_are_refused(root):
    with h5py.File(root / OUTPUTS, "r+") as file:
        file["rsdc"].attrs["units"] = "W/m^2"
        file["rsuc"].attrs["units"] = "kW m-2"
    with pytest.raises(DataError, match="'rsuc' has the unit 'kW m-2'"):
        read(root)


def test_metadata_that_moves_a_feature_is_refused(root):
    metadata.write_missing(root)
    read(root)
    path = root / metadata.META_INFO
    content = json.loads(path.read_text())
    content["feature_by_var"]["globals"]["cszrow"] = {"start": 1, "end": 2}
    path.write_text(json.dumps(content))
    with pytest.raises(DataError, match="puts 'cszrow' at index 1 of 'globals'"):
        read(root)


@pytest.mark.realdata
def test_the_published_metadata_agrees(real_data):
    assert labels.check_features(real_data / "climart") is None
