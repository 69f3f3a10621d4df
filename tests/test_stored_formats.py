"""Files as earlier releases stored them. They must keep opening, and keep their board."""

import csv
import json
import shutil
import zipfile
from pathlib import Path

import pytest

import emubench
from emubench_leaderboard import build_site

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


@pytest.fixture
def stored_class(tmp_path, monkeypatch):
    """A class's folder with its whole home, moved here from /srv/class, where it was written."""
    shutil.unpack_archive(STORED.with_name("v1-home") / "class.zip", tmp_path)
    registry = tmp_path / "home" / "registry.json"
    registry.write_text(registry.read_text().replace("/srv/class", str(tmp_path)))
    monkeypatch.setenv("EMUBENCH_HOME", str(tmp_path / "home"))
    return tmp_path


def test_a_whole_home_opens_with_every_field_of_every_result(stored_class):
    store = emubench.ResultStore()
    assert store.pending() == 1
    results = {result.id: result for result in store.results()}
    files = list(stored_class.glob("home/artifacts/*/*/artifacts/result.json"))
    assert len(files) == len(results) == 8
    exported = store.export(results.values(), stored_class / "export")
    again = {record["id"]: record for record in map(read_json, exported.rglob("result.json"))}
    for then in map(read_json, files):
        now = results[then["id"]]
        assert again[now.id] == then | {"run_id": now.run_id, "withdrawn": now.withdrawn}
        assert bool(store.details(now)) == (now.status == "scored")
    assert [r.withdrawn for r in results.values() if r.withdrawn] == ["a mistake"]
    assert [result.submission.name for result in store.import_file()] == ["waiting"]


def test_a_whole_home_gives_the_boards_that_it_gave(stored_class):
    build_site(stored_class / "site")
    boards = list(stored_class.glob("boards/*.csv"))
    assert len(boards) == 2
    for then in boards:
        now = stored_class / "site" / "boards" / then.stem / then.name
        for old, new in zip(*map(read_rows, (then, now)), strict=True):
            for column, value in old.items():
                if column.startswith("interval"):
                    assert float(new[column]) == pytest.approx(float(value), rel=1e-12)
                else:
                    assert new[column] == value, column


def test_a_new_scoring_joins_a_stored_board(stored_class):
    store = emubench.ResultStore()
    shutil.rmtree(stored_class / "home" / "cache")
    then = store.get("pattern-scaling")
    package = next(stored_class.glob(f"home/artifacts/*/{then.run_id}/artifacts/package.zip"))
    pairs = [(store.get("small"), emubench.score(stored_class / "model"))]
    pairs.append((then, emubench.score(package)))
    for old, new in pairs:
        assert (old.format_version, new.format_version) == (1, 3)
        assert new.board == old.board
        assert list(new.metrics) == list(old.metrics)
        assert new.metrics == pytest.approx(old.metrics, rel=1e-6)
        assert [(s.key, s.title, s.unit) for s in new.task.metrics] == [
            (s.key, s.title, s.unit) for s in old.task.metrics
        ]


def test_results_of_format_2_open_and_export_unchanged(tmp_path):
    source, store = STORED.with_name("v2-results") / "export.zip", emubench.ResultStore()
    results = {result.submission.name: result for result in store.import_file(source)}
    small, broken = results["small"], results["broken"]
    assert (small.format_version, small.status, small.code) == (2, "scored", None)
    assert (broken.status, broken.code) == ("failed", None) and "a mistake" in broken.error
    assert records(store.export(results.values(), tmp_path / "again.zip")) == records(source)
    now = emubench.score(STORED / "model", task=STORED / "task.toml", data=STORED / "data")
    assert now.board == small.board


def test_a_failed_result_of_format_3_keeps_its_code(tmp_path):
    source, store = STORED.with_name("v3-results") / "export.zip", emubench.ResultStore()
    (result,) = store.import_file(source)
    assert (result.format_version, result.status, result.code) == (3, "failed", "exception")
    assert store.client.get_run(result.run_id).data.tags["emubench.code"] == "exception"
    assert records(store.export([result], tmp_path / "again.zip"))[result.id]["code"] == "exception"


def records(export):
    """The records in a zip by id, without the run's id, which each store gives anew."""
    with zipfile.ZipFile(export) as archive:
        found = [json.loads(archive.read(n)) for n in archive.namelist() if n.endswith(".json")]
    return {record["id"]: record | {"run_id": None} for record in found}


def read_json(path):
    return json.loads(path.read_text())


def read_rows(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))
