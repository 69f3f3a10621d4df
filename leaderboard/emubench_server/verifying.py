"""From competition.toml to a competition that can be scored, or an error before anyone uploads."""

import hashlib
import os
import shutil
import tempfile
import zipfile
from pathlib import Path

import emubench
from emubench.errors import UsageError, unknown_choice

from . import state
from .config import Config, TaskTable, read_config
from .state import Competition, HostedTask


def verified_competition(path: Path) -> Competition:
    """Read the file, and verify every task's data. Raises `UsageError` or `DataError`."""
    config, base = read_config(path), path.resolve().parent
    tasks: dict[str, HostedTask] = {}
    try:
        for table in config.tasks:
            task = _verified_task(table, base)
            if tasks.setdefault(task.info.id, task) is not task:
                raise UsageError(f"The task '{task.info.id}' is listed twice.")
        for table, task in zip(config.tasks, tasks.values(), strict=True):
            if table.handout:
                private = [path.resolve(), state.folder(), *(each.data for each in tasks.values())]
                task.handout = _handout(_resolved(base, table.handout), private)
        resolved = {
            "rules": _rules(config.rules, base),
            # A virtual environment is found through its link, so links stay as they are.
            "environments": {
                name: os.path.abspath(base / Path(python).expanduser())
                for name, python in config.environments.items()
            },
        }
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    return Competition(config=config.model_copy(update=resolved), tasks=tasks)


def scored_fingerprint(task: "emubench.Task", live_split: str) -> str:
    """The fingerprint of every split that a submission meets. Raises `DataError`."""
    splits = {split.name: split for split in task.official_splits()[0]}
    splits[live_split] = task.split(live_split)
    return emubench.fingerprint(task, list(splits.values()))


def require_sandbox() -> None:
    """Unpack a tiny archive as an upload would be. Raises `UsageError` without a sandbox."""
    with tempfile.TemporaryDirectory(dir=state.folder("scratch")) as scratch:
        probe = Path(scratch, "probe.zip")
        with zipfile.ZipFile(probe, "w") as archive:
            archive.writestr("probe.csv", "")
        options = emubench.RunOptions(require_isolation=True)
        try:
            emubench.unpack(probe, Path(scratch, "unpacked"), options=options)
        except UsageError as error:
            raise UsageError(f"A server runs strangers' code only in a sandbox. {error}") from None


def require_environments(config: Config) -> None:
    """Raise `UsageError` if a named environment is not on this machine."""
    for name, python in config.environments.items():
        if not (shutil.which(python) or shutil.which(Path(python, "bin", "python"))):
            raise UsageError(
                f"In [environments], '{name}': there is no Python at {python}. Give an "
                "interpreter, or the folder of a virtual environment."
            )


def _verified_task(table: TaskTable, base: Path) -> HostedTask:
    card = _resolved(base, table.task)
    is_card = card.is_file() or (card / "task.toml").is_file() or card.suffix == ".toml"
    data = _resolved(base, table.data) if table.data else None
    task = emubench.load_task(card if is_card else table.task, data=data)
    rankable = [name for name in task.card.splits if name != "train"]
    if table.live_split not in rankable:
        raise UsageError(unknown_choice(f"live_split of {task.id}", table.live_split, rankable))
    return HostedTask(
        fingerprint=scored_fingerprint(task, table.live_split),
        info=task.info,
        kind=task.kind,
        source=str(task.card_path or task.id),
        data=task.data,
        live_split=table.live_split,
    )


def _handout(path: Path, private: list[Path]) -> Path:
    """The file to hand out. A folder is zipped, again whenever it has changed."""
    if not path.exists():
        raise UsageError(f"There is no handout at {path}.")
    files = [path] if path.is_file() else _files_in(path)
    for file in files:
        if found := next((p for p in private if file.resolve().is_relative_to(p)), None):
            raise UsageError(
                f"The handout {path} would give away {found}, which participants must not have. "
                "Copy what they may have into a folder of its own."
            )
    if path.is_file():
        return path
    stamps = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    cache = state.folder("handouts") / _digest(path)
    zipped = cache / f"{_digest(stamps)}.zip"
    if not zipped.exists():
        shutil.rmtree(cache, ignore_errors=True)
        with (
            emubench.atomic_path(zipped) as partial,
            zipfile.ZipFile(partial, "w", strict_timestamps=False) as archive,
        ):
            for file in files:
                archive.write(file, file.relative_to(path.parent))
    return zipped


def _files_in(folder: Path) -> list[Path]:
    walked = os.walk(folder, followlinks=True)
    return sorted(Path(parent, name) for parent, _, names in walked for name in names)


def _rules(given: str, base: Path) -> str:
    """The rules are Markdown, or the name of a file that holds them."""
    if "\n" in given or not given.lower().endswith((".md", ".txt")):
        return given
    path = _resolved(base, given)
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise UsageError(f"Cannot read the rules in {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise UsageError(f"The rules in {path} are not UTF-8. Save them as UTF-8.") from None


def _resolved(base: Path, given: str) -> Path:
    return (base / Path(given.replace("\\", "/")).expanduser()).resolve()


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
