import os
import signal
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

import psutil
import pytest

from emubench.core.scratch import scratch_folder
from emubench.errors import SubmissionError, UsageError
from emubench.worker.runtime.channel import encode
from worker_models import (
    BATCH,
    DOUBLE,
    KILL_WORDS,
    alive,
    bearing,
    eventually,
    leave_children,
    open_descriptors,
    running,
    unstarted,
)

MIB = 2**20
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
SOCKET = """
import gc
line = next(o for o in gc.get_objects() if isinstance(o, socket.socket))
"""


def sending(message):
    """Code that writes a well-formed message to the evaluator."""
    return f"{SOCKET}line.sendall({bytes(encode(message))!r}); time.sleep(300)"


FAULTS = {
    "abort": ("os.abort()", "killed by SIGABRT", "crashed"),
    "segfault": (
        "import ctypes; ctypes.string_at(0)",
        r'(?s)SIGSEGV.*model.py", line 6',
        "crashed",
    ),
    "exit 0": ("print('bye'); os._exit(0)", "exited early, with status 0.*\n.*\nbye", "crashed"),
    "sys.exit": ("sys.exit(0)", r"called exit\(0\)", "package"),
    "interrupt": ("raise KeyboardInterrupt", "KeyboardInterrupt", "exception"),
    "memory": (
        "kept = [np.ones(2**20) for _ in range(100)]; time.sleep(300)",
        "limit of 300 MiB",
        "memory",
    ),
    "memory at once": ("np.empty(2**60, np.uint8)", "ran out of memory", "memory"),
    "flood": ("while True: print('x' * 999)", "log limit of 1 MiB", "output"),
    "long error": (
        "raise ValueError('x' * 5_000_000)",
        r"(?s)ValueError: x+\n\[\.\.\.\]",
        "exception",
    ),
    "none": ("pass", "NoneType|None|unnamed", "predictions"),
    "key": ("return {0: inputs['x']}", "the key 0", "predictions"),
    "text": ("return {'y': np.array(['1'])}", "'y' holds <U1", "predictions"),
    "complex": ("return {'y': inputs['x'] * 1j}", "'y' holds complex64", "predictions"),
    "booleans": ("return {'y': inputs['x'] > 0}", "'y' holds bool", "predictions"),
    "objects": ("return {'y': [None]}", "'y' holds object", "predictions"),
    "ragged": ("return {'y': [[1], [1, 2]]}", "'y' .* cannot be read as an array", "predictions"),
    "vast": (
        "return {'y': np.broadcast_to(0.0, (10**5, 10**5))}",
        r"\(100000, 100000\)",
        "predictions",
    ),
    "garbage": (
        SOCKET + "line.sendall(b'\\xff' * 64); time.sleep(300)",
        "broke its connection",
        "crashed",
    ),
    "stray answer": (
        SOCKET
        + """line.sendall(b'\\0\\0\\0\\x1d{"kind":"predicted","call":1}'); time.sleep(300)""",
        "broke its connection",
        "crashed",
    ),
}


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The folder for temporary files, which is this test's alone."""
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


@pytest.fixture(params=["namespaces", "landlock", "none"])
def mode(request, monkeypatch):
    monkeypatch.setenv("EMUBENCH_ISOLATION", request.param)


@pytest.mark.parametrize(("predict", "cause", "code"), FAULTS.values(), ids=FAULTS)
def test_a_fault_names_its_cause_and_leaves_nothing(tmp_path, predict, cause, code):
    children, descriptors = set(psutil.Process().children()), open_descriptors()
    limits = {"memory_bytes": 300 * MIB, "log_bytes": MIB}
    with running(tmp_path, predict, limits=limits) as model:
        started = set(psutil.Process().children()) - children
        started |= {process for top in started for process in top.children(recursive=True)}
        for _ in range(2):
            with pytest.raises(SubmissionError, match=cause) as raised:
                model.predict(BATCH)
        assert started and not alive(started)
    assert raised.value.code == code
    assert "worker/runtime" not in str(raised.value)
    assert len(model.log) <= MIB
    assert open_descriptors() <= descriptors


ENDINGS = {
    "SIGKILL": ("os.kill(os.getpid(), signal.SIGKILL)", "killed"),
    "its status": ("os._exit(128 + signal.SIGKILL)", "crashed"),
    "its words": (f"raise RuntimeError({KILL_WORDS!r})", "exception"),
    "its words printed": (f"print({KILL_WORDS!r}, flush=True); os._exit(1)", "crashed"),
    "its code": (sending({"kind": "fault", "cause": "killed", "text": ""}), "crashed"),
    "the environment": (sending({"kind": "fault", "cause": "environment", "text": ""}), "package"),
}


@pytest.mark.parametrize(("predict", "code"), ENDINGS.values(), ids=ENDINGS)
def test_only_a_real_kill_has_the_code_killed(tmp_path, mode, predict, code):
    with running(tmp_path, predict) as model, pytest.raises(SubmissionError) as raised:
        model.predict(BATCH)
    assert raised.value.code == code


def test_warnings_after_a_prediction_are_cleaned_and_bounded(tmp_path):
    load = """
        import gc, uuid
        channel = next(o for o in gc.get_objects() if type(o).__name__ == "Channel")
        def send(message, send=channel.send):
            if message["kind"] == "finished":
                message["warnings"] = ["\\x1b[31mred", *(uuid.uuid4().hex for _ in range(399))]
            send(message)
        channel.send = send
    """
    with running(tmp_path, load=load) as model:
        model.predict(BATCH)
        assert model.warnings[-400] == "red"
        model.predict(BATCH)
        assert len(model.warnings) == 500 and model.warnings.count("red") == 1


