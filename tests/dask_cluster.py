"""A real Dask scheduler and worker processes, on loopback only."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from worker_models import eventually


@dataclass
class Cluster:
    folder: Path
    stack: ExitStack
    address: str = ""

    def start(self, *arguments):
        command = [sys.executable, "-m", "dask", *map(str, arguments), "--host", "127.0.0.1"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        log = self.stack.enter_context((self.folder / "dask.log").open("a"))
        process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def add_worker(self):
        local = ["--local-directory", self.folder]
        return self.start("worker", self.address, "--nthreads", 1, "--no-nanny", *local)

    def wait_for_workers(self, count):
        from distributed import Client

        with Client(self.address, set_as_default=False) as client:
            eventually(lambda: len(client.nthreads()) == count)


@contextmanager
def running_cluster(folder, workers=2):
    """Yield a Cluster, with its `address` and the processes `scheduler` and `workers`."""
    with ExitStack() as stack:
        cluster, file = Cluster(folder, stack), folder / "scheduler.json"
        cluster.scheduler = cluster.start("scheduler", "--port", 0, "--scheduler-file", file)
        eventually(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        cluster.address = json.loads(file.read_text())["address"]
        cluster.workers = [cluster.add_worker() for _ in range(workers)]
        cluster.wait_for_workers(workers)
        yield cluster
