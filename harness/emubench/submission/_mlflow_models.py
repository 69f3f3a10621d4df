"""MLflow models as submissions: fetching one by its URI, and the manifest that it lacks."""

import os
from pathlib import Path

import emubench
from emubench.core.typed_files import validate
from emubench.errors import SubmissionError, UsageError
from emubench.submission.manifest import MANIFEST, MAX_NAME_LENGTH, Manifest

MARKER = "MLmodel"
_STORE_VARIABLE = "MLFLOW_TRACKING_URI"


def is_uri(source: str) -> bool:
    """Whether `source` names a model in the results store, not on disk."""
    return source.startswith(("runs:/", "models:/"))


def download(uri: str, folder: Path) -> Path:
    """Fetch a model from the results store into a new folder."""
    store = emubench.ResultStore()
    _ = store.client  # Left to itself, MLflow would create a missing store without our lock.

    from mlflow.artifacts import download_artifacts
    from mlflow.exceptions import MlflowException

    folder.mkdir()
    # On its way from a run or the registry to a logged model, MLflow forgets the URI it was given.
    earlier = os.environ.get(_STORE_VARIABLE)
    os.environ[_STORE_VARIABLE] = store.uri
    try:
        path = Path(
            download_artifacts(
                uri, dst_path=str(folder), tracking_uri=store.uri, registry_uri=store.uri
            )
        )
    except (MlflowException, OSError) as cause:
        raise UsageError(
            f"Cannot fetch {uri}: {str(cause).rstrip('.')}. If the model is in another store, "
            "set MLFLOW_TRACKING_URI."
        ) from None
    finally:
        del os.environ[_STORE_VARIABLE]
        os.environ.update({} if earlier is None else {_STORE_VARIABLE: earlier})
    if path.is_dir():
        # The registry adds this note to a download, which would change the model's hash.
        (path / "registered_model_meta").unlink(missing_ok=True)
    return path


def manifest(name: str, task_id: str | None) -> Manifest:
    """The manifest of a package that is one MLflow model."""
    if task_id is None:
        raise UsageError(
            f"{name} is an MLflow model, which names no task. Give --task, or put the model in a "
            f"package with a {MANIFEST}."
        )
    model = {"framework": "mlflow", "weights": "."}
    values = {"name": name[:MAX_NAME_LENGTH], "task": task_id, "model": model}
    return validate(Manifest, values, name, SubmissionError)
