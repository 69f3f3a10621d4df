"""The search: plan the trials, run those that are missing, and keep the best."""

from __future__ import annotations

import dataclasses
import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import emubench
from emubench.errors import UsageError, unknown_choice
from emubench_baselines.job import DivergenceError, Job
from emubench_baselines.registry import find_baseline
from emubench_baselines.search.records import Folder, Trial
from emubench_baselines.search.report import Search, write_plot, write_table
from emubench_baselines.search.running import Runner
from emubench_baselines.search.spaces import Space, spaces_of


def search_baselines(
    task: str | os.PathLike[str] | emubench.Task,
    *,
    out: str | os.PathLike[str],
    data: str | os.PathLike[str] | None = None,
    trials: int | None = None,
    preset: str = "quick",
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    scheduler: str | None = None,
    store: emubench.ResultStore | None = None,
) -> Search:
    """Train serial and randomly wired networks, and select one on the validation split.

    The folder `out` gets `best` (a submission), `trials.csv` and `search.png`. Repeating a call
    resumes it, and more `trials` extend it.

    Args:
        task: An id, a card's path or a `Task`, of aerosol optics or in ClimateBench's layout.
        out: The search's folder: new, empty, or that of the same search.
        data: The task's data. By default, the prepared copy.
        trials: How many networks, half of them randomly wired. By default, as the preset has it.
        preset: `quick` or `paper`.
        seed: Seeds the architectures and their training.
        settings: Overrides single values of the search, or of its networks.
        scheduler: The address of a Dask scheduler whose workers see `out` and the data.
        store: Where the trials' curves go. By default, `ResultStore()`.

    Raises:
        UsageError: If an argument is wrong, Keras is missing, or `out` holds something else.
        DataError: If the task's data cannot be used.
        TrackingError: If the store cannot be opened.
        EmubenchError: If every trial diverges.
    """
    loaded = emubench.load_task(task, data=data)
    folder = Folder(Path(out).expanduser().resolve())
    space, shared, job = _configure(loaded, folder, preset, seed, settings or {})
    count = space.default_trials[preset] if trials is None else trials
    if count < 1:
        raise UsageError(f"A search needs at least 1 trial, not {count}.")
    identity = {
        "task": loaded.id,
        "preset": preset,
        "seed": seed,
        **dataclasses.asdict(space),
        **{key: value for key, value in job.values.items() if key not in space.controlled},
        "card": loaded.card.digest(),
        "data": _data_digest(loaded),
    }
    spec = next(spec for spec in loaded.info.metrics if spec.key == loaded.card.primary)
    store = store or emubench.ResultStore()

    with folder.claim(identity), _parent_run(store, job.experiment, folder, identity) as run_id:
        found = Search(folder.root, loaded.id, loaded.kind, spec, space.axis, folder.trials())
        runner = Runner(loaded, folder.root, preset, shared, store.uri, run_id)
        missing = sorted(set(range(count)) - {trial.number for trial in found.trials})
        if found.trials:
            emubench.notice(f"Resuming: {len(found.trials)} trials done, {len(missing)} to go.")
        planned = [space.trial(number, seed, loaded) for number in missing]
        for done, trial in enumerate(runner.run_all(planned, scheduler), 1):
            found = _record(found, folder, trial)
            result = "diverged" if trial.score is None else f"validation score {trial.score:.4g}"
            emubench.notice(f"Finished {done} of {len(planned)}: {trial.baseline}, {result}.")

        # Only the leader's package is kept, and the user may have deleted that one.
        while found.ranked and not folder.package(found.best.number).is_dir():
            found = _record(found, folder, runner.run(space.trial(found.best.number, seed, loaded)))
        write_table(found, folder.table)
        if not found.ranked:
            raise DivergenceError(
                "Every trial diverged. Search in a new --out, with a lower --set learning_rate=..."
            )
        folder.publish(found.best)
        write_plot(found, folder.plot)
        with _tolerating_tracking_faults():
            score = found.best.score or 0.0
            store.client.log_metric(run_id, "best_score", score, step=len(found.trials))
            for path in (folder.table, folder.plot):
                store.client.log_artifact(run_id, str(path))
    return found


def _configure(
    task: emubench.Task, folder: Folder, preset: str, seed: int, settings: Mapping[str, object]
) -> tuple[Space, dict[str, object], Job]:
    """The space, the settings that all trials share, and a job that has checked them."""
    spaces = spaces_of(task)
    baseline = find_baseline(spaces["quick"].baselines[0], task)
    baseline.require_extra()
    given = {key.replace("-", "_"): value for key, value in settings.items()}
    own_keys = list(dataclasses.asdict(spaces["quick"]))
    own = {key: given.pop(key) for key in own_keys if key in given}
    space = Job(baseline, task, folder.root, preset, seed, own).settings(spaces)

    known = {*own_keys, *dataclasses.asdict(space.presets()[preset])} - {*space.controlled}
    for key in given.keys() - known:
        raise UsageError(unknown_choice("search setting", key, known))
    shared = space.shortened.get(preset, {}) | given
    job = Job(baseline, task, folder.root, preset, seed, shared)
    job.settings(space.presets())
    return space, shared, job


def _data_digest(task: emubench.Task) -> str:
    """Scores on different data must not be ranked together. Moving the data changes nothing."""
    digest = hashlib.sha256()
    for name in ("train", "validation"):
        if recipe := task.split(name).recipe:
            digest.update(recipe.encode())
            continue
        for batch in task.batches(name):
            for values in (*batch.inputs.values(), *batch.targets.values()):
                digest.update(values.tobytes())
    return digest.hexdigest()[:16]


def _record(found: Search, folder: Folder, trial: Trial) -> Search:
    """Add a finished trial, and drop the package of whichever is now second."""
    folder.add(trial)
    by_number = {each.number: each for each in (*found.trials, trial)}
    found = dataclasses.replace(found, trials=[by_number[key] for key in sorted(by_number)])
    for beaten in found.ranked[1:]:
        folder.discard_package(beaten)
    return found


@contextmanager
def _parent_run(
    store: emubench.ResultStore, experiment: str, folder: Folder, identity: Mapping[str, Any]
) -> Iterator[str]:
    """The search's MLflow run, which is reopened on resuming if the store still has it."""
    client, experiment_id = store.client, store.experiment(experiment)
    from mlflow.entities import Param
    from mlflow.exceptions import MlflowException

    run_id = ""
    if earlier := folder.run_id:
        with suppress(MlflowException):
            client.update_run(earlier, status="RUNNING")
            run_id = earlier
    if not run_id:
        run = client.create_run(experiment_id, run_name=f"search-{identity['preset']}")
        run_id = folder.run_id = run.info.run_id
        client.log_batch(run_id, params=[Param(key, str(value)) for key, value in identity.items()])
    status = "KILLED"
    try:
        yield run_id
        status = "FINISHED"
    except Exception:
        status = "FAILED"
        raise
    finally:
        with _tolerating_tracking_faults():
            client.set_terminated(run_id, status)


@contextmanager
def _tolerating_tracking_faults() -> Iterator[None]:
    try:
        yield
    except Exception as cause:
        emubench.notice(f"Warning: MLflow failed, but the search's folder is whole: {cause}")
