"""Measure and end everything that descends from this process."""

import os
import re
import signal
import time
from contextlib import suppress
from pathlib import Path

import psutil

from emubench.core.scratch import bytes_in

from .sandbox.launch import Launched
from .sandbox.namespaces import WRITABLE

_SURVEY_SECONDS = 0.5


class ProcessTree:
    """The model's processes, and the most memory that they have held at once."""

    def __init__(self, launched: Launched, scratch: str, memory_limit: int) -> None:
        self._launched, self._scratch, self._limit = launched, scratch, memory_limit
        self._next_survey = 0.0
        self.members: list[psutil.Process] = []
        self.peak_bytes = 0
        self.scratch_bytes = 0

    def measure(self, *, thorough: bool = False) -> None:
        """Update the figures. Finding new processes and files is slower, so it is done less."""
        survey = thorough or time.monotonic() >= self._next_survey
        if survey:
            self.members = psutil.Process().children(recursive=True)[self._launched.helpers :]
            self.scratch_bytes = self._measure_scratch()
        sizes = [_resident(member) for member in self.members]
        total = sum(now for now, _ in sizes)
        if len(sizes) > 1:
            # Forked processes share pages, which a plain sum would count many times.
            total = sum(map(_share, self.members)) if survey or total > self._limit else 0
        self.peak_bytes = max(self.peak_bytes, total, *(peak for _, peak in sizes))
        if survey:
            self._next_survey = time.monotonic() + _SURVEY_SECONDS

    def _measure_scratch(self) -> int:
        if not self._launched.helpers:
            return bytes_in(self._scratch)
        with suppress(OSError, IndexError):
            mounts = [os.statvfs(f"/proc/{self.members[0].pid}/root{path}") for path in WRITABLE]
            return sum((mount.f_blocks - mount.f_bfree) * mount.f_frsize for mount in mounts)
        return 0

    def kill(self) -> None:
        """Kill every descendant, and wait until the last has gone."""
        with suppress(OSError):  # outside Linux, orphans are known by their group alone
            os.killpg(self._launched.pid, signal.SIGKILL)
        doomed = self.members
        while True:
            for member in psutil.Process().children(recursive=True) + doomed:
                # A whole group goes at one stroke, which a chain of forks cannot outrun.
                with suppress(psutil.Error, OSError):
                    if member.is_running() and os.getpgid(member.pid) != os.getpgrp():
                        os.killpg(os.getpgid(member.pid), signal.SIGKILL)
                    member.kill()
            doomed = []
            time.sleep(0.002)
            try:
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
            except ChildProcessError:
                return


def _resident(process: psutil.Process) -> tuple[int, int]:
    """Resident bytes now, and at their highest. Linux remembers a peak between two looks."""
    with suppress(OSError, KeyError):
        status = Path(f"/proc/{process.pid}/status").read_bytes()
        fields = dict(re.findall(rb"^Vm(RSS|HWM):\s+(\d+) kB", status, re.MULTILINE))
        return int(fields[b"RSS"]) * 1024, int(fields[b"HWM"]) * 1024
    with suppress(psutil.Error):
        now = process.memory_info().rss
        return now, now
    return 0, 0


def _share(process: psutil.Process) -> int:
    with suppress(psutil.Error, AttributeError):
        return int(process.memory_full_info().pss)
    return _resident(process)[0]
