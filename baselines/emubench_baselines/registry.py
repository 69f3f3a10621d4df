"""Which baselines there are, and the one way to train them."""

from __future__ import annotations

import os
import pkgutil
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

import emubench
from emubench.errors import UsageError, unknown_choice
from emubench_baselines.baseline import Baseline

# By reader and not by task, so that an organiser's card gets the baselines of its data layout.
_PACKAGES = {
    "aerosol-optics": ("aerosol", "aerosol_ann"),
    "climate-monthly": ("monthly",),
    "climatebench": ("climatebench",),
    "climart": ("climart",),
}


def list_baselines(task: str | os.PathLike[str] | emubench.Task | None = None) -> list[Baseline]:
    """The baselines of a task (an id, a card's path or a `Task`), or those of every task."""
    readers = list(_PACKAGES) if task is None else [emubench.load_task(task).card.reader]
    return [
        baseline
        for reader in readers
        for package in _PACKAGES.get(reader, ())
        for baseline in import_module(f"emubench_baselines.{package}").BASELINES
    ]


def find_baseline(name: str, task: emubench.Task) -> Baseline:
    """The task's baseline of this name, or `UsageError` with the names that there are."""
    known = {baseline.name: baseline for baseline in list_baselines(task)}
    if name not in known:
        raise UsageError(unknown_choice(f"{task.id} baseline", name, known))
    return known[name]


def train_baseline(
    name: str,
    *,
    task: str | os.PathLike[str] | emubench.Task,
    out: str | os.PathLike[str],
    data: str | os.PathLike[str] | None = None,
    preset: str = "quick",
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    store: emubench.ResultStore | None = None,
) -> Path:
    """Train a baseline, write it to the folder `out` as a submission, and return that folder.

    `settings` overrides single values of the preset. Curves go to `store`. A call that was
    interrupted resumes when it is repeated. Raises `UsageError` or `DataError`.
    """
    from emubench_baselines.export import check_destination
    from emubench_baselines.job import Job

    loaded = emubench.load_task(task, data=data)
    baseline = find_baseline(name, loaded)
    baseline.require_extra()
    job = Job(baseline, loaded, Path(out), preset, seed, settings or {}, store=store)
    check_destination(job.out)
    with job:
        pkgutil.resolve_name(baseline.trainer)(job)
    return job.out
