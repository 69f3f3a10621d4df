"""Named scores on frames of every kind, against NumPy, scikit-learn and hand calculations."""

import sys
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

import emubench
from emubench import Batch, ComposedMetric, Frame, Grouping, find_score
from emubench.metrics.metric import merge
from scoring_cases import write_model
from synthetic_maps import write_monthly

STEPS, SITES, LEVELS = 12, 5, 3
SIZE = STEPS * SITES
RANDOM = np.random.default_rng(0)
TRUTH = np.float32(280 + RANDOM.standard_normal((SIZE, LEVELS)))
PREDICTION = np.float32(TRUTH + 0.2 + RANDOM.standard_normal((SIZE, LEVELS)))
GAPPY = np.where(RANDOM.random(TRUTH.shape) < 0.2, np.nan, TRUTH)
AREA, THICKNESS = np.arange(1.0, SITES + 1), np.array([1.0, 2.0, 5.0])
NAMES = ["rmse", "mae", "bias", "r2", "max", "time_mean_rmse", "time_std_mae", "cell_rmse"]
COLUMNS = Frame(
    size=SIZE,
    shapes={"v": (LEVELS,)},
    blocks=Grouping.runs(SIZE, 4),
    cell_weights={"v": THICKNESS},
    sample_weights=lambda start, stop: AREA[np.arange(start, stop) % SITES],
    gaps=frozenset({"v"}),
    over_time=True,
    sites=Grouping.listed(np.arange(SIZE) % SITES),
)


def composed(frame, names):
    return ComposedMetric(frame, [find_score(name) for name in names])


def summed(metric, truth=GAPPY, prediction=PREDICTION, start=0, stop=SIZE):
    sums = metric.empty()
    metric.add(
        sums, Batch(start, stop, {}, {"v": truth[start:stop]}), {"v": prediction[start:stop]}
    )
    return sums


def test_weighted_scores_with_gaps_match_scikit_learn_and_numpy():
    weights = np.outer(AREA, THICKNESS)
    y, x = (np.float64(a).reshape(STEPS, SITES, LEVELS) for a in (GAPPY, PREDICTION))
    known = ~np.isnan(y)
    x = np.where(known, x, np.nan)
    pooled = {"y_true": y[known], "y_pred": x[known], "sample_weight": (known * weights)[known]}

    def over_space(values):
        return np.average(values, weights=weights)

    expected = {
        "v/rmse": metrics.root_mean_squared_error(**pooled),
        "v/mae": metrics.mean_absolute_error(**pooled),
        "v/bias": np.average((x - y)[known], weights=pooled["sample_weight"]),
        "v/r2": metrics.r2_score(**pooled),
        "v/max": metrics.max_error(y[known], x[known]),
        "v/time_mean_rmse": over_space(np.nanmean(x - y, 0) ** 2) ** 0.5,
        "v/time_std_mae": over_space(np.abs(np.nanstd(x, 0) - np.nanstd(y, 0))),
        "v/cell_rmse": over_space(np.nanmean((x - y) ** 2, 0) ** 0.5),
    }
    metric = composed(COLUMNS, NAMES)
    sums = summed(metric, prediction=np.float32(x).reshape(SIZE, LEVELS))
    assert metric.scores(sums) == pytest.approx(expected, rel=1e-9)
    assert metric.unscored(sums) == {"v": pytest.approx(1 - known.mean())}


@given(cuts=st.sets(st.integers(1, SIZE - 1), max_size=8), order=st.randoms())
def test_batches_and_their_order_change_no_score(cuts, order):
    metric, edges = composed(COLUMNS, [*NAMES, "p999"]), [0, *sorted(cuts), SIZE]
    parts = [summed(metric, start=a, stop=b) for a, b in pairwise(edges)]
    order.shuffle(parts)
    total = metric.empty()
    for part in parts:
        merge(total, part)
    assert metric.scores(total) == pytest.approx(metric.scores(summed(metric)), rel=1e-9)


