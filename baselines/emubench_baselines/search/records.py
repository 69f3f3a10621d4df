"""A search's folder: what was asked for, the finished trials, and the best package."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeVar

from filelock import FileLock, Timeout
from pydantic import BaseModel, ConfigDict, ValidationError

import emubench
from emubench.errors import UsageError
from emubench_baselines.export import check_destination

_LOCK = ".lock"


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    format_version: Literal[1] = 1


Stored = TypeVar("Stored", bound=_Stored)


class Trial(_Stored):
    """One network. Trials `2i` and `2i + 1` are a serial and a random one of the same size."""

    number: int
    baseline: str
    wiring: Literal["serial", "random"]
    seed: int
    settings: dict[str, int]
    """Those that differ by trial."""
    parameters: int | None = None
    score: float | None = None
    """The task's primary score on the validation split. None if the training diverged."""
    run_id: str | None = None

    @property
    def depth(self) -> int:
        """The number of hidden layers."""
        return self.settings["depth"]


class _Header(_Stored):
    identity: dict[str, Any]
    run_id: str | None = None


class Folder:
    """The files of one search. Each is written whole, so a search may be killed at any time."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.header = root / "search.json"
        self.best = root / "best"
        self.table = root / "trials.csv"
        self.plot = root / "search.png"

    def package(self, number: int) -> Path:
        """Where a trial exports its submission."""
        return self.root / "trials" / f"{number:04d}"

    @contextmanager
    def claim(self, identity: dict[str, Any]) -> Iterator[None]:
        """Start a search here, or take up one with the same `identity`, and keep others out."""
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            visible = [name for name in os.listdir(self.root) if not name.startswith(".")]
            if visible and not self.header.exists():
                raise UsageError(f"{self.root} is not empty, and holds no search. Change --out.")
            held = FileLock(self.root / _LOCK).acquire(timeout=0)
        except Timeout:
            raise UsageError(f"Another search is running in {self.root}. Wait for it.") from None
        except OSError as error:
            raise UsageError(f"Cannot write {self.root}: {error.strerror}. Change --out.") from None
        with held:
            header = _Header(identity=json.loads(json.dumps(identity)))
            earlier = _read(self.header, _Header) if self.header.exists() else None
            if earlier is None or _in_force(earlier.identity) != _in_force(header.identity):
                if earlier and self.trials():
                    raise UsageError(self._mismatch(earlier.identity, header.identity))
                if any(self.root.glob("trials/*.json")):
                    raise UsageError(f"{self.header} is missing. Change --out.")
                _write(self.header, header)
            check_destination(self.best)
            yield

    @property
    def run_id(self) -> str | None:
        """The MLflow run that the trials are nested under."""
        return _read(self.header, _Header).run_id

    @run_id.setter
    def run_id(self, run_id: str) -> None:
        _write(self.header, _read(self.header, _Header).model_copy(update={"run_id": run_id}))

    def trials(self) -> list[Trial]:
        """The finished trials, in order."""
        found = [_read(path, Trial) for path in self.root.glob("trials/[0-9]*.json")]
        return sorted(found, key=lambda trial: trial.number)

    def add(self, trial: Trial) -> None:
        """Record a finished trial."""
        _write(self.package(trial.number).with_suffix(".json"), trial)

    def discard_package(self, trial: Trial) -> None:
        """Free the space of a trial that has been beaten."""
        shutil.rmtree(self.package(trial.number), ignore_errors=True)

    def publish(self, trial: Trial) -> None:
        """Copy a trial's package to `best`."""
        check_destination(self.best)
        with emubench.atomic_path(self.best) as partial:
            shutil.copytree(self.package(trial.number), partial)
            shutil.rmtree(self.best, ignore_errors=True)

    def _mismatch(self, earlier: dict[str, Any], now: dict[str, Any]) -> str:
        changes = [
            f"{key} was {earlier.get(key)}, and is now {value}"
            for key, value in now.items()
            if earlier.get(key) != value
        ]
        return (
            f"{self.root} holds another search ({'; '.join(changes[:3])}). "
            "Repeat that search's command to resume it, or change --out."
        )


def _in_force(identity: dict[str, Any]) -> dict[str, Any]:
    """A setting that is None is as one that the search's version of emubench did not have."""
    return {key: value for key, value in identity.items() if value is not None}


def _write(path: Path, record: _Stored) -> None:
    with emubench.atomic_path(path) as partial:
        partial.write_text(record.model_dump_json(indent=2) + "\n", encoding="utf-8")


def _read(path: Path, kind: type[Stored]) -> Stored:
    try:
        return kind.model_validate_json(path.read_bytes())
    except ValidationError:
        remedy = "Delete it to run that trial again" if kind is Trial else "Change --out"
        raise UsageError(f"{path} is damaged, or from a newer emubench. {remedy}.") from None