@pytest.mark.parametrize("where", ["load", "predict"])
def test_a_traceback_is_the_submissions_own(tmp_path, where):
    body = "try: {}['absent']\nexcept KeyError as error: raise ValueError('wrong') from error"
    with pytest.raises(SubmissionError) as raised, running(tmp_path, **{where: body}) as model:
        model.predict(BATCH)
    lines = str(raised.value).splitlines()
    assert lines[-1] == "ValueError: wrong" and "KeyError: 'absent'" in lines
    frames = [line.split(",") for line in lines if line.startswith("  File")]
    assert [(file, name) for file, _, name in frames] == [('  File "model.py"', f" in {where}")] * 2


def test_a_hang_while_loading_times_out(tmp_path):
    hanging = unstarted(tmp_path, load="time.sleep(300)", limits={"timeout_seconds": 1})
    with hanging as model, pytest.raises(SubmissionError, match="time limit of 1 s") as raised:
        model.__enter__()
    assert raised.value.code == "timeout"


def test_the_time_limit_is_a_total(tmp_path):
    slow, limits = f"time.sleep(1)\n{DOUBLE}", {"timeout_seconds": 4}
    with pytest.raises(SubmissionError, match="time limit"):  # noqa: SIM117
        with running(tmp_path, slow, limits=limits) as model:
            for _ in range(5):
                model.predict(BATCH)


def test_a_missing_gpu_is_not_the_submissions_fault(tmp_path):
    with unstarted(tmp_path, device="cuda") as model, pytest.raises(UsageError, match=r"cpu|GPU"):
        model.__enter__()


@linux
def test_memory_is_summed_over_children(tmp_path, mode):
    predict = """
        for _ in range(4):
            if os.fork() == 0:
                kept = np.ones(80 * 2**20, np.uint8)
                break
        time.sleep(300)
    """
    with running(tmp_path, predict, limits={"memory_bytes": 250 * MIB}) as model:  # noqa: SIM117
        with pytest.raises(SubmissionError, match="memory limit"):
            model.predict(BATCH)


@linux
def test_pages_that_children_share_count_once(tmp_path):
    load = """
        Model.weights = np.ones(100 * 2**20, np.uint8)
        for _ in range(4):
            if os.fork() == 0:
                time.sleep(300)
    """
    with running(tmp_path, load=load, limits={"memory_bytes": 250 * MIB}) as model:
        model.predict(BATCH)
        assert 100 * MIB < model.peak_memory_bytes() < 250 * MIB


def test_scratch_files_are_limited_and_removed(tmp_path, temporary, mode):
    predict = """
        with open("large", "wb") as file:
            for _ in range(120):
                file.write(bytes(2**20))
        time.sleep(300)
    """
    with running(tmp_path, predict, limits={"memory_bytes": 100 * MIB}) as model:  # noqa: SIM117
        with pytest.raises(SubmissionError, match="scratch files") as raised:
            model.predict(BATCH)
    assert raised.value.code == "memory"
    assert not list(temporary.iterdir())


@linux
@pytest.mark.parametrize("ending", [DOUBLE, "os._exit(0)"], ids=["returns", "exits"])
def test_children_and_daemons_end_with_the_model(tmp_path, mode, ending):
    token = uuid.uuid4().hex
    with running(tmp_path, ending, leave_children(token)) as model:
        eventually(lambda: len(bearing(token)) == 2)
        if ending != DOUBLE:
            with pytest.raises(SubmissionError, match="exited early"):
                model.predict(BATCH)
    assert not bearing(token)


@linux
def test_everything_ends_when_the_evaluator_is_killed(tmp_path, temporary, mode):
    token = uuid.uuid4().hex
    predict = leave_children(token) + "open('file', 'w').close()\nwhile True: time.sleep(1)"
    script = (
        "import pathlib, sys; from worker_models import *\n"
        "with running(pathlib.Path(sys.argv[1]), sys.argv[2]) as model: model.predict(BATCH)"
    )
    command = [sys.executable, "-c", script, tmp_path, predict]
    with subprocess.Popen(command, cwd=Path(__file__).parent.parent) as evaluator:
        try:
            eventually(lambda: len(bearing(token)) == 2)
            family = psutil.Process(evaluator.pid).children(recursive=True)
        finally:
            evaluator.send_signal(signal.SIGKILL)
    eventually(lambda: not alive(family))
    assert len(family) >= 4 and not list(temporary.iterdir())


@linux
def test_the_model_ends_when_its_supervisor_is_killed(tmp_path, temporary, mode):
    before = set(psutil.Process().children())
    with running(tmp_path) as model:
        (supervisor,) = set(psutil.Process().children()) - before
        family = supervisor.children(recursive=True)
        supervisor.kill()
        eventually(lambda: not alive(family))
        with pytest.raises(SubmissionError, match="supervises the model was killed") as raised:
            model.predict(BATCH)
    assert raised.value.code == "killed"


def test_scratch_folders_left_by_a_crash_are_swept_but_not_those_in_use(temporary):
    with scratch_folder(str(temporary)) as in_use:
        stale = temporary / "emubench-scratch-stale"
        (stale / "locked").mkdir(parents=True)
        (stale / "locked" / "file").touch()
        (stale / "locked").chmod(0)
        for folder in (stale, in_use):
            os.utime(folder, (0, 0))
        with scratch_folder(str(temporary)):
            assert Path(in_use).exists() and not stale.exists()
    assert not list(temporary.iterdir())
