import numpy as np
import pytest

from emubench import SubmissionError, Variable
from emubench.data.screening import missing_conversion
from emubench.scoring.contract import checked

TAS = Variable("tas", "K", "", ("lat", "lon"))
PR = Variable("pr", "mm/day", "", ("lat", "lon"))
RANGE = Variable("diurnal_temperature_range", "K", "", anomaly=True, aliases=("dtr",))
MAPS = np.random.default_rng(0).normal(280, 15, (4, 3, 5)).astype(np.float32)


def check(values, **options):
    return checked({"tas": values}, [TAS], {"tas": (3, 5)}, 4, **options)["tas"]


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (np.nan, "NaN"),
        (-np.inf, "infinite"),
        (9.96921e36, "fill"),
        (-1e20, "fill"),
        (-999.9, "fill"),
    ],
)
def test_a_bad_value_is_named_counted_and_located(value, kind):
    values = MAPS.copy()
    values[2, 1, 3] = values[3, 0, 0] = value
    where = "the first at sample 102, lat index 1, lon index 3"
    with pytest.raises(SubmissionError, match=f"'tas' on the split 'test' has 2 {kind} .*{where}"):
        check(values, first=100, split="test")


@pytest.mark.parametrize("shape", [(1, 3, 5), (4, 1, 1), (4, 3, 5, 1), (4, 15), (4, 5, 3), ()])
def test_no_other_shape_passes(shape):
    with pytest.raises(SubmissionError, match=r"\(4, 3, 5\) is due"):
        check(np.ones(shape, np.float32))


def test_with_all_history_the_last_steps_count():
    longer = np.concatenate([np.full((2, 3, 5), np.nan, np.float32), MAPS])
    np.testing.assert_array_equal(check(longer, steps=6), MAPS)
    with pytest.raises(SubmissionError, match="shape"):
        check(longer)


def test_names_may_differ_in_case_or_be_an_alias():
    shapes, values = {RANGE.name: ()}, np.arange(2.0)
    assert checked({"DTR": values}, [RANGE], shapes, 2)[RANGE.name].tolist() == [0, 1]
    with pytest.raises(SubmissionError, match="more than one"):
        checked({"DTR": values, "dtr": values}, [RANGE], shapes, 2)
    with pytest.raises(SubmissionError, match=r"lack the variable.*They hold: tas"):
        checked({"tas": values}, [RANGE], shapes, 2)


def test_missing_conversions_are_named():
    assert missing_conversion(TAS, MAPS + 20, MAPS) is None
    assert missing_conversion(PR, 0 * MAPS, MAPS) is None
    celsius = missing_conversion(TAS, MAPS - 270, MAPS)
    assert celsius.clear and "Add 273.15" in celsius.message
    per_second = missing_conversion(PR, MAPS / 50_000, MAPS)
    assert per_second.clear and "Multiply by 86400" in per_second.message
    assert not missing_conversion(TAS, 0 * MAPS, MAPS).clear
