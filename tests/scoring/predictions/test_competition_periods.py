"""The paper's 120 months and the Kaggle competition's 360."""

import numpy as np
import pytest

import emubench
from emubench.data.labels import ReadOptions
from emubench.data.tables import Table, read_table
from emubench.errors import DataError
from emubench.scoring.predictions.kaggle import as_tables, write_csv


def last_months(count, experiment="ssp245"):
    steps = np.arange(2100 * 12 - count + 1, 2100 * 12 + 1)
    return emubench.Coordinates(
        lat=np.array([-45.0, 45.0]),
        lon=np.array([0.0]),
        experiment=np.repeat(experiment, count),
        year=steps // 12,
        month=steps % 12 + 1,
    )


@pytest.mark.parametrize(
    ("held", "scored", "pointer"),
    [(360, 120, "task climate-monthly-kaggle"), (120, 360, "task climate-monthly, or")],
)
def test_a_file_of_the_other_period_is_pointed_at_its_task(tmp_path, capsys, held, scored, pointer):
    path, values = tmp_path / "a.csv", np.arange(2.0 * held).reshape(held, 2, 1)
    write_csv(path, {"tas": values}, last_months(held), compress=False)
    assert ("--task climate-monthly-kaggle" in capsys.readouterr().err) == (held == 120)
    table = Table(*read_table(path, ReadOptions(), 10**6), "a.csv", ReadOptions(), {})
    (read,) = as_tables(table, last_months(held))
    np.testing.assert_array_equal(read.read("tas", {}), values.ravel())
    with pytest.raises(DataError, match=pointer):
        as_tables(table, last_months(scored))


@pytest.mark.realdata
def test_the_kaggle_task_has_the_competitions_periods(real_data):
    task = emubench.load_task("climate-monthly-kaggle", data=real_data / "cmip6-monthly.zarr")
    for name, experiment in (("validation", "ssp370"), ("test", "ssp245")):
        where, expected = task.split(name).coordinates, last_months(360, experiment)
        assert (where.year[0], where.month[0]) == (2070, 2)
        for axis in ("experiment", "year", "month"):
            np.testing.assert_array_equal(getattr(where, axis), getattr(expected, axis))
    assert task.split("train").segments == [1021, 1021 - 360, 1021]
