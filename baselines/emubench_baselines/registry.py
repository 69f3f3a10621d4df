"""Which baselines there are, and the one way to train them."""

from __future__ import annotations

import os
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import emubench
from emubench.errors import UsageError, unknown_choice

# By reader and not by task, so that an organiser's card gets the baselines of its data layout.
_PACKAGES = {
    "aerosol-optics": ("aerosol", "aerosol_ann"),
    "climate-monthly": ("monthly",),
    "climatebench": ("climatebench",),
    "climart": ("climart",),
}
_MODULES_OF_EXTRA = {
    "torch": ("torch", "safetensors"),
    "keras": ("keras", "tensorflow"),
    "rrtmg": ("climt",),
}


@dataclass(frozen=True)
class Baseline:
    """A reference model for the tasks of one reader."""

    name: str
    reader: str
    framework: str
    """The framework of the exported package, as a manifest names it."""
    summary: str
    """One sentence. It is listed, and starts the manifest's description."""
    trainer: str
    """`module:function`, imported on use. It takes a `Job` and writes a package with `export`."""
    presets: bool = True
    """False if there is nothing to set. The package's name then has no `-quick` or `-paper`."""
    extra: str | None = None
    """The extra that training needs, if that is not the framework's own."""

    @property
    def missing_extra(self) -> str | None:
        """The extra that must be installed before training, if any."""
        extra = self.extra or self.framework
        return None if all(map(find_spec, _MODULES_OF_EXTRA.get(extra, ()))) else extra

    def require_extra(self) -> None:
        """Raise `UsageError`, naming the extra, if this baseline cannot be trained here."""
        if extra := self.missing_extra:
            raise UsageError(
                f"The baseline '{self.name}' needs the '{extra}' extra. "
                f"Install it with: pip install 'emubench[{extra}]'"
            )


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
