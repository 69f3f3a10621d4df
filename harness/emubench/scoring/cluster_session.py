"""What runs on a Dask worker: one model's process for each scoring, kept between its tasks."""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import distributed
from distributed.utils import sync

from emubench import __version__
from emubench.arrays import Shapes
from emubench.errors import DataError, EmubenchError, UsageError
from emubench.metrics.metric import Metric
from emubench.scoring.local import LocalRunner
from emubench.scoring.pipeline import Report, Span
from emubench.submission.package import Submission
from emubench.tasks.fingerprint import fingerprint
from emubench.tasks.reader import Split
from emubench.tasks.task import Task
from emubench.worker.options import RunOptions

BUSY_WARNING = "Other Dask tasks ran beside the timing passes, so the model may seem too slow."

_LEASE_POLL_SECONDS = 2.0
_MISSED_POLLS = 30


@dataclass(frozen=True)
class Job:
    """One scoring. The scheduler knows a task named `key` for as long as its client lives."""

    key: str
    version: str
    submission: Submission
    task: Task
    shapes: Shapes
    options: RunOptions


@dataclass(frozen=True)
class Outcome:
    """A task's answer. An error travels as a value, so that it arrives with the report."""

    worker: str
    report: Report
    value: Any = None
    error: EmubenchError | None = None


def time_model(job: Job, split: str, data: str) -> Outcome:
    """Run the timing passes on the split whose fingerprint is `data`."""
    state = distributed.get_worker().state
    finished_before = state.executed_count
    outcome = _session(job).run(split, data, lambda runner, opened, _: runner.time(opened))
    if state.executed_count > finished_before or state.executing_count > 1:
        outcome.report.warnings.append(BUSY_WARNING)
    return outcome


def sum_share(job: Job, split: str, data: str, spans: list[Span]) -> Outcome:
    """The metric's sums over some batches of the split whose fingerprint is `data`."""
    return _session(job).run(
        split, data, lambda runner, opened, metric: runner.sums(opened, metric, _ignore, spans)
    )


async def finish(job: Job, dask_worker: distributed.Worker) -> str:
    """End this worker's model, even in the middle of a call, and return its log."""
    return await asyncio.to_thread(_session(job, dask_worker).close)


def _ignore(_: float) -> None:
    """Progress is shown by the client, share by share."""


class _Session:
    def __init__(self, job: Job, worker: distributed.Worker) -> None:
        self._job, self._worker = job, worker
        options = replace(job.options, threads=job.options.threads or worker.state.nthreads)
        self._runner = LocalRunner(job.submission, job.task, job.shapes, options)
        self._splits: dict[str, tuple[Split, Metric]] = {}
        self._lock = threading.Lock()
        self._started = False
        self._error: EmubenchError | None = None

    def run(
        self, split: str, data: str, work: Callable[[LocalRunner, Split, Metric], Any]
    ) -> Outcome:
        with self._lock:
            value, error = None, self._error
            if error is None:
                try:
                    opened = self._open(split, data)
                    if not self._started:
                        self._started = True
                        self._runner.__enter__()
                    value = work(self._runner, *opened)
                except EmubenchError as fault:
                    error = self._error = fault
            report = replace(self._runner.report(), log="")
            return Outcome(self._worker.address, report, value, error)

    def _open(self, name: str, data: str) -> tuple[Split, Metric]:
        job = self._job
        if job.version != __version__:
            raise UsageError(f"It has emubench {__version__}. Install {job.version}, as here.")
        if not job.submission.root.is_dir():
            raise UsageError(
                f"It cannot see {job.submission.root}. "
                "Set EMUBENCH_HOME to a folder on a file system that all workers share."
            )
        if name not in self._splits:
            split = job.task.split(name)
            if fingerprint(job.task, [split]) != data:
                raise DataError(
                    f"Its {job.task.data} holds other data than ours does. "
                    "Keep the data on a file system that all workers share."
                )
            self._splits[name] = split, job.task.metric(split)
        return self._splits[name]

    def close(self) -> str:
        self._error = UsageError("The scoring has ended.")
        while not self._lock.acquire(timeout=0.05):
            self._runner.model.interrupt()
        try:
            self._runner.__exit__()
            return self._runner.report().log
        finally:
            self._lock.release()

    def outlive_client(self) -> None:
        """Wait until the scheduler has forgotten the job: a killed client cannot say goodbye."""
        key, worker, missed = self._job.key, self._worker, 0
        while missed < _MISSED_POLLS:
            time.sleep(_LEASE_POLL_SECONDS)
            missed += 1
            with suppress(OSError, RuntimeError):
                ask = worker.scheduler.get_task_status
                if sync(worker.loop, ask, keys=[key], callback_timeout=30)[key] is None:
                    break
                missed = 0
        self.close()
        with _sessions_lock:
            del _sessions[worker.address, key]


_sessions: dict[tuple[str, str], _Session] = {}
_sessions_lock = threading.Lock()


def _session(job: Job, worker: distributed.Worker | None = None) -> _Session:
    worker = worker or distributed.get_worker()
    with _sessions_lock:
        if (session := _sessions.get((worker.address, job.key))) is None:
            session = _sessions[worker.address, job.key] = _Session(job, worker)
            threading.Thread(target=session.outlive_client, daemon=True).start()
        return session
