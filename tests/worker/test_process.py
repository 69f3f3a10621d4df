import os
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np
import pytest

from emubench.errors import UsageError
from worker_models import BATCH, DOUBLE, running, unstarted


@pytest.fixture(params=["memfd", "file"])
def transport(request, monkeypatch):
    if request.param == "file":
        monkeypatch.delattr(os, "memfd_create", raising=False)


def test_batches_of_any_size_and_layout_cross_exactly(tmp_path, transport):
    values = np.random.default_rng(0).normal(size=(400_000, 3)).astype(np.float32)
    batches = [values[:1], values, values[::-7], values[:0], np.asfortranarray(values[:50])]
    batches.append(values[:9].astype(">f4"))
    with running(tmp_path) as model:
        answers = [model.predict({"x": batch}).arrays["y"] for batch in batches]
    for batch, answer in zip(batches, answers, strict=True):
        assert answer.dtype == np.float32
        np.testing.assert_array_equal(answer, 2 * batch)


def test_an_input_that_the_model_keeps_is_not_overwritten(tmp_path, transport):
    predict = """
        previous, self.kept = getattr(self, "kept", inputs["x"]), inputs["x"][:, ::1]
        return {"y": previous}
    """
    with running(tmp_path, predict) as model:
        seen = [model.predict({"x": BATCH["x"] + step}).arrays["y"][0, 0] for step in range(4)]
    assert seen == [0, 0, 1, 2]


def test_a_model_that_prints_reads_and_overwrites_is_harmless(tmp_path):
    predict = """
        print("read", repr(sys.stdin.read()), sys.argv[1:])
        os.write(2, b"\\x1b[2Jraw \\xff\\n")
        inputs["x"] *= 2
        return {"y": inputs.pop("x")}
    """
    given = BATCH["x"].copy()
    with running(tmp_path, predict) as model:
        first = model.predict({"x": given}).arrays["y"]
        model.predict({"x": given + 100})
    np.testing.assert_array_equal(given, BATCH["x"])
    np.testing.assert_array_equal(first, 2 * given)
    assert model.log == "read '' []\nraw \ufffd\n" * 2


def test_a_model_that_shrinks_the_shared_file_cannot_crash_the_evaluator(tmp_path, transport):
    predict = """
        import stat
        answer = 2 * inputs["x"]
        for descriptor in range(3, 30):
            try:
                if stat.S_ISREG(os.fstat(descriptor).st_mode):
                    print("found")
                    os.ftruncate(descriptor, 0)
            except OSError:
                pass
        return {"y": answer}
    """
    with running(tmp_path, predict) as model:
        for _ in range(2):
            np.testing.assert_array_equal(model.predict(BATCH).arrays["y"], 2 * BATCH["x"])
    assert "found" in model.log


def test_real_numbers_of_any_type_arrive_as_float32(tmp_path):
    predict = """
        return {"list": [1, 2], "scalar": 0.5, "half": np.float16([1.5]), "huge": np.array([1e300]),
                "masked": np.ma.array([1.0, 2.0], mask=[False, True]), "y\\x1b": [0]}
    """
    with running(tmp_path, predict) as model:
        arrays = model.predict(BATCH).arrays
    assert {array.dtype for array in arrays.values()} == {np.dtype(np.float32)}
    expected = {"list": [1, 2], "scalar": 0.5, "half": [1.5], "huge": [np.inf]}
    np.testing.assert_equal(arrays, expected | {"masked": [1, np.nan], "'y\\x1b'": [0]})


def test_the_clock_covers_loading_and_lazy_outputs(tmp_path):
    predict = """
        class Lazy:
            def __array__(self, dtype=None, copy=None):
                time.sleep(0.2)
                return inputs["x"]
        return {"y": Lazy()}
    """
    with running(tmp_path, predict, "time.sleep(0.3); Model.parameters = 7") as model:
        assert model.load_seconds >= 0.3
        assert model.predict(BATCH).seconds >= 0.2
        assert model.parameters == 7
        assert model.versions["numpy"] == np.__version__


