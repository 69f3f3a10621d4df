import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import emubench
from scoring_cases import command, write_model
from synthetic_maps import write_monthly


@pytest.fixture
def card(tmp_path):
    return write_monthly(tmp_path / "data")


def drive(mode, tmp_path, card):
    driver = Path(__file__).parents[1] / "interrupted_scorings.py"
    words = [sys.executable, driver, mode, write_model(tmp_path / "model"), card]
    (scratch := tmp_path / "scratch").mkdir()
    done = subprocess.run(
        words, capture_output=True, text=True, env=os.environ | {"TMPDIR": scratch}
    )
    assert done.returncode == 0, done.stderr[-3000:]


def test_killed_scorings_leave_only_whole_results(fresh_home, tmp_path, card):
    drive("kill", tmp_path, card)
    store = emubench.ResultStore()
    runs = store.client.search_runs([store.experiment("tiny-monthly")])
    assert any(run.info.status == "RUNNING" for run in runs), "no kill fell inside an upload"
    before = store.results()
    assert {"first", "second", "last"} <= {result.submission.name for result in before}

    assert store.import_file() and not store.pending()
    after = store.results()
    assert len(after) > len(before)
    for result in after:
        assert result.ranks and result.metrics == after[0].metrics
        assert result.metrics.items() <= store.client.get_run(result.run_id).data.metrics.items()
        assert len(store.client.list_artifacts(result.run_id)) == 4
    assert len({result.submission.name for result in after}) == len(after)


def test_eight_scorings_at_once_on_a_new_store(fresh_home, tmp_path, card):
    drive("together", tmp_path, card)
    names = sorted(result.submission.name for result in emubench.ResultStore().results())
    assert names == [f"writer-{n}" for n in range(8)]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_nothing(fresh_home, tmp_path, card, number):
    model = write_model(tmp_path / "model", "import time; time.sleep(600)")
    (scratch := tmp_path / "scratch").mkdir()
    with subprocess.Popen(
        command("score", model, "--task", card, "--data", card.parent),
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": scratch},
        # A shell that runs the tests in the background has SIGINT ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if line.startswith("Scoring"))
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 128 + number
    assert not list(scratch.iterdir())
    assert not (fresh_home / "pending").exists()


@pytest.mark.parametrize("fault", ["down", "fails at the end"])
def test_a_result_outlives_a_broken_store(fresh_home, tmp_path, card, capsys, fault):
    store = emubench.ResultStore()
    store.experiment("tiny-monthly")
    blocker = fresh_home / "artifacts" / "tiny-monthly"
    blocker.parent.mkdir(exist_ok=True)
    blocker.write_text("a file where the artifacts should go")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        down = emubench.ResultStore(f"http://user:secret@127.0.0.1:{deaf.getsockname()[1]}")
        model = write_model(tmp_path / "model")
        broken = down if fault == "down" else store
        result = emubench.score(model, task=card, data=card.parent, store=broken)
    message = capsys.readouterr().err
    assert "emubench results import" in message and "secret" not in message
    assert (result.status, result.run_id, store.pending(), store.results()) == (
        "scored",
        None,
        1,
        [],
    )

    blocker.unlink()
    (imported,) = store.import_file()
    assert store.results() == [result.model_copy(update={"run_id": imported.run_id})]
    assert store.pending() == 0
