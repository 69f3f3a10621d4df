"""Start a command under the strongest isolation that works here.

Two arrangements each give the full protection: namespaces (with Landlock and seccomp on top, if
the kernel has them), or Landlock with seccomp. Anything less is reported as none.
"""

import json
import os
import re
import resource
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from . import kernel, landlock, namespaces, seccomp
from .policy import Policy

MODES = ("namespaces", "landlock", "none")
SIGNALLED = 128
"""As in a shell, a command that was killed by signal n has the exit status 128 + n."""


@dataclass(frozen=True)
class Command:
    """What to run, and the open files that it inherits."""

    arguments: list[str]
    variables: dict[str, str]
    policy: Policy
    scratch_bytes: int
    channel: int
    output: int


@dataclass(frozen=True)
class Launched:
    """A running command. Its exit status is that of `pid`, which is our child."""

    pid: int
    isolation: str
    helpers: int
    """How many processes of ours, `pid` first, stand above the command's own."""


def launch(command: Command, mode: str, scratch: str) -> Launched:
    """Run the command in one of `MODES`, or raise OSError, having run nothing.

    The mechanisms are reported on a pipe that closes before the command starts, so the command
    has no say in the report. The caller must have a single thread.
    """
    if mode != "none" and sys.platform != "linux":
        raise OSError("needs Linux")
    reading, report = os.pipe()

    def confine_and_run() -> None:
        mechanisms = _confine(command.policy, mode, scratch)
        os.write(report, json.dumps({"isolation": "+".join(mechanisms) or "none"}).encode() + b"\n")
        _execute(command, scratch)

    def be_process_one() -> None:
        namespaces.build_root(command.policy, command.scratch_bytes)
        _relay_exit(_fork(confine_and_run, report), relayed=False)

    def enter_namespaces() -> None:
        namespaces.enter()
        _relay_exit(_fork(be_process_one, report), relayed=True)

    pid = _fork(enter_namespaces if mode == "namespaces" else confine_and_run, report)
    os.close(report)
    with open(reading, "rb") as lines:
        facts = {key: value for line in lines for key, value in json.loads(line).items()}
    if "error" in facts or "isolation" not in facts:
        os.waitpid(pid, 0)
        raise OSError(facts.get("error", "the process was killed"))
    return Launched(pid, facts["isolation"], helpers=2 if mode == "namespaces" else 0)


def exit_status(wait_status: int, *, relayed: bool) -> int:
    """Decode what `os.wait` gives for the command, or for a helper that has `relayed` its end.

    The command's own status is capped, so that it cannot pose as killed with `exit(137)`.
    """
    code = os.waitstatus_to_exitcode(wait_status)
    if code < 0:
        return SIGNALLED - code
    return code if relayed else min(code, SIGNALLED)


def _fork(body: Callable[[], None], report: int) -> int:
    if pid := os.fork():
        return pid
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if sys.platform == "linux":
            kernel.die_with_parent()
        body()
    except BaseException as error:
        os.write(
            report,
            json.dumps({"error": re.sub(r"^\[Errno \d+\] ", "", str(error))}).encode() + b"\n",
        )
    finally:
        os._exit(1)


def _relay_exit(child: int, *, relayed: bool) -> NoReturn:
    """Reap orphans until `child` ends. When process 1 ends, the kernel kills all the others."""
    os.closerange(0, min(os.sysconf("SC_OPEN_MAX"), 65536))
    while True:
        pid, status = os.wait()
        if pid == child:
            os._exit(exit_status(status, relayed=relayed))


def _confine(policy: Policy, mode: str, scratch: str) -> list[str]:
    os.setsid()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(OSError):  # if the machine runs out of memory, the model should be the one to go
        Path("/proc/self/oom_score_adj").write_text("1000")
    if mode == "none":
        return []
    kernel.drop_privileges()
    private = mode == "namespaces"
    mechanisms = ["namespaces"] if private else []
    version = landlock.abi()
    if version >= landlock.OLDEST_ABI:
        writable = (*namespaces.WRITABLE, "/proc") if private else (scratch, "/proc/self")
        landlock.restrict(policy, writable)
        mechanisms.append("landlock")
    elif not private:
        raise OSError("needs Linux 6.2 or later, with Landlock switched on")
    try:
        seccomp.restrict(in_namespaces=private, signals_scoped=version >= landlock.SIGNAL_ABI)
        mechanisms.append("seccomp")
    except OSError:
        if not private:
            raise
    return mechanisms


def _execute(command: Command, scratch: str) -> NoReturn:
    os.chdir(scratch)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(command.output, 1)
    os.dup2(command.output, 2)
    os.set_inheritable(command.channel, True)
    folders = dict.fromkeys(("HOME", "TMPDIR", "NUMBA_CACHE_DIR"), scratch)
    os.execve(command.arguments[0], command.arguments, command.variables | folders)
