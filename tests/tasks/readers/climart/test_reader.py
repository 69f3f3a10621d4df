import fcntl
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest

import emubench
import synthetic_climart
from emubench.errors import DataError, MissingDataError, UsageError
from emubench.tasks.fingerprint import fingerprint
from synthetic_climart import YEARS

TASK = "climart-pristine-sw"
TEST_YEARS = range(2007, 2015)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return synthetic_climart.write(tmp_path_factory.mktemp("climart"))


@pytest.fixture
def copy(root, tmp_path):
    return shutil.copytree(root, tmp_path / "copy")


def stored(root, folder, name, years):
    parts = []
    for year in years:
        with h5py.File(root / folder / f"{year}.h5") as file:
            parts.append(file[name][:])
    return np.concatenate(parts)


def rewrite(path, change, **options):
    with h5py.File(path, "r+") as file:
        for name in list(file):
            values = change(name, file[name][:])
            del file[name]
            if values is not None:
                file.create_dataset(name, data=values, **options)


@pytest.mark.parametrize(
    ("task", "folder", "features", "targets"),
    [
        ("climart-pristine-sw", "outputs_pristine", 14, ["rsdc", "rsuc"]),
        ("climart-pristine-lw", "outputs_pristine", 14, ["rldc", "rluc"]),
        ("climart-clear-sw", "outputs_clear_sky", 45, ["rsdc", "rsuc"]),
        ("climart-clear-lw", "outputs_clear_sky", 45, ["rldc", "rluc"]),
    ],
)
def test_batches_hold_what_the_files_do(root, task, folder, features, targets):
    task, years = emubench.load_task(task, data=root), (1990, 1999)
    batches = list(task.batches("train", batch_size=170))
    assert [(b.start, b.stop) for b in batches] == [(0, 170), (170, 300), (300, 430)]
    expected = {name: stored(root, "inputs", name, years) for name in ("globals", "levels")}
    expected["layers"] = stored(root, "inputs", "layers", years)[..., :features]
    expected |= {name: stored(root, folder, name, years) for name in targets}
    arrays = [{**batch.inputs, **batch.targets} for batch in batches]
    np.testing.assert_equal(
        {k: np.concatenate([a[k] for a in arrays]) for k in arrays[0]}, expected
    )
    example = task.reader.example(3)
    assert {k: (v.shape, v.dtype) for k, v in example.items()} == {
        v.name: ((3, *v.shape), np.float32) for v in task.inputs
    }
    assert (task.card.batch_size, task.card.primary) == (8192, "rmse")
    assert bool(task.card.published) == (task.id == TASK)


@pytest.mark.parametrize(
    "options", [{"dtype": ">f4"}, {"dtype": "f8"}, {"compression": "gzip"}], ids=str
)
def test_other_storage_reads_the_same(root, copy, options):
    for folder in ("inputs", "outputs_pristine"):
        rewrite(copy / folder / "2005.h5", lambda name, values: values, **options)
    tasks = [emubench.load_task(TASK, data=path) for path in (root, copy)]
    first, second = (fingerprint(task, [task.split("validation")]) for task in tasks)
    assert first == second


def test_the_dataset_reads_lazily_across_years(root):
    data = emubench.load_task(TASK, data=root).dataset("test")
    layers = stored(root, "inputs", "layers", TEST_YEARS)[..., :14]
    assert not data["layers"].variable._in_memory
    for rows in (slice(20, 200, 7), [400, 3, 3, 90], -1, slice(None, None, -50), slice(0, 0)):
        np.testing.assert_equal(data["layers"][rows].values, layers[rows])
        co2 = data["layers"].isel(sample=rows).sel(layer_feature="co2rox")
        np.testing.assert_equal(co2.values, layers[rows][..., 7])
    np.testing.assert_equal(data["layers"][:, [5, 2], 3].values, layers[:, [5, 2], 3])
    one_year = data["rsuc"][data.year == 2009].values
    np.testing.assert_equal(one_year, stored(root, "outputs_pristine", "rsuc", [2009]))


