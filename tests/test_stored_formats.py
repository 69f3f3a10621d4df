"""Files as the first release stored them. They must keep opening, and keep their board."""

import json
from pathlib import Path

import pytest

import emubench

STORED = Path(__file__).parent / "stored" / "v1"


@pytest.mark.parametrize("submission", ["model", "predictions.npz"])
def test_stored_files_score_as_they_did(submission):
    (then,) = emubench.ResultStore().import_file(STORED / "export.zip")
    assert emubench.ResultStore().details(then)["test"]["tas/truth"].shape == (4, 6)
    now = emubench.score(STORED / submission, task=STORED / "task.toml", data=STORED / "data")
    assert now.board == then.board
    assert now.metrics == pytest.approx(then.metrics, rel=1e-12)
    assert now.replicates.values == pytest.approx(then.replicates.values, rel=1e-12)


def test_a_stored_registry_finds_its_card_and_data(fresh_home):
    fresh_home.mkdir()
    places = {
        "data": {"stored": str(STORED / "data")},
        "cards": {"stored": str(STORED / "task.toml")},
    }
    (fresh_home / "registry.json").write_text(json.dumps({"format_version": 1, **places}))
    assert emubench.load_task("stored").split("test").size == 8