def test_the_percentile_is_within_its_bin():
    errors = np.float32(RANDOM.lognormal(size=(5000, 2)))
    metric = composed(Frame(size=5000, shapes={"v": (2,)}, blocks=Grouping.runs(5000, 4)), ["p999"])
    found = metric.scores(summed(metric, 0 * errors, errors, stop=5000))["v/p999"]
    assert found == pytest.approx(np.quantile(errors, 0.999, method="inverted_cdf"), rel=0.004)


def test_scores_that_need_the_same_sums_share_a_pass():
    passes = composed(COLUMNS, ["rmse", "mae", "bias", "r2"]).passes
    assert [tally.name for tally in passes] == ["counts", "pooled"]


def test_a_score_that_the_dimensions_do_not_allow_is_refused():
    with pytest.raises(emubench.UsageError, match="not steps in time"):
        composed(replace(COLUMNS, over_time=False), ["time_std_mae"])
    with pytest.raises(emubench.UsageError, match="not a whole step"):
        composed(COLUMNS, ["nrmse_global"])
    with pytest.raises(emubench.UsageError, match="Did you mean 'rmse'"):
        find_score("rsme")


def test_r2_of_a_constant_truth_is_refused():
    metric = composed(COLUMNS, ["r2"])
    with pytest.raises(emubench.DataError, match="constant"):
        metric.scores(summed(metric, np.full_like(TRUTH, 287.3)))


PLUGIN = """
import emubench

@emubench.Score.define(
    "share too warm", needs=[emubench.Pointwise("above", lambda y, x: x > y)], unit=""
)
def too_warm(totals):
    return totals.mean("above")
"""


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    (about := tmp_path / "site" / "warm-1.0.dist-info").mkdir(parents=True)
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: warm\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text("[emubench.scores]\ntoo_warm = warm:too_warm\n")
    (about.parent / "warm.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(about.parent)
    yield
    sys.modules.pop("warm", None)


def test_a_card_lists_scores_and_ranks_by_one_from_a_plugin(tmp_path, plugin):
    card = write_monthly(tmp_path / "data")
    before = emubench.load_task(card).info.card_digest
    listed = 'scores = ["bias", "too_warm", "rmse"]\nprimary = "tas/too_warm"\n'
    card.write_text(listed + card.read_text())
    model = write_model(
        tmp_path / "m", 'return {"tas": 0 * inputs["BC"] + 400, "pr": inputs["BC"]}'
    )
    result = emubench.score(model, task=card, data=card.parent, track=False)
    truth = emubench.load_task(card, data=card.parent).dataset("test").tas.isel(member=0)
    mean = truth.astype(float).weighted(np.cos(np.radians(truth.lat))).mean()
    assert result.score == pytest.approx(1) and result.replicates.blocks == 6
    assert result.metrics["test/tas/bias"] == pytest.approx(400 - float(mean))
    assert {f"test/{spec.key}" for spec in result.task.metrics} == result.metrics.keys()
    assert result.task.card_digest != before


def test_a_layout_with_a_metric_of_its_own_takes_named_scores_too(tmp_path):
    card = tmp_path / "task.toml"
    card.write_text('id = "mine"\nextends = "aerosol-optics-lw"\nscores = ["rmse", "bias"]\n')
    task = emubench.load_task(card)
    split = task.split("test")
    metric, batch = task.metric(split), split.batch(0, 100)
    sums = metric.empty()
    metric.add(sums, batch, {"q_abs": np.float32(batch.targets["q_abs"] - 0.25)})
    found = metric.scores(sums)
    assert [found[f"q_abs/{name}"] for name in ("mae", "rmse", "bias")] == pytest.approx(
        [0.25, 0.25, -0.25], rel=1e-5
    )


def test_a_card_that_turns_a_direction_round_starts_a_new_board(tmp_path):
    card = write_monthly(tmp_path)
    text, digests = card.read_text(), []
    for change in ("", 'title = "Loss"', 'direction = "higher"'):
        card.write_text(f"{text}\n[metrics.score]\n{change}\n")
        digests.append(emubench.load_task(card).info.card_digest)
    assert digests[0] == digests[1] != digests[2]
