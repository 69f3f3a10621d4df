"""Each kind of faulty model, through `emubench score`."""

import json
import signal
import sys
import tempfile
import uuid

import psutil
import pytest

import emubench
from emubench.cli import main
from worker_models import MAPS, bearing, leave_children, small_task, write_package

FAULTS = {
    "hang": ("time.sleep(300)", ["--timeout", "3"], "time limit of 3 s", "timeout"),
    "abort": ("os.abort()", [], "SIGABRT", "crashed"),
    "exit 0": ("os._exit(0)", [], "exited early, with status 0", "crashed"),
    "memory": (
        "kept = np.ones(2**26); time.sleep(300)",
        ["--max-memory", "0.25"],
        "256 MiB",
        "memory",
    ),
    "flood": ("while True: print('x' * 999)", ["--max-log", "1"], "log limit of 1 MiB", "output"),
    "nan": (MAPS.replace("200", "np.nan"), [], "NaN", "predictions"),
    "shape": (MAPS.replace('"rsdt"] / 4', '"rsdt"][:, :1]'), [], "shape", "predictions"),
}


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    return small_task(tmp_path_factory.mktemp("data"))


@pytest.fixture
def score(card, tmp_path, monkeypatch, capsys):
    """Run the command on a model that starts a daemon, and see that nothing is left over."""

    def run(predict, *flags):
        token, temporary = uuid.uuid4().hex, tmp_path / "temporary"
        temporary.mkdir()
        monkeypatch.setattr(tempfile, "tempdir", str(temporary))
        package = write_package(
            tmp_path / "package", predict, leave_children(token), "tiny-monthly"
        )
        words = ["score", package, "--task", card, "--data", card.parent, "--json", *flags]
        monkeypatch.setattr(sys, "argv", ["emubench", *map(str, words)])
        children = set(psutil.Process().children())
        with pytest.raises(SystemExit) as ended:
            main()
        assert not bearing(token) and set(psutil.Process().children()) <= children
        assert not list(temporary.glob("emubench*"))
        return ended.value.code or 0, capsys.readouterr()

    handler = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, handler)


@pytest.mark.parametrize(("predict", "flags", "cause", "code"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_a_failed_result_with_its_cause(score, predict, flags, cause, code):
    status, output = score(predict, *flags)
    printed = json.loads(output.out)
    assert (status, printed["status"]) == (1, "failed")
    assert cause in printed["error"] and not printed.get("metrics")
    stored = emubench.ResultStore().get(printed["run_id"])
    assert stored.error == printed["error"] and not stored.ranks
    assert stored.code == printed["code"] == code


def test_a_result_without_isolation_is_marked(score, monkeypatch):
    monkeypatch.setenv("EMUBENCH_ISOLATION", "none")
    status, output = score(MAPS)
    assert status == 0 and "without isolation" in output.err
    assert emubench.ResultStore().get(json.loads(output.out)["run_id"]).isolation == "none"


def test_required_isolation_refuses_with_status_2(score, monkeypatch):
    monkeypatch.setenv("EMUBENCH_ISOLATION", "none")
    status, output = score(MAPS, "--require-isolation")
    assert status == 2 and "--require-isolation" in output.err
