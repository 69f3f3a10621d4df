import pytest

from emubench.result import DataInfo
from emubench_leaderboard.ranking import rank
from site_results import MAPS, result


def table(*results):
    (board,) = rank(reversed(results))
    return [
        (r.rank, r.latest.submission.name, r.values[board.primary_key].mean) for r in board.rows
    ]


def only_row(*results):
    (board,) = rank(results)
    (row,) = board.rows
    return row


def labels(row):
    return [mark.label for mark in row.marks]


def test_equal_scores_share_a_rank_and_the_earlier_stands_first():
    rows = table(result("z", 1.0), result("a", 1.0), result("last", 2.0), result("best", 0.5))
    assert rows == [(1, "best", 0.5), (2, "z", 1.0), (2, "a", 1.0), (4, "last", 2.0)]


@pytest.mark.parametrize(
    ("primary", "order"), [("tas/rmse", "abc"), ("tas/skill", "cba"), ("tas/bias", "bca")]
)
def test_the_direction_decides_the_order(primary, order):
    task = MAPS.model_copy(update={"primary": primary})
    scores = {"a": -3.0, "b": -1.0, "c": 2.0}
    results = [result(n, 1, task=task, metrics={f"test/{primary}": v}) for n, v in scores.items()]
    assert "".join(name for _, name, _ in table(*results)) == order


def test_opposite_biases_of_seeds_do_not_cancel_into_a_win():
    task = MAPS.model_copy(update={"primary": "tas/bias"})
    runs = [("wild", 0, 1.0), ("wild", 1, -1.0), ("steady", 0, 0.25)]
    results = [result(n, 1, seed=s, task=task, metrics={"test/tas/bias": v}) for n, s, v in runs]
    assert table(*results) == [(1, "steady", 0.25), (2, "wild", 0.0)]


def test_failed_withdrawn_and_partial_results_never_rank():
    others = [
        result("failed", None),
        result("withdrawn", 0.1, withdrawn="trained on the test split"),
        result("partial", 0.1, official=False),
    ]
    assert table(result("whole", 1.0), *others) == [(1, "whole", 1.0)]
    assert rank(others) == []


def test_other_data_versions_and_cards_get_their_own_boards():
    boards = rank(
        [
            result("a", 1.0),
            result("a", 1.0, data=DataInfo(kind="stand-in", fingerprint="other")),
            result("a", 1.0, data=DataInfo(kind="published", fingerprint="other")),
            result("a", 1.0, task=MAPS.model_copy(update={"version": 2})),
            result("a", 1.0, task=MAPS.model_copy(update={"card_digest": "edited"})),
        ]
    )
    assert len({board.slug for board in boards}) == 5
    assert [board.rows[0].scorings for board in boards] == [1] * 5


def test_an_entry_is_its_name_and_authors():
    teams = [["A", "B"], ["C"], ["B", "A"]]
    results = [result("unet", 1.0 + i, about={"authors": team}) for i, team in enumerate(teams)]
    assert table(*results) == [(1, "unet", 2.0), (2, "unet", 3.0)]


def test_seeds_make_one_row_from_the_latest_of_each():
    runs = [(0, 9.0), (1, 2.0), (2, 3.0), (0, 1.0)]
    row = only_row(*(result("m", score, seed=seed) for seed, score in runs))
    assert row.values["test/score"][:2] == (2.0, 1.0)
    assert (len(row.results), row.scorings) == (3, 4)


def test_a_metric_that_one_seed_lacks_has_no_mean():
    row = only_row(result("m", 1.0, seed=0), result("m", 2.0, seed=1, metrics={"ood-hot/score": 5}))
    assert list(row.values) == ["test/score"]


@pytest.mark.parametrize(
    ("change", "mean"),
    [
        ({"parameters": 1100}, 2.0),
        ({"description": "With width=64, stopped at epoch 7."}, 2.0),
        ({"description": "With width=60, stopped at epoch 12."}, 3.0),
        ({"description": "Another idea."}, 3.0),
        ({"parameters": 4000}, 3.0),
        ({"framework": "keras"}, 3.0),
    ],
)
def test_only_the_same_model_is_averaged_over_seeds(change, mean):
    about = {"parameters": 1000, "description": "With width=64, stopped at epoch 12."}
    old, new = result("m", 1.0, seed=0, about=about), result("m", 3.0, seed=1, about=about | change)
    assert only_row(old, new).values["test/score"].mean == mean


def test_a_worse_rescoring_replaces_the_row():
    row = only_row(result("m", 1.0), result("m", 2.0))
    assert row.values["test/score"] == (2.0, None, 2.0)
    assert [past.score for past in row.history] == [1.0, 2.0]


@pytest.mark.parametrize(
    ("score", "fields", "marks"),
    [(None, {}, ["rescoring failed"]), (0.1, {"withdrawn": "a mistake"}, [])],
)
def test_a_failed_or_withdrawn_rescoring_counts_but_leaves_the_row(score, fields, marks):
    row = only_row(result("m", 1.0), result("m", score, **fields))
    assert (row.latest.score, row.scorings, labels(row)) == (1.0, 2, marks)


def test_scorings_of_single_splits_count_if_they_saw_test_data():
    def single(split):
        data = DataInfo(kind="stand-in", fingerprint=f"only {split}")
        return result("m", 0.1, official=False, splits=[split], data=data)

    row = only_row(single("validation"), single("test"), single("test"), result("m", 1.0))
    assert (row.latest.score, row.scorings, len(row.history)) == (1.0, 3, 4)


def test_a_caution_of_any_seed_marks_the_row():
    file = {"framework": "predictions"}
    doubtful = {"isolation": "none", "not_run": ["ood-hot"], "warnings": ["one", "two"]}
    row = only_row(
        result("m", 1, seed=0, about=file, **doubtful), result("m", 1, seed=1, about=file)
    )
    assert labels(row) == ["predictions only", "not isolated", "OOD not run", "2 warnings"]


def test_rows_say_whether_they_can_be_told_from_the_leader():
    scores = [("first", 1.0, 0.1), ("close", 1.01, 0.1), ("far", 5.0, 0.1), ("bare", 6.0, None)]
    (board,) = rank(result(name, score, noise=noise) for name, score, noise in scores)
    assert [row.tied for row in board.rows] == [None, True, False, None]
    low, high = board.rows[2].interval
    assert 4.7 < low < 5 < high < 5.3
    assert board.rows[3].interval is None
