"""The server's folder, and the competition as `server run` last found it.

The scorer and the organiser's commands read that record, so they agree with the running server
even while competition.toml is being edited.
"""

import hashlib
import json
import os
from functools import cache
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

import emubench
from emubench.errors import UsageError
from emubench.result import DataKind, MetricSpec, TaskInfo

from .config import Config

RECORD = "competition.json"


class HostedTask(BaseModel):
    """A task whose data has been verified."""

    info: TaskInfo
    kind: DataKind
    source: str
    """An id, or the absolute path of a card."""
    data: Path
    live_split: str
    fingerprint: str
    handout: Path | None = None

    @property
    def board(self) -> str:
        """A submission's scores stand only while this stays the same."""
        info = self.info
        rules = [info.id, info.version, info.card_digest, self.fingerprint, self.live_split]
        return hashlib.sha256(json.dumps(rules).encode()).hexdigest()[:16]

    @property
    def primary(self) -> MetricSpec:
        return next(spec for spec in self.info.metrics if spec.key == self.info.primary)

    def load(self) -> "emubench.Task":
        return emubench.load_task(self.source, data=self.data)


class Competition(BaseModel):
    """The configuration, with its paths resolved and its tasks by id."""

    format_version: Literal[1] = 1
    config: Config
    tasks: dict[str, HostedTask]


def folder(name: str = "") -> Path:
    """The server's folder, or one inside it. Only this user can enter it."""
    top = emubench.home() / "server"
    top.mkdir(mode=0o700, parents=True, exist_ok=True)
    (top / name).mkdir(exist_ok=True)
    return top / name


def has_run() -> bool:
    """Whether a competition has been started in this home."""
    return (folder() / RECORD).exists()


@cache
def competition() -> Competition:
    """The competition of the last start. Raises `UsageError` if there has been none."""
    path = folder() / RECORD
    if not path.exists():
        raise UsageError(
            f"No competition has run in {emubench.home()}. Set EMUBENCH_HOME as for the server, "
            "or start one with `emubench server run competition.toml`."
        )
    try:
        return Competition.model_validate_json(path.read_bytes())
    except ValidationError:
        raise UsageError(
            f"{path} is damaged or from a newer emubench. `emubench server run` writes it anew."
        ) from None


def remember(started: Competition) -> None:
    """Make `started` the competition of this home."""
    with emubench.atomic_path(folder() / RECORD) as partial:
        partial.write_text(started.model_dump_json(indent=1), encoding="utf-8")
    competition.cache_clear()


def flush(path: Path) -> None:
    """Have a file, or a folder's list of files, reach the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