def test_peak_memory_remembers_what_was_freed(tmp_path):
    with running(tmp_path, f"np.ones(200 * 2**20, np.uint8)\n{DOUBLE}") as model:
        before = model.peak_memory_bytes()
        model.predict(BATCH)
        if sys.platform == "linux":
            assert 190 * 2**20 < model.peak_memory_bytes() - before < 220 * 2**20
        assert before > 2**20


def test_thread_counts_are_set_before_libraries_load(tmp_path):
    load = """
        import threadpoolctl
        print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()} <= {1},
              os.environ["TF_NUM_INTRAOP_THREADS"], os.environ["NUMBA_NUM_THREADS"])
    """
    with running(tmp_path, load=load, threads=1) as model:
        assert (model.log, model.threads) == ("True 1 1\n", 1)


def test_a_forked_child_that_returns_does_not_answer(tmp_path):
    predict = f"""
        if (child := os.fork()) == 0:
            return {{"y": 0 * inputs["x"]}}
        os.waitpid(child, 0)
        {DOUBLE}
    """
    with running(tmp_path, predict) as model:
        for _ in range(2):
            np.testing.assert_array_equal(model.predict(BATCH).arrays["y"], 2 * BATCH["x"])


def test_a_stopped_model_says_so(tmp_path):
    with running(tmp_path) as model:
        pass
    with pytest.raises(UsageError, match="stopped"):
        model.predict(BATCH)


@pytest.fixture
def bare_venv(tmp_path):
    venv.create(tmp_path / "other env", symlinks=True)
    return tmp_path / "other env"


@pytest.mark.parametrize("given", ["other env/bin/python", "other env"])
def test_another_environment_runs_without_emubench(tmp_path, bare_venv, monkeypatch, given):
    packages = next(bare_venv.glob("lib/python*/site-packages"))
    (packages / "only_here.py").write_text("FACTOR = 5")
    sources = list(Path(np.__file__).parent.parent.glob("numpy*"))
    for source in sources:
        (packages / source.name).symlink_to(source)
    monkeypatch.setenv("EMUBENCH_READABLE", os.pathsep.join(map(str, sources)))
    monkeypatch.chdir(tmp_path)
    predict = """
        import importlib.util, only_here
        assert importlib.util.find_spec("emubench") is None
        return {"y": only_here.FACTOR * inputs["x"]}
    """
    with running(tmp_path, predict, python=Path(given)) as model:
        np.testing.assert_array_equal(model.predict(BATCH).arrays["y"], 5 * BATCH["x"])


def test_an_environment_without_numpy_is_a_usage_error(tmp_path, bare_venv):
    with unstarted(tmp_path, python=bare_venv) as model, pytest.raises(UsageError) as raised:
        model.__enter__()
    assert "No module named 'numpy'" in str(raised.value)
    assert "Traceback" not in str(raised.value)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (None, "no such program"),
        ("echo hello", "does not run as a Python"),
        ("""echo '{"version": [3, 8]}'""", "Python 3.9 or later"),
    ],
)
def test_a_wrong_interpreter_is_named(tmp_path, script, message):
    program = tmp_path / "python"
    if script:
        program.write_text(f"#!/bin/sh\n{script}\n")
        program.chmod(0o755)
    with unstarted(tmp_path, python=program) as model, pytest.raises(UsageError, match=message):
        model.__enter__()


def test_the_runtime_keeps_to_python_39():
    runtime = Path(sys.modules["emubench.worker"].__file__).parent / "runtime"
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", "--select=FA102"]
    checked = subprocess.run([*command, "--target-version=py39", runtime], capture_output=True)
    assert checked.returncode == 0, checked.stdout.decode()


def test_a_seed_gives_the_same_draw_in_any_process_after_any_calls(tmp_path):
    predict = 'return {"y": RNG.normal(inputs["x"])}'
    load = "global RNG; RNG = np.random.default_rng()"
    with running(tmp_path, predict, load) as model:
        other, first = (model.predict(BATCH, seed=seed).arrays["y"] for seed in (1, 2))
    with running(tmp_path, predict, load) as model:
        np.testing.assert_array_equal(model.predict(BATCH, seed=2).arrays["y"], first)
    assert (other != first).all()
