"""Small plain-Python submissions for the tests of the model's process."""

import os
import textwrap
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil

from emubench.core.limits import Limits
from emubench.submission.package import open_submission
from emubench.worker.options import RunOptions
from emubench.worker.process import ModelProcess

BATCH = {"x": np.arange(12, dtype=np.float32).reshape(4, 3)}
DOUBLE = 'return {"y": 2 * inputs["x"]}'
KILL_WORDS = "The model's process was killed by SIGKILL (Killed) while predicting."
_MODEL = """\
import os, signal, socket, subprocess, sys, time
import numpy as np

class Model:
    def predict(self, inputs):
{predict}

def load(package):
{load}
    return Model()
"""


def write_package(folder, predict=DOUBLE, load="pass", task="aerosol-optics-sw"):
    """Write a package whose two functions have the given bodies."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "submission.toml").write_text(
        f'name = "probe"\ntask = "{task}"\n[model]\nframework = "python"\nentry = "model:load"\n'
    )
    (folder / "model.py").write_text(
        _MODEL.format(
            predict=textwrap.indent(textwrap.dedent(predict), " " * 8),
            load=textwrap.indent(textwrap.dedent(load), " " * 4),
        )
    )
    return folder


@contextmanager
def unstarted(folder, predict=DOUBLE, load="pass", *, limits=None, hidden=(), **options):
    """A ModelProcess from x to y, not yet entered."""
    chosen = RunOptions(limits=Limits(**(limits or {})), **({"threads": 1} | options))
    with open_submission(write_package(folder / "package", predict, load), chosen.limits) as opened:
        yield ModelProcess(opened, chosen, inputs={"x": (3,)}, targets={"y": (3,)}, hidden=hidden)


@contextmanager
def running(*arguments, **options):
    with unstarted(*arguments, **options) as model, model:
        yield model


def leave_children(token):
    """Code that starts a child, and a daemon in its own session. Both bear `token`."""
    return textwrap.dedent(f"""
        sleeper = [sys.executable, "-S", "-c", "import time; time.sleep(300)", {token!r}]
        subprocess.Popen(sleeper)
        if (middle := os.fork()) == 0:
            subprocess.Popen(sleeper, start_new_session=True)
            os._exit(0)
        os.waitpid(middle, 0)
    """)


def bearing(token):
    """The living processes that have `token` as an argument."""
    return [p for p in psutil.process_iter(["cmdline"]) if token in (p.info["cmdline"] or ())]


def alive(processes):
    living = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                living.append(process)
    return living


def open_descriptors():
    return len(os.listdir("/dev/fd"))


def eventually(condition, seconds=120):
    """Wait for a condition. The bound only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


MAPS = 'return {"tas": 200 + inputs["rsdt"] / 4, "pr": np.sqrt(inputs["rsdt"]) / 5}'


def small_task(folder):
    """The card of a monthly task whose test split is 18 batches. Its data lies beside it."""
    from synthetic_maps import write_monthly

    card = write_monthly(folder)
    card.write_text(f"batch_size = 4\n{card.read_text()}")
    return card
