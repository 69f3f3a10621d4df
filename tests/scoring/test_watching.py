"""Following, stopping and owning a scoring, as a server does."""

import threading

import psutil
import pytest
import zarr

import emubench
from scoring_cases import WARMING, write_model
from synthetic_maps import write_monthly


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    card = write_monthly(tmp_path_factory.mktemp("monthly"))
    return emubench.load_task(card, data=card.parent)


def test_progress_reaches_the_callback_and_not_the_terminal(task, tmp_path, capsys):
    news = []
    emubench.score(write_model(tmp_path), task=task, track=False, progress=news.append)
    scoring = [(now.done, now.total) for now in news if now.stage == "Scoring tiny-monthly: test"]
    assert scoring == [(0, 72), (24, 72), (48, 72), (72, 72)]
    assert news[-1].stage == "Timing" and capsys.readouterr().err == ""


@pytest.mark.parametrize("call", [emubench.score, emubench.check])
@pytest.mark.parametrize("where", ["predicting", "loading"])
def test_cancelling_ends_a_model_that_hangs_and_tracks_nothing(
    task, tmp_path, fresh_home, call, where
):
    model = write_model(tmp_path / "model", "import time; time.sleep(3000)")
    if where == "loading":
        (model / "model.py").write_text("import time; time.sleep(3000)")
    cancel, children = threading.Event(), set(psutil.Process().children())
    threading.Timer(1.5, cancel.set).start()
    with pytest.raises(emubench.CancelledError):
        call(model, task=task, cancel=cancel)
    assert set(psutil.Process().children()) <= children
    assert not (fresh_home / "pending").exists() and not (fresh_home / "mlflow.db").exists()


def test_only_the_caller_sets_an_owner_and_an_owned_entry_is_no_reference(task, tmp_path):
    manifest = write_model(tmp_path) / "submission.toml"
    text = manifest.read_text()
    manifest.write_text("reference = true\n" + text)
    assert emubench.score(tmp_path, task=task, track=False).submission.reference
    owned = emubench.score(tmp_path, task=task, track=False, owner="Team A").submission
    assert (owned.owner, owned.reference) == ("Team A", False)
    manifest.write_text('owner = "Team B"\n' + text)
    assert "owner" in emubench.score(tmp_path, task=task, track=False).error


def test_a_live_split_is_scored_beside_the_official_ones(task, tmp_path):
    model = write_model(tmp_path)
    both = emubench.score(model, task=task, track=False, live_split="validation")
    alone = emubench.score(model, task=task, track=False, split="validation")
    assert both.ranks and both.splits == ["validation", "test"]
    assert both.metrics["validation/score"] == alone.primary_score
    assert (alone.score, both.primary_score) == (None, both.score)


RANDOM = {
    "the global generator": "noise = np.random.standard_normal(len(inputs['CO2']))",
    "its own generator": (
        "Model.own = getattr(Model, 'own', None) or np.random.default_rng(7)\n"
        "    noise = Model.own.standard_normal(len(inputs['CO2']))"
    ),
}


@pytest.mark.parametrize("draw", RANDOM.values(), ids=RANDOM)
def test_a_seeded_random_model_is_marked_and_scores_as_its_predictions_do(task, tmp_path, draw):
    noisy = WARMING.replace("+ season", "+ season + noise[:, None, None]")
    model = write_model(tmp_path / "model", f"\n    {draw}{noisy}")
    direct = emubench.score(model, task=task, track=False)
    file = emubench.predict(model, task=task, out=tmp_path / "p.nc")
    assert emubench.score(file, task=task, track=False).metrics == direct.metrics
    assert direct.varies and "changes between runs" in direct.warnings[0]


def test_a_steady_model_is_not_marked(task, tmp_path):
    result = emubench.score(write_model(tmp_path), task=task, track=False)
    assert (result.varies, result.warnings) == (False, [])


def test_cached_references_follow_a_member_that_is_not_scored(tmp_path):
    card = write_monthly(tmp_path / "data")
    model = write_model(tmp_path / "model")

    def member_two():
        result = emubench.score(model, task=card, data=card.parent, track=False)
        return result.board, result.references[1].metrics["test/tas/time_mean_rmse"]

    board, error = member_two()
    assert member_two() == (board, error)
    tas = zarr.open_array(next(card.parent.glob("*.zarr")) / "tas", mode="r+")
    tas[:, :, 2] = tas[:, :, 0] + 5
    assert member_two() == (board, pytest.approx(5, rel=1e-4))
