"""The ensemble contract from end to end: models, `check`, `explain`, files and a cluster."""

import numpy as np
import pytest
import xarray as xr

import emubench
from dask_cluster import running_cluster
from ensemble_cases import by_pairs, ensemble_task
from package_files import python_model, write_package

# Roughly the synthetic data's forced response. Its noise has the deviation 0.5 in tas.
MEAN = (
    "phi = np.radians(np.linspace(-78.75, 78.75, 8))[:, None] + np.zeros(12)",
    "season = -np.cos(np.pi * (x['month'] - 1) / 6)[:, None, None] * np.sin(phi)",
    "warming = (x['CO2'][:, None, None] - 1500) / 200 * (1 + np.sin(phi) ** 2)",
    "tas = 255 + 45 * np.cos(phi) + 10 * season + warming",
    "pr = 1 + 4 * np.cos(phi) + season + 0.1 * warming",
)
NOISY = "return {'tas': tas + 0.5 * noise[0], 'pr': pr * np.exp(0.2 * noise[1])}"
DETERMINISTIC = ("return {'tas': tas, 'pr': pr}",)
ONE_DRAW = ("noise = np.random.standard_normal((2, *tas.shape))", NOISY)


def members(count, noise="np.random.standard_normal"):
    return (
        "tas, pr = tas[:, None], pr[:, None]",
        f"noise = {noise}((2, len(tas), {count}, 8, 12))",
        NOISY,
    )


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    """Four members, in batches that cut through the years."""
    return ensemble_task(tmp_path_factory.mktemp("data"), "ensemble_size = 4\nbatch_size = 17")


@pytest.fixture(scope="module")
def package(task, tmp_path_factory):
    def package(lines, **model):
        files = {"model.py": python_model(*MEAN, *lines)}
        return write_package(tmp_path_factory.mktemp("model"), files, task=task.id, **model)

    return package


@pytest.fixture(scope="module")
def ways(package):
    return {
        "axis": package(members(4)),
        "stochastic": package(ONE_DRAW, stochastic=True),
        "deterministic": package(DETERMINISTIC),
    }


@pytest.fixture(scope="module")
def results(task, ways):
    return {way: emubench.score(folder, task=task, track=False) for way, folder in ways.items()}


@pytest.mark.parametrize("way", ["axis", "stochastic"])
def test_four_right_draws_score_a_quarter_above_the_ideal(results, way):
    result = results[way]
    assert (result.status, result.submission.members, result.warnings) == ("scored", 4, [])
    assert result.score == pytest.approx(1 + 1 / 4, abs=0.04)
    assert result.metrics["test/tas/spread_skill"] == pytest.approx(1, abs=0.03)
    assert set(result.metrics) == {f"test/{spec.key}" for spec in result.task.metrics}


def test_a_deterministic_model_is_one_member(results):
    result = results["deterministic"]
    assert result.submission.members == 1
    # The mean of a normal is sqrt(2) times as far from a draw as the ideal.
    assert result.score == pytest.approx(np.sqrt(2), abs=0.04)
    assert result.metrics["test/tas/crps"] == result.metrics["test/tas/crps_fair"]
    assert result.metrics["test/tas/spread_skill"] == 0


def test_intervals_and_paired_tests_tell_a_better_model_from_an_equal_one(results):
    low, high = emubench.statistics.interval(results["axis"])
    assert low < 1.25 < high < 1.35
    assert emubench.compare(results["axis"], results["deterministic"]).p_value < 0.01
    assert emubench.compare(results["axis"], results["stochastic"]).p_value > 0.05


@pytest.mark.parametrize("way", ["axis", "stochastic", "deterministic"])
def test_a_prediction_file_scores_as_its_model(task, ways, results, way, tmp_path):
    path = emubench.predict(ways[way], out=tmp_path / "members.nc", task=task)
    result = emubench.score(path, task=task, track=False)
    assert result.metrics == pytest.approx(results[way].metrics, rel=1e-12), result.error
    assert result.submission.members == results[way].submission.members

    with xr.open_dataset(path) as file:
        written = file["tas"] if "member" in file.dims else file["tas"].expand_dims("member")
        values = written.transpose(..., "member", "lat", "lon").values.reshape(72, -1, 8, 12)
        area = np.cos(np.radians(file["lat"].values))[:, None]
    expected, _ = by_pairs(task.dataset("test")["tas"].values, values, area)
    assert result.metrics["test/tas/crps"] == pytest.approx(expected)


def test_a_cluster_agrees_although_its_shares_cut_through_the_years(task, ways, results, tmp_path):
    pytest.importorskip("distributed")
    with running_cluster(tmp_path, workers=2) as cluster:
        result = emubench.score(
            ways["stochastic"], task=task, scheduler=cluster.address, track=False
        )
    local = results["stochastic"]
    assert result.metrics == pytest.approx(local.metrics, rel=1e-12), result.error
    assert result.replicates.values == pytest.approx(local.replicates.values, rel=1e-12)
    assert result.submission.members == 4


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (members(3), "The task takes 4 members"),
        (members(1), "The task takes 4 members"),
        (("return {'tas': np.stack([tas] * 4), 'pr': pr}",), "(batch, member, lat, lon)"),
        (("return {'tas': np.stack([tas] * 4, 1), 'pr': pr}",), "different numbers of members"),
        (members(4, "(lambda shape: np.full(shape, np.nan))"), "NaN"),
    ],
)
def test_wrong_members_fail_the_submission(task, package, lines, message):
    result = emubench.score(package(lines), task=task, track=False)
    assert result.status == "failed"
    assert message in result.error


@pytest.mark.parametrize(
    ("lines", "stochastic", "warning"),
    [
        (members(4, "np.zeros"), False, "All 4 members of 'tas', 'pr' are identical"),
        (DETERMINISTIC, True, "All 4 members of 'tas', 'pr' are identical"),
        (ONE_DRAW, False, "set `stochastic = true`"),
    ],
)
def test_check_warns_of_an_ensemble_that_is_none(task, package, lines, stochastic, warning):
    [found] = emubench.check(package(lines, stochastic=stochastic), task=task).warnings
    assert warning in found


def test_check_passes_a_real_ensemble(task, ways):
    report = emubench.check(ways["stochastic"], task=task)
    assert (report.warnings, report.shapes["tas"]) == ([], (11, 4, 8, 12))


def test_explain_draws_the_same_members_whichever_input_is_shuffled(task, ways):
    explanation = emubench.explain(ways["stochastic"], task=task, repeats=1)
    losses = {each.input: each.mean for each in explanation.inputs}
    assert losses.pop("month") > 1
    assert losses.pop("CO2") > 0
    assert set(losses.values()) == {0}
