import miepython
import numpy as np
import pytest

import emubench
from emubench.errors import DataError, UsageError
from emubench.tasks.reader import PrepareOptions
from emubench.tasks.readers.aerosol.grids import Grid, Subset

SW, LW = "aerosol-optics-sw", "aerosol-optics-lw"


def whole(split):
    return {**split.inputs(0, split.size), **split.targets(0, split.size)}


def card(tmp_path, text):
    path = tmp_path / "task.toml"
    path.write_text(f'id = "mine"\nextends = "{SW}"\n{text}')
    return emubench.load_task(path)


@pytest.fixture(scope="module")
def small():
    return emubench.with_optics_table(emubench.load_task(SW), "1e6")


def test_sizes_follow_the_paper_and_opening_computes_nothing(tmp_path):
    task = emubench.load_task(SW, data=tmp_path)
    assert task.split("test-full").size == 14 * 4 * 128 * 128 * 256
    assert task.split("train").size == task.split("validation").size == 14 * 4 * 33 * 33 * 65 // 2
    assert task.split("test").size == pytest.approx(1e6, rel=0.05)
    assert task.kind == "generated"
    assert not any(tmp_path.iterdir())


def test_axes_follow_the_recipe_and_the_test_grid_bisects_the_tables():
    table, test = Grid("lw", "1e9").axes, Grid("lw", "test-full").axes
    assert table.wavelength[0] == pytest.approx((1e-3 + 0.01 / 350) / 2)
    assert table.n[1, [0, 64, -1]] == pytest.approx([1.523857, 2.2140715, 2.904286])
    assert table.k[1, [0, 64, -1]] == pytest.approx([0, 0.857143e-3, 0.857143])
    assert table.mode_radius[[0, 128, -1]] == pytest.approx([1e-8, 5e-7, 25e-6])
    for coarse, between in zip(table[1:], test[1:], strict=True):
        assert np.all((coarse[..., :-1] < between) & (between < coarse[..., 1:]))


