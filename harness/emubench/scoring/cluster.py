"""Score on a Dask cluster. Each worker reads its own share of the data and returns only sums."""

from __future__ import annotations

import functools
import itertools
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib import metadata
from typing import TYPE_CHECKING, Any, Self

from emubench import __version__
from emubench.arrays import Shapes
from emubench.core.extras import install_advice
from emubench.core.progress import notice
from emubench.core.watching import stop_if_cancelled
from emubench.errors import SubmissionError, UsageError
from emubench.metrics.metric import Metric, Sums, merge
from emubench.result import Timing
from emubench.scoring.pipeline import Report
from emubench.scoring.timing import scoring_spans
from emubench.submission.package import Submission
from emubench.tasks.fingerprint import fingerprint
from emubench.tasks.reader import Split
from emubench.tasks.task import Task
from emubench.worker.options import RunOptions

if TYPE_CHECKING:
    from distributed import Client, Future

WORKER_WAIT_SECONDS = 600.0
"""How long a cluster may be without workers, as while a batch system queues them."""

_IDLE_WAIT_SECONDS = 60.0
_POLL_SECONDS = 1.0
_FETCH_SECONDS = 120.0
# Enough shares to even out unlike workers, and to lose little with a worker that dies.
_SHARES_PER_THREAD, _FEWEST_SHARES = 4, 32


@contextmanager
def connect_cluster(address: str) -> Iterator[Client]:
    """Yield a Dask client for the scheduler at `address`, once it has a worker.

    Args:
        address: What the scheduler printed, such as `tcp://HOST:8786`.

    Raises:
        UsageError: If Dask is not installed, the scheduler cannot be reached, no worker joins
            within ten minutes, or a worker lacks this version of emubench.
    """
    try:
        from distributed import Client
    except ImportError:
        raise UsageError(f"--scheduler needs Dask. {install_advice('dask')}") from None
    example = "Give the address that the scheduler printed, such as tcp://HOST:8786."
    if not address.strip():  # Dask would start a cluster of its own
        raise UsageError(f"--scheduler is empty. {example}")
    try:
        client = Client(address.strip(), set_as_default=False, name="emubench")
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise UsageError(f"No Dask scheduler answers at {address}: {error}. {example}") from None
    try:
        _await_workers(client)
        for worker, found in client.run(metadata.version, "emubench", on_error="return").items():
            # An OSError is a worker that has just gone, which a cluster can do without.
            if found != __version__ and not isinstance(found, OSError):
                has = f"emubench {found}" if isinstance(found, str) else "no emubench"
                raise UsageError(f"The Dask worker {worker} has {has}. Install {__version__}.")
        yield client
    finally:
        client.close()


def _await_workers(client: Client) -> dict[str, int]:
    """The threads of each worker, as soon as there is one."""
    deadline = time.monotonic() + WORKER_WAIT_SECONDS
    for attempt in itertools.count():
        stop_if_cancelled()
        if client.status != "running":
            raise UsageError("The connection to the Dask scheduler was lost. Nothing was scored.")
        if workers := client.nthreads():
            break
        if time.monotonic() > deadline:
            raise UsageError(
                f"The Dask cluster has had no workers for {WORKER_WAIT_SECONDS:g} s. "
                "Start some with `dask worker ADDRESS`."
            )
        if not attempt:
            notice("Waiting for a Dask worker")
        time.sleep(_POLL_SECONDS)
    return dict(workers)


