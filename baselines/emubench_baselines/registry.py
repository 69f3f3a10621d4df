"""Which baselines there are, and the one way to train them."""

from __future__ import annotations

import os
import pkgutil
from collections.abc import Mapping
from importlib import import_module
from itertools import chain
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
    "climsim": ("generic",),
    "dataset": ("generic",),
}
# These come first where the card has an `ensemble_size`.
_ENSEMBLE_PACKAGES = {"climate-monthly": ("ensemble",)}


def list_baselines(task: str | os.PathLike[str] | emubench.Task | None = None) -> list[Baseline]:
    """The baselines of a task, or those of every task.

    Args:
        task: An id, a card's path or a `Task`.

    Raises:
        UsageError: If there is no such task, or its card is wrong.

    Examples:
        >>> [baseline.name for baseline in list_baselines("climsim")]
        ['mean', 'ridge', 'mlp']
    """
    if task is None:
        groups = [*_PACKAGES.values(), *_ENSEMBLE_PACKAGES.values()]
    else:
        card = emubench.load_task(task).card
        groups = [_ENSEMBLE_PACKAGES.get(card.reader, ())] if card.ensemble_size else []
        groups.append(_PACKAGES.get(card.reader, ()))
    return [
        baseline
        for package in dict.fromkeys(chain.from_iterable(groups))
        for baseline in import_module(f"emubench_baselines.{package}").BASELINES
    ]


def find_baseline(name: str, task: emubench.Task) -> Baseline:
    """The task's baseline of this name.

    Args:
        name: As `emubench baseline list` shows it.
        task: The task.

    Raises:
        UsageError: If there is none, with the names that there are.
    """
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
    """Train a baseline, write it as a submission, and return its folder.

    A call that was interrupted resumes when it is repeated, if the baseline keeps checkpoints.

    Args:
        name: One of `list_baselines(task)`.
        task: An id, a card's path or a `Task`.
        out: The submission's folder: new, empty, or an unchanged earlier export.
        data: The task's data. By default, the prepared copy.
        preset: `quick` or `paper`.
        seed: Seeds the weights and the order of samples.
        settings: Overrides single values of the preset.
        store: Where the training curves go. By default, `ResultStore()`.

    Raises:
        UsageError: If an argument is wrong, or an extra is missing.
        DataError: If the task's data cannot be used.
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
