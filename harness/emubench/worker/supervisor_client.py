"""The evaluator's handle on the supervisor, and the wording of what that reports."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from emubench.core.limits import Limits
from emubench.errors import Code, UsageError, unknown_choice

from .options import RunOptions
from .replies import plain_text
from .runtime.channel import Channel
from .sandbox.launch import MODES, SIGNALLED
from .sandbox.policy import Policy

_PATIENCE_SECONDS = 120
_CODES: dict[str, Code] = {
    "memory": "memory",
    "scratch": "memory",
    "log": "output",
    "lost": "killed",
}
_BOOT = (
    "import sys; sys.path[:] = sys.argv[4:]; from emubench.worker.supervisor import main; "
    "main(*map(int, sys.argv[1:4]))"
)


class Supervisor:
    """Runs one command. The supervisor's reports are trusted: the model cannot reach it."""

    def __init__(self) -> None:
        self.isolation = "none"
        self.obstacles: list[str] = []
        self.peak_bytes = 0
        self.ending: dict[str, Any] | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._final_log = ""

    def start(
        self, arguments: list[str], variables: dict[str, str], policy: Policy, options: RunOptions
    ) -> Channel:
        """Start the command, with the number of a socket as its last argument; return our end."""
        modes = _modes(options)
        control, their_control = socket.socketpair()
        model, their_model = socket.socketpair()
        self._control, self._model = Channel(control), Channel(model)
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `stop`)
        with their_control, their_model:
            with suppress(OSError):
                their_model.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**22)
            files = their_control.fileno(), their_model.fileno(), self._log.fileno()
            search = [*filter(os.path.isabs, map(str, sys.path)), str(Path(__file__).parents[2])]
            needed = ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "PYTHONHOME")
            self._process = subprocess.Popen(
                [sys.executable, "-S", "-X", "utf8", "-c", _BOOT, *map(str, files), *search],
                env={name: os.environ[name] for name in needed if name in os.environ},
                stdin=subprocess.DEVNULL,
                stdout=self._log,
                stderr=self._log,
                pass_fds=files,
                cwd="/",
                start_new_session=True,  # Ctrl-C is for the evaluator, which then hangs up
            )
        report = self._ask(
            arguments=[*arguments, str(files[1])],
            variables=variables,
            policy=asdict(policy),
            modes=modes,
            memory_bytes=int(min(options.limits.memory_bytes, 2**60)),
            log_bytes=int(min(options.limits.log_bytes, 2**60)),
            temporary=tempfile.gettempdir(),
        )
        self.obstacles = report.get("obstacles", [])
        if modes[0] != MODES[0]:
            self.obstacles.insert(0, f"EMUBENCH_ISOLATION is '{modes[0]}'")
        if report["kind"] != "launched":
            reasons = "; ".join(self.obstacles) or self.log
            if options.require_isolation:
                raise UsageError(
                    f"--require-isolation: the model cannot be isolated here ({reasons}). "
                    "Use Linux with user namespaces or Landlock switched on."
                )
            raise UsageError(f"The model's process could not be started: {reasons}")
        self.isolation = report["isolation"]
        return self._model

    def check(self, *, thorough: bool = False) -> bool:
        """Have the limits checked now. Returns whether the command is still running."""
        if self.ending is None and self._process is not None:
            self._ask(thorough=thorough)
        return self.ending is None

    def wait(self, seconds: float) -> None:
        """Give a command that has hung up the time to end."""
        deadline = time.monotonic() + seconds
        while self.check() and time.monotonic() < deadline:
            time.sleep(0.01)

    @property
    def log(self) -> str:
        """What the command has printed."""
        if self._process is None:
            return self._final_log
        descriptor = self._log.fileno()
        data = os.pread(descriptor, os.fstat(descriptor).st_size, 0)
        return plain_text(data.decode(errors="replace"))

    def interrupt(self) -> None:
        """Have the command killed, without waiting. Any thread may call this."""
        if self._process is not None:
            with suppress(OSError):
                self._control.connection.shutdown(socket.SHUT_RDWR)

    def stop(self) -> None:
        """End the command and all that it started, and wait until they are gone."""
        if self._process is None:
            return
        self._control.close()
        try:
            self._process.wait(_PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._final_log, self._process = self.log, None
        self._model.close()
        self._log.close()

    def _ask(self, **request: Any) -> dict[str, Any]:
        self._control.deadline = time.monotonic() + _PATIENCE_SECONDS
        with suppress(ConnectionError):  # its last report may still be waiting to be read
            self._control.send(request)
        try:
            report = self._control.receive()
        except (EOFError, OSError):
            report = {"kind": "ended", "cause": "lost"}
        self.peak_bytes = report.get("peak_bytes", self.peak_bytes)
        if report["kind"] == "ended":
            self.ending = report
        return report


def _modes(options: RunOptions) -> list[str]:
    first = os.environ.get("EMUBENCH_ISOLATION", "").strip().lower() or MODES[0]
    if first not in MODES:
        raise UsageError(unknown_choice("EMUBENCH_ISOLATION", first, MODES))
    modes = list(MODES[MODES.index(first) : -1 if options.require_isolation else None])
    if not modes:
        raise UsageError("--require-isolation: EMUBENCH_ISOLATION is 'none'. Unset it.")
    return modes


def ending_code(ending: dict[str, Any]) -> Code:
    """The kind of failure, from the supervisor's last report alone."""
    if ending.get("status") == SIGNALLED + signal.SIGKILL:
        return "killed"
    return _CODES.get(ending.get("cause", ""), "crashed")


def describe_ending(ending: dict[str, Any], limits: Limits, activity: str) -> str:
    """Word the supervisor's last report. `activity` reads like 'while loading'."""
    memory, cause = _size(limits.memory_bytes), ending["cause"]
    if cause != "exit":
        return {
            "memory": f"The model exceeded the memory limit of {memory} {activity}. "
            "Use less, or raise --max-memory.",
            "scratch": f"The model's scratch files reached the memory limit of {memory} "
            f"{activity}. Write less, or raise --max-memory.",
            "log": f"The model's output exceeded the log limit of {_size(limits.log_bytes)} "
            f"{activity}. Print less, or raise --max-log.",
            "processes": f"The model started too many processes {activity}.",
            "lost": f"The process that supervises the model was killed {activity}.",
        }[cause]
    number = ending["status"] - SIGNALLED
    if number not in set(signal.Signals):
        status = ending["status"] if number else f"{SIGNALLED} or more"
        return f"The model's process exited early, with status {status}, {activity}."
    name = f"{signal.Signals(number).name} ({signal.strsignal(number)})"
    hint = " The machine may have run out of memory." if number == signal.SIGKILL else ""
    return f"The model's process was killed by {name} {activity}.{hint}"


def _size(count: float) -> str:
    for unit, scale in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= scale:
            return f"{count / scale:.4g} {unit}"
    return f"{count} bytes"
