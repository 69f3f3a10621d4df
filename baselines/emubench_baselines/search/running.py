"""Running trials, here or on a Dask cluster."""

import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path

import emubench
from emubench.errors import UsageError
from emubench_baselines.job import DivergenceError, Job
from emubench_baselines.registry import find_baseline
from emubench_baselines.search.records import Folder, Trial


@dataclass(frozen=True)
class Runner:
    """What all trials of a search share. It is sent to the Dask workers."""

    task: emubench.Task
    root: Path
    preset: str
    settings: Mapping[str, object]
    store_uri: str
    parent_run: str

    def run(self, trial: Trial) -> Trial:
        """Train, export and score one trial. One that diverges gets no score."""
        folder = Folder(self.root)
        if not folder.header.exists():
            raise UsageError(f"A worker cannot see {self.root}. Put --out on a shared file system.")
        baseline = find_baseline(trial.baseline, self.task)
        baseline.require_extra()
        job = Job(
            baseline,
            self.task,
            folder.package(trial.number),
            self.preset,
            trial.seed,
            {**self.settings, **trial.settings},
            parent_run=self.parent_run,
            store=emubench.ResultStore(self.store_uri),
        )
        outcome = {}
        try:
            with job:
                trained = pkgutil.resolve_name(baseline.trainer)(job)
                score = trained.validation_score(self.task)
                outcome = {"score": score, "parameters": trained.parameters}
                job.log({"trial": trial.number, **outcome})
        except DivergenceError as error:
            emubench.notice(f"Warning: trial {trial.number} gets no score. {error}")
        return trial.model_copy(update={"run_id": job.run_id, **outcome})

    def run_all(self, trials: Sequence[Trial], scheduler: str | None) -> Iterator[Trial]:
        """Yield each trial as it finishes."""
        if scheduler is None or not trials:
            yield from map(self.run, trials)
            return
        with emubench.connect_cluster(scheduler) as client:
            from distributed import KilledWorker, as_completed

            futures = [
                client.submit(self.run, trial, pure=False, priority=-trial.number)
                for trial in trials
            ]
            try:
                for future in as_completed(futures, loop=client.loop):
                    finished = future.result()
                    # Else Dask would train it again, should the worker that holds it die.
                    future.release()
                    yield finished
            except (KilledWorker, CancelledError) as error:
                raise UsageError(
                    f"The cluster lost a trial: {error}. Check its workers' memory and logs, and "
                    "repeat the command to resume."
                ) from None
