"""Keeping a database store's schema in step with the installed MLflow, losing nothing.

Left alone, a newer MLflow migrates a store in silence, in place and under no lock, after which an
older MLflow cannot open it. A migration that is cut short cannot be finished either.
"""

import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import cache
from importlib import metadata, resources
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

from emubench.core.progress import notice
from emubench.core.storage import atomic_path
from emubench.errors import TrackingError

Age = Literal["empty", "older", "current", "newer"]


def age_of(uri: str) -> Age:
    """How the schema of the database at `uri` stands to that of the installed MLflow."""
    revision, known = _revision(uri), _known_revisions()
    if revision is None:
        return "empty"
    if revision not in known:
        return "newer"
    return "current" if revision == known[0] else "older"


def migrate(file: Path, uri: str) -> None:
    """Back up a SQLite store and bring it up to date. The caller holds the store's lock.

    A copy is migrated, and then written over the store in one transaction.
    """
    backup = file.with_name(f"{file.name}.schema-{_revision(uri)}.backup")
    with atomic_path(backup) as partial:
        _copy(file, partial)
    with TemporaryDirectory(prefix="emubench-migration-") as scratch:
        copy = Path(scratch, "store.db")
        _copy(file, copy)
        words = [sys.executable, "-P", "-m", "mlflow", "db", "upgrade", f"sqlite:///{copy}"]
        done = subprocess.run(words, capture_output=True, text=True)
        if done.returncode != 0:
            cause = done.stderr.strip().rpartition("\n")[2]
            raise TrackingError(f"MLflow cannot migrate {file}, which is unchanged: {cause}")
        _copy(copy, file)
    notice(
        f"The results store {file} was migrated for MLflow {_version()}. An environment with an "
        f"older MLflow can no longer open it. The store as it was is kept in {backup}."
    )


def mismatch(age: Age, shown_uri: str, file: Path | None) -> TrackingError:
    """The error for a store that the installed MLflow must not touch."""
    if age == "older":
        return TrackingError(
            f"The MLflow store at {shown_uri} has an older schema than MLflow {_version()} needs. "
            "Back the database up, then run `mlflow db upgrade` with its URI."
        )
    backups = sorted(file.parent.glob(f"{file.name}.schema-*.backup")) if file else []
    way_back = f" The store from before is in {', '.join(map(str, backups))}." if backups else ""
    return TrackingError(
        f"The MLflow store at {shown_uri} was migrated by a newer MLflow than {_version()}. "
        f"Run `pip install --upgrade mlflow` here.{way_back}"
    )


def _revision(uri: str) -> str | None:
    from alembic.runtime.migration import MigrationContext
    from sqlalchemy import NullPool, create_engine

    with create_engine(uri, poolclass=NullPool).connect() as connection:
        return MigrationContext.configure(connection).get_current_revision()


@cache
def _known_revisions() -> list[str]:
    """The revisions of the installed MLflow, the newest first."""
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory(str(resources.files("mlflow.store.db_migrations")))
    return [script.revision for script in scripts.walk_revisions()]


def _copy(source: Path, goal: Path) -> None:
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(goal)) as new:
        old.backup(new)


def _version() -> str:
    return metadata.version("mlflow")
