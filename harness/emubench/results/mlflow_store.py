"""Opening an MLflow store without falling into its traps."""

from __future__ import annotations

import logging
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from emubench.core.storage import atomic_path
from emubench.results import schema

if TYPE_CHECKING:
    from mlflow import MlflowClient

_SQLITE = "sqlite:///"
_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")


def sqlite_uri(path: Path) -> str:
    """The tracking URI of a SQLite file."""
    return _SQLITE + path.as_posix().replace("%", "%25").replace("?", "%3F")


def sqlite_file(uri: str) -> Path | None:
    """The file behind a SQLite URI; None for any other store."""
    if not uri.startswith(_SQLITE):
        return None
    from sqlalchemy import make_url

    return Path(make_url(uri).database or "").resolve()


def connect(uri: str) -> MlflowClient:
    """A client for `uri`. A SQLite store is created or migrated whole, or not at all."""
    if "DO_NOT_TRACK" not in os.environ:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    # By default MLflow retries a dead server for four minutes.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    from mlflow import MlflowClient

    logging.getLogger("mlflow.store.db.utils").setLevel(logging.WARNING)
    logging.getLogger("alembic.runtime.migration").setLevel(logging.WARNING)
    if uri.startswith(_DATABASES):
        _make_current(uri)
    return MlflowClient(tracking_uri=uri)


def without_password(text: str) -> str:
    """`text` without the user and password of any URI in it."""
    return re.sub(r"//[^/@\s]+@", "//", text)


def _make_current(uri: str) -> None:
    file = sqlite_file(uri)
    if file and (not file.exists() or schema.age_of(uri) == "older"):
        file.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{file}.lock"):
            if not file.exists():
                _create(file)
            elif schema.age_of(uri) == "older":
                schema.migrate(file, uri)
    if (age := schema.age_of(uri)) in ("older", "newer"):
        raise schema.mismatch(age, without_password(uri), file)


def _create(file: Path) -> None:
    """Migrate under another name: MLflow cannot finish migrations that were cut short."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with atomic_path(file) as partial:
        store = SqlAlchemyStore(sqlite_uri(partial), (file.parent / "artifacts").as_uri())
        store.engine.dispose()