def test_memory_is_that_of_a_batch(root, tmp_path):
    synthetic_climart.tile(root, tmp_path, 4000, years=[2005])
    task = emubench.load_task(TASK, data=tmp_path)
    tracemalloc.start()
    columns = sum(len(b.inputs["layers"]) for b in task.batches("validation", batch_size=100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert columns == 4000
    assert peak < 3e6  # The year holds 40 MB.


def test_a_partly_present_ood_split_is_not_run(copy, capsys):
    synthetic_climart.write(copy, {2097: 5, 2099: 5})
    task = emubench.load_task(TASK, data=copy)
    splits, absent = task.official_splits()
    assert [split.name for split in splits] == ["test", "ood-pinatubo"]
    assert absent == ["ood-preindustrial", "ood-future"]
    assert "only part of 'ood-future'" in capsys.readouterr().err
    with pytest.raises(MissingDataError, match="--stand-in --years 2098`"):
        task.split("ood-future")


def test_the_test_split_needs_every_year_and_training_does_not(copy, capsys):
    for year in (1999, 2011):
        (copy / "outputs_pristine" / f"{year}.h5").unlink()
    task = emubench.load_task(TASK, data=copy)
    with pytest.raises(MissingDataError, match=r"lacks 2011: .*outputs_pristine/2011\.h5"):
        task.split("test")
    assert task.split("train").segments == [YEARS[1990]]
    assert "leaves out 1999" in capsys.readouterr().err


def _only(wanted, change):
    return lambda path: rewrite(path, lambda k, values: change(values) if k == wanted else values)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-999]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"TREE", b"\0" * 4)), "damaged"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_text("<!DOCTYPE html><title>404</title>"), "HTML"),
        (lambda path: path.write_text("<?xml version='1.0'?><Error>NoSuchKey</Error>"), "HTML"),
        (lambda path: path.write_text("1,2,3"), "not an HDF5 file"),
        (_only("levels", lambda values: None), "no array 'levels'"),
        (_only("layers", lambda values: values[..., :14]), r"not float \(N, 49, 45\)"),
        (_only("globals", lambda values: values[1:]), "69 and 70 columns"),
        (lambda path: rewrite(path, lambda name, values: values[1:]), "do not belong together"),
        (_only("levels", lambda values: values[:, ::-1]), "rises from the top"),
        (_only("levels", lambda values: values / 100), "pressure in Pa"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(root, tmp_path, damage, cause):
    synthetic_climart.tile(root, tmp_path, 70, years=[2005])
    damage(tmp_path / "inputs/2005.h5")
    with pytest.raises(DataError, match=rf"inputs/2005\.h5.*{cause}") as caught:
        list(emubench.load_task(TASK, data=tmp_path).batches("validation"))
    assert not isinstance(caught.value, MissingDataError)


def test_a_file_replaced_while_in_use_is_not_read(copy):
    split = emubench.load_task(TASK, data=copy).split("validation")
    shutil.copyfile(copy / "inputs/1990.h5", copy / "inputs/2005.h5")
    with pytest.raises(DataError, match="changed while it was in use"):
        split.inputs(0, 4)


def test_a_file_that_the_user_has_open_can_be_read(root):
    with h5py.File(root / "inputs/2005.h5"):
        assert emubench.load_task(TASK, data=root).split("validation").size == YEARS[2005]


def test_a_file_being_written_is_not_called_damaged(copy):
    with (copy / "inputs/2005.h5").open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(DataError, match="Close the program that is writing it"):
            emubench.load_task(TASK, data=copy).split("validation")


def test_stand_in_inputs_never_pair_with_other_outputs(copy):
    synthetic_climart.hollow(copy, {2005: YEARS[2005]}, ["outputs_pristine"])
    with pytest.raises(DataError, match="stand-in version 1"):
        emubench.load_task(TASK, data=copy).split("validation")


def test_only_the_published_years_and_sizes_are_published(root, tmp_path):
    task = emubench.load_task(TASK, data=tmp_path)
    assert task.kind == "custom"
    synthetic_climart.hollow(tmp_path, dict.fromkeys(TEST_YEARS, 122_880) | {1990: 352_256})
    assert task.kind == "published"
    synthetic_climart.hollow(tmp_path, {1991: 8192})
    assert task.kind == "custom"
    synthetic_climart.hollow(tmp_path, {1991: 344_064, 2010: 122_879})
    assert task.kind == "custom"
    synthetic_climart.hollow(tmp_path, {2010: 122_880})
    assert task.kind == "published"
    # One array, copied alone into a new file, still carries the label.
    source = h5py.File(root / "outputs_pristine/1991.h5")
    with source, h5py.File(tmp_path / "outputs_pristine/1991.h5", "w") as file:
        source.copy("rsdc", file)
    assert task.kind == "stand-in"


def card(tmp_path, text):
    (tmp_path / "task.toml").write_text(f'id = "mine"\nextends = "{TASK}"\n{text}\n')
    return tmp_path / "task.toml"


def test_a_card_chooses_years_and_the_order_of_its_fluxes(root, tmp_path):
    text = 'targets = ["rsuc", "rsdc"]\n[splits.test]\nyears = [[2009, 2009], [2007, 2007]]'
    task = emubench.load_task(card(tmp_path, text), data=root)
    split = task.split("test")
    assert split.segments == [YEARS[2007], YEARS[2009]]
    metric = split.metric()
    sums = metric.empty()
    for batch in task.batches("test"):
        lost = np.arange(50, dtype="f4")  # More absorbed in every layer: a warm bias.
        metric.add(sums, batch, {**batch.targets, "rsdc": batch.targets["rsdc"] - lost})
    assert metric.scores(sums)["heating_rate/mbe"] > 0
    assert set(metric.scores(sums)) == {spec.key for spec in task.info.metrics}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[splits.train]\nyears = [1979, 2004]", "'train' and 'ood-pinatubo' overlap in 1991"),
        ("[splits.validation]\nyears = [2005, 2008]", "overlap in 2007-2008"),
        ("[splits.train]\nyears = [1990, 1999, 2003]", r"\[FIRST, LAST\]"),
        ("[splits.test]\nyears = [2014, 2007]", "backwards"),
        ("[splits.test]\nyear = [2007, 2008]", "Did you mean 'years'"),
        ('targets = ["hrsc"]', "Unknown target 'hrsc'"),
        ('targets = ["rsdc", "rluc"]', "mixes shortwave and longwave"),
        ('[options]\nsky = "cloudy"', "'pristine' or 'clear_sky'"),
        ("[weights]\nrldc = 1", "Unknown target 'rldc'"),
        ("[weights]\nrsdc = -1", "negative"),
    ],
)
def test_a_wrong_card_is_refused(tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        emubench.load_task(card(tmp_path, text))
