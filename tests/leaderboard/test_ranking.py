import hashlib

import pytest

from emubench.result import REPLACES_ROW, DataInfo
from emubench_leaderboard.ranking import rank
from site_results import MAPS, SERVER, result, timing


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
        ({"description": "With width 0.01, stopped at epoch 12."}, 3.0),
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


@pytest.mark.parametrize("version", [1, 2])
def test_models_that_differ_in_a_number_are_not_seeds(version):
    runs = [
        result("ridge", score, seed=seed, about={"description": words}, format_version=version)
        for seed, score, words in [(0, 1.0, "Ridge, alpha 1000"), (1, 3.0, "Ridge, alpha 0.01")]
    ]
    assert only_row(*runs).values["test/score"].mean == 3.0


@pytest.mark.parametrize("seeds", [(0, None), (None, 0), (None, None), (0, 1, None)])
def test_a_run_without_a_seed_is_never_averaged(seeds):
    runs = [result("m", 1.0 + index, seed=seed) for index, seed in enumerate(seeds)]
    assert only_row(*runs).results == runs[-1:]


def test_the_declared_identity_decides_what_is_averaged():
    runs = [
        result("m", 1.0 + seed, seed=seed, about={"identity": identity, "notes": f"Run {seed}"})
        for seed, identity in enumerate(["old", "new", "new"])
    ]
    assert only_row(*runs).results == runs[1:]


def test_each_owner_has_a_row_and_an_entry_without_one_keeps_its_address():
    (board,) = rank(result("unet", 1.0, about={"owner": owner}) for owner in ("", "red", "blue"))
    assert len({row.slug for row in board.rows}) == 3
    digest = hashlib.sha256(b'["unet", []]').hexdigest()
    assert board.rows[0].slug == f"unet-{digest[:12]}"


def test_replacing_a_row_is_no_caution():
    assert labels(only_row(result("m", 1.0, warnings=[f"{REPLACES_ROW} an earlier one."]))) == []


@pytest.mark.parametrize(
    ("fields", "marks"),
    [
        ({"about": {"members": 1}}, ["deterministic"]),
        ({"about": {"members": 16}, "varies": True}, []),
        ({"varies": True}, ["output varies"]),
        ({"about": {"serves_metric": True}}, ["serves the metric"]),
        ({"data": DataInfo(kind="custom", fingerprint="f", checksums="matched")}, []),
        (
            {"data": DataInfo(kind="custom", fingerprint="f", checksums="mismatched")},
            ["checksums differ"],
        ),
    ],
)
def test_what_a_result_declares_is_marked(fields, marks):
    assert labels(only_row(result("m", 1.0, **fields))) == marks


def test_the_solver_neither_leads_nor_ties_and_sets_the_pace():
    solver = {"about": {"reference": True}, "noise": 0.0}
    (board,) = rank(
        [
            result("solver", 0.0, timing=timing(40.0, SERVER), **solver),
            result("solver", 0.0, timing=timing(10.0), **solver),
            result("first", 1.0, noise=0.1, timing=timing(250.0)),
            result("close", 1.01, noise=0.1, timing=timing(20.0, SERVER)),
            result(
                "other", 5.0, noise=0.1, timing=timing(9.0).model_copy(update={"batch_size": 7})
            ),
            result("untimed", 6.0, noise=0.1),
        ]
    )
    assert [(row.rank, row.tied, row.speed_up) for row in board.rows] == [
        (1, None, (25.0, "solver")),
        (2, True, (0.5, "solver")),
        (3, False, None),
        (4, False, None),
    ]
    assert [(row.rank, row.tied) for row in board.solvers] == [(0, None)]