class ClusterRunner:
    """Runs a submission in one isolated process on each worker of a Dask cluster.

    A share's sums depend on nothing but its batches, so Dask may compute one again when a worker
    dies. Each is added here exactly once.
    """

    def __init__(
        self, submission: Submission, task: Task, shapes: Shapes, options: RunOptions, address: str
    ) -> None:
        if options.python is not None and options.python.exists():
            options = replace(options, python=options.python.absolute())
        self._address, self._task = address, task
        self._job_fields = submission, task, dict(shapes), options
        self._reports: dict[str, Report] = {}
        self._timing: Timing | None = None
        self._timed = False
        self._warnings: list[str] = []
        self._logs: dict[str, str] = {}
        self._pending: dict[Future, int] = {}
        self._done: queue.SimpleQueue[Future] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._client = stack.enter_context(connect_cluster(self._address))
            from emubench.scoring import cluster_session

            self._remote = cluster_session
            key = f"emubench-{uuid.uuid4().hex}"
            self._job = cluster_session.Job(key, __version__, *self._job_fields)
            self._lease = self._client.submit(int, key=key)
            stack.callback(self._finish)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def time(self, split: Split) -> Timing | None:
        """The timing passes run once, on one worker, before any other has been given work."""
        if self._timed:
            return self._timing
        with self._cluster_faults():
            data = fingerprint(self._task, [split])
            place = {"workers": [self._idlest_worker()], "allow_other_workers": True}
            notice("Timing on one Dask worker")
            self._submit(0, self._remote.time_model, split.name, data, **place)
            self._timing, self._timed = next(self._results())[1], True
        return self._timing

    def sums(self, split: Split, metric: Metric, advance: Callable[[float], None]) -> Sums:
        """Spread the split's batches over the workers, and add up what they return."""
        self.time(split)
        with self._cluster_faults():
            data = fingerprint(self._task, [split])
            spans = list(scoring_spans(self._task, split))
            threads = sum(_await_workers(self._client).values())
            count = min(len(spans), max(_FEWEST_SHARES, _SHARES_PER_THREAD * threads))
            for index in range(count):
                share = spans[index * len(spans) // count : (index + 1) * len(spans) // count]
                samples = share[-1][1] - share[0][0]
                self._submit(samples, self._remote.sum_share, split.name, data, share)
            total = metric.empty()
            for samples, part in self._results():
                merge(total, part)
                advance(samples)
            return total

    def report(self) -> Report:
        """What the workers learnt. The isolation is the weakest under which any model ran."""
        reports = list(self._reports.values())
        if not reports:
            return Report()
        warnings = list(self._warnings)
        if any(report.versions not in ({}, reports[0].versions) for report in reports):
            warnings.append(
                "The Dask workers have different package versions. Those recorded are of the "
                "worker that ran the timing passes."
            )
        isolations = (report.isolation for report in reports)
        return replace(
            reports[0],
            isolation=min(isolations, key=lambda name: ("namespaces" in name, len(name))),
            warnings=list(dict.fromkeys(warnings)),
            log="".join(f"--- {worker}\n{log}\n" for worker, log in self._logs.items() if log),
        )

    def _idlest_worker(self) -> str:
        """A worker on the machine that runs the fewest tasks; none at all, if that comes soon."""
        from distributed.comm import get_address_host

        deadline = time.monotonic() + _IDLE_WAIT_SECONDS
        for attempt in itertools.count():
            workers = _await_workers(self._client)
            load = dict.fromkeys(map(get_address_host, workers), 0)
            for worker, keys in self._client.processing().items():
                if worker in workers:
                    load[get_address_host(worker)] += len(set(keys) - {self._job.key})
            best = min(sorted(workers), key=lambda worker: load[get_address_host(worker)])
            if not load[get_address_host(best)]:
                break
            if time.monotonic() > deadline:
                self._warnings.append(self._remote.BUSY_WARNING)
                break
            if not attempt:
                notice("Waiting for an idle Dask worker to time the model on")
            time.sleep(_POLL_SECONDS)
        return best

    def _submit(self, samples: int, function: Callable[..., Any], *args: Any, **place: Any) -> None:
        # Bound in a partial, the arguments are opaque to Dask, which would search them for keys.
        call = functools.partial(function, self._job, *args)
        key = f"{function.__name__}-{uuid.uuid4().hex}"
        future = self._client.submit(call, key=key, **place)
        self._pending[future] = samples
        future.add_done_callback(self._done.put)

    def _results(self) -> Iterator[tuple[int, Any]]:
        """Yield each pending task's samples and value as it ends, or raise the first error."""
        while self._pending:
            try:
                future = self._done.get(timeout=_POLL_SECONDS)
                outcome = future.result(_FETCH_SECONDS)
            except (queue.Empty, TimeoutError) as error:
                if isinstance(error, TimeoutError):  # its worker died before it was fetched
                    self._done.put(future)
                _await_workers(self._client)
                continue
            self._reports[outcome.worker] = outcome.report
            self._warnings += outcome.report.warnings
            if isinstance(outcome.error, SubmissionError):
                raise outcome.error
            if outcome.error is not None:
                message = f"On the Dask worker {outcome.worker}: {outcome.error}"
                raise type(outcome.error)(message, code=outcome.error.code)
            yield self._pending.pop(future), outcome.value
            future.release()

    @contextmanager
    def _cluster_faults(self) -> Iterator[None]:
        """A cluster that breaks is not the submission's fault, and must not be recorded as one."""
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise UsageError(
                "Several Dask workers died on the same batches, so nothing was scored. See their "
                "logs. If they ran out of memory, give them more or lower the model's limit."
            ) from None
        except (OSError, CancelledError) as error:
            raise UsageError(f"The Dask cluster failed, so nothing was scored: {error}") from None

    def _finish(self) -> None:
        # Whatever fails here, the workers end their models once the lease has gone.
        with suppress(OSError, CancelledError):
            if self._client.status == "running":
                self._client.cancel(list(self._pending))
                self._logs = self._client.run(self._remote.finish, self._job, on_error="ignore")