def test_targets_are_equation_1_over_miepython():
    split = emubench.load_task(SW).split("test")
    data = whole(split)
    # Few large particles, for which miepython without its JIT is slow.
    first = np.argmax((data["wavelength"] > 8e-6) & (data["k"] > 1e-3))
    wavelength, n, k = (float(data[name][first]) for name in ("wavelength", "n", "k"))
    rows = np.flatnonzero((data["n"] == n) & (data["k"] == k))
    assert len(set(zip(data["mode"][rows], data["mode_radius"][rows], strict=True))) == 4 * 36
    radius = np.geomspace(1e-9, 1e-4, 2049)
    x = 2 * np.pi * radius / wavelength
    factor = ((n + 1j * k) ** 2 - 1) / ((n + 1j * k) ** 2 + 2)
    q_sca, g = 8 / 3 * abs(factor) ** 2 * x**4, np.zeros_like(x)
    q_ext = q_sca + 4 * x * factor.imag
    q_ext[x > 0.05], q_sca[x > 0.05], _, g[x > 0.05] = miepython.efficiencies_mx(
        n - 1j * k, x[x > 0.05]
    )
    for row in rows:
        width = np.log([1.8, 1.6, 1.8, 1.6][int(data["mode"][row]) - 1])
        weight = np.exp(-0.5 * (np.log(radius / data["mode_radius"][row]) / width) ** 2)
        weight *= np.log(1e5) / 2048 / (width * np.sqrt(2 * np.pi))
        expected = weight @ (q_ext - q_sca), weight @ q_ext, weight @ (g * q_sca) / (weight @ q_sca)
        got = [data[name][row] for name in ("q_abs", "q_ext", "g")]
        assert got == pytest.approx(expected, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("region", ["sw", "lw"])
def test_the_subset_is_even_and_does_not_alias_with_any_table(region):
    grid = Subset(region, "test")
    band, n, k = grid.positions
    mode, radius = grid.mode_and_radius(np.arange(grid.rows)[:, None], np.arange(grid.columns))
    band, n, k, mode, radius = np.broadcast_arrays(
        *(a[:, None] for a in (band, n, k)), mode, radius
    )
    points = np.ravel_multi_index((band, n, k, mode % 2, radius), (16, 128, 128, 2, 256))
    assert len(np.unique(points)) == points.size
    for axis in (n, k, radius):
        counts = np.bincount(((band * 4 + mode) * (axis.max() + 1) + axis).ravel())
        assert counts.min() == counts.max()
    # Places within a cell of the coarsest table, and cells within the whole grid.
    for a, b, c in ((n % 16, k % 8, radius % 8), (n // 16, k // 16, radius // 32)):
        counts = np.bincount((a * 64 + b * 8 + c).ravel())
        assert counts.std() < 0.1 * counts.mean()


def test_the_halves_partition_the_table_and_keep_twin_modes_together(small):
    table = emubench.optics_table(small, "1e6", halves=True)
    seen = np.zeros((14, 9, 17, 4, 33), int)
    for name in ("train", "validation"):
        data = whole(small.split(name))
        band = (data["wavelength"][:, None] == table["wavelength"].values).argmax(axis=1)
        n, k = ((data[axis][:, None] == table[axis].values[band]).argmax(axis=1) for axis in "nk")
        radius = np.searchsorted(table["mode_radius"].values, data["mode_radius"])
        mode = data["mode"].astype(int) - 1
        np.add.at(seen, (band, n, k, mode, radius), 1)
        assert np.array_equal(table["g"].values[band, n, k, mode % 2, radius], data["g"])
        first_half = table["first_half"].values[band, n, k, mode % 2, radius]
        assert np.all(first_half == (name == "train"))
    assert np.all(seen == 1)


def test_any_training_batch_is_well_mixed():
    inputs = emubench.load_task(SW).split("train").inputs(123_456, 123_456 + 8192)
    for name, values in (("wavelength", 14), ("k", 33), ("mode_radius", 65), ("mode", 4)):
        counts = np.unique(inputs[name], return_counts=True)[1]
        assert len(counts) == values
        assert np.abs(counts - counts.mean()).max() < 5 * counts.mean() ** 0.5


def test_spans_can_be_read_in_any_order(small):
    for name in ("train", "test", "test-full"):
        split = small.split(name)
        last = split.inputs(split.size - 700, split.size)
        first = split.inputs(split.size - 1000, split.size - 700)
        for key, values in split.inputs(split.size - 1000, split.size).items():
            assert values.dtype == np.float32
            assert np.array_equal(values, np.r_[first[key], last[key]])
        with pytest.raises(IndexError):
            split.inputs(split.size - 1, split.size + 1)


def test_the_dataset_holds_the_samples_in_order(small):
    dataset = small.dataset("validation")
    for name, values in whole(small.split("validation")).items():
        assert np.array_equal(dataset[name], values)
    assert dataset["mode_radius"].attrs["units"] == "m"


def test_refractive_indices_take_turns_and_each_stays_in_one_block():
    split = emubench.load_task(LW).split("test")
    blocks = split._blocks(0, split.size).reshape(-1, 16 * 512)
    inputs = split.inputs(0, split.size)
    index = np.stack([inputs["wavelength"], inputs["n"], inputs["k"]], -1).reshape(-1, 16 * 512, 3)
    assert np.unique(index[0], axis=0).shape == (16 * 512, 3)
    assert np.all(index == index[0])
    assert np.all(blocks == blocks[0])
    assert len(np.unique(blocks)) == split.metric().blocks


def test_a_prepared_table_stays_chosen_unless_the_card_names_one(tmp_path):
    task = emubench.prepare_data(LW, table="1E+06")
    try:
        assert emubench.load_task(LW).split("train").size == 16 * 4 * 9 * 17 * 33 // 2
        assert "1e7" in emubench.load_task(SW).split("train").recipe
        fixed = emubench.with_optics_table(task, "1e8")
        assert "1e8" in fixed.split("validation").recipe
        with pytest.raises(UsageError, match="fixes the table"):
            fixed.reader.prepare(tmp_path, PrepareOptions(table="1e6"))
        (task.data / "aerosol-lw-choice.json").write_text("{")
        with pytest.raises(DataError, match="--table"):
            task.split("train")
    finally:
        (task.data / "aerosol-lw-choice.json").unlink()


def test_a_card_chooses_the_table_of_both_halves_and_the_targets(tmp_path):
    task = card(tmp_path, 'targets = ["g"]\n[splits.train]\ntable = 1e6')
    assert task.split("validation").size == 14 * 4 * 9 * 17 * 33 // 2
    assert list(task.split("validation").targets(0, 3)) == ["g"]
    assert [spec.key for spec in task.info.metrics] == ["score", "g/mae", "g/p999", "g/max"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[splits.train]\ntable = "1e5"', "Unknown table"),
        ('[splits.train]\ntable = "1e6"\n[splits.validation]\ntable = "1e7"', "overlap"),
        ('[splits.train]\npoints = "test-grid"', "overlap"),
        ('[splits.test]\npoints = "first-half"', "overlap"),
        ('[splits.test]\ntable = "1e6"', "only half of a table"),
        ("[splits.train]\ntabel = 1e6", "Did you mean 'table'"),
        ('targets = ["ssa"]', "Unknown target"),
        ('[options]\nregion = "lw"', "Unknown target 'q_ext'"),
        ("[weights]\ng = -1", "negative"),
    ],
)
def test_a_wrong_card_is_refused(tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        card(tmp_path, text)


@pytest.mark.parametrize("name", [SW, LW])
def test_published_figures_use_the_tasks_keys(name):
    info = emubench.load_task(name).info
    assert len(info.published) == 7
    for row in info.published:
        assert set(row.metrics) <= {f"test/{spec.key}" for spec in info.metrics}
