"""Runs scorings in forks of one process, which spares each the import of MLflow.

    python interrupted_scorings.py kill|together MODEL CARD

`kill` counts the steps at which a scoring touches a file, a process or the database, then kills
scorings at 20 of those steps, and at two while the store is being created.
"""

import os
import signal
import sys
import traceback
from pathlib import Path

import mlflow.store.tracking.sqlalchemy_store  # noqa: F401
import numpy as np
from sqlalchemy import Engine, event

import emubench.scoring.evaluate

STEPS = {"os.rename", "os.mkdir", "os.rmdir", "shutil.copyfile", "subprocess.Popen", "mmap.__new__"}
mode, model, card = sys.argv[1:]
task = emubench.load_task(card, data=Path(card).parent)
count_file = Path(model).with_name("steps")


def start(name, die_at=None, after_commits=None):
    if pid := os.fork():
        return pid
    steps = commits = 0

    def step(commit=False):
        nonlocal steps, commits
        steps, commits = steps + 1, commits + commit
        if steps == die_at or commits == after_commits:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(lambda name, arguments: step() if name in STEPS else None)
    event.listen(Engine, "commit", lambda connection: step(commit=True))
    try:
        assert emubench.score(model, task=task, name=name).run_id
        count_file.write_text(str(steps))
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def status(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


if mode == "together":
    assert list(map(status, [start(f"writer-{n}") for n in range(8)])) == [0] * 8
else:
    for commits in (1, 2):
        assert status(start(f"creator-{commits}", after_commits=commits)) == -signal.SIGKILL
    assert status(start("first")) == status(start("second")) == 0
    moments = np.linspace(1, int(count_file.read_text()) - 1, 20).round().astype(int)
    assert len(set(moments)) == 20
    for moment in moments:
        assert status(start(f"killed-{moment}", die_at=moment)) == -signal.SIGKILL
    assert status(start("last")) == 0
