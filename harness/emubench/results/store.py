"""The results store: MLflow, with one experiment per task and one run per scoring."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlparse
from urllib.request import url2pathname

from filelock import FileLock

from emubench.core.progress import notice
from emubench.core.storage import atomic_path, home
from emubench.errors import EmubenchError, TrackingError, UsageError
from emubench.result import Result
from emubench.results import bundle, mlflow_store
from emubench.results.bundle import Details

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_RESULT_ID, _WITHDRAWN = "emubench.result_id", "emubench.withdrawn"
_PAGE = 1000
_LONGEST_VALUE = 5000
_METRICS_PER_CALL = 800


def pending_folder() -> Path:
    """Where finished results wait until the store has them."""
    return home() / "pending"


class ResultStore:
    """Results in MLflow: at `uri`, else at `MLFLOW_TRACKING_URI`, else in `EMUBENCH_HOME`.

    A run counts only once it has ended, and ending it is the last step of writing it. A writer
    that is killed therefore never leaves a result that ranks. Methods raise `TrackingError` if
    the store fails.
    """

    def __init__(self, uri: str | None = None) -> None:
        default = mlflow_store.sqlite_uri(home() / "mlflow.db")
        self.uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or default
        self._artifact_uris: dict[str, str] = {}

    @property
    def shown_uri(self) -> str:
        """The URI without any password in it."""
        return _without_password(self.uri)

    @cached_property
    def client(self) -> MlflowClient:
        """The MLflow client. A SQLite store is created on first use."""
        with self._guard():
            return mlflow_store.connect(self.uri)

    def experiment(self, name: str) -> str:
        """The id of an experiment, which is created or restored if need be."""
        client = self.client
        with self._guard(), self._lock():
            if (found := client.get_experiment_by_name(name)) is None:
                try:
                    return str(client.create_experiment(name, self._artifact_root(name)))
                except Exception:
                    # Another writer to the same server may have been quicker.
                    if (found := client.get_experiment_by_name(name)) is None:
                        raise
            if found.lifecycle_stage != "active":
                raise TrackingError(
                    f"The MLflow experiment '{name}' was deleted. Restore it with `mlflow "
                    f"experiments restore -x {found.experiment_id}`, or purge it with `mlflow gc`."
                )
            return str(found.experiment_id)

    def results(self, task: str | None = None) -> list[Result]:
        """Every result, or those of one task id, oldest first. Failed and withdrawn ones too."""
        found: dict[str, Result] = {}
        with self._guard():
            for run in self._runs(task, f"tags.`{_RESULT_ID}` != ''"):
                try:
                    result = self._load(run)
                except UsageError as error:
                    notice(f"Warning: the run {run.info.run_id} is left out. {error}")
                    continue
                if result.withdrawn is not None or result.id not in found:
                    found[result.id] = result
        return sorted(found.values(), key=lambda result: result.created)

    def get(self, run_id: str, *, task: str | None = None) -> Result:
        """The result with this run id or a unique start of it, else the latest of this name."""
        results = self.results(task)
        matches = [r for r in results if run_id and (r.run_id or "").startswith(run_id)]
        named = [r for r in results if r.submission.name == run_id]
        if named and (not matches or matches[0].run_id != run_id):
            if len({(r.task.id, *r.submission.authors) for r in named}) > 1:
                raise UsageError(f"'{run_id}' names several entries. Give a run id instead.")
            return ([r for r in named if r.ranks] or named)[-1]
        if len(matches) != 1:
            problem = "Several results match" if matches else "No result matches"
            raise UsageError(f"{problem} '{run_id}'. `emubench results list` shows the run ids.")
        return matches[0]

    def details(self, result: Result) -> Details:
        """The arrays behind a result's figures, by split. Empty if it has none."""
        with self._guard(), self._artifact(result.run_id or "", bundle.DETAILS) as file:
            return bundle.read_details(file)

    def add(self, result: Result, details: Details | None = None) -> Result:
        """Store a result, and return it with its run id. One that is there already stays."""
        with tempfile.TemporaryDirectory() as scratch:
            bundle.write_bundle(Path(scratch, "result"), result, details)
            return self._upload(result, Path(scratch, "result"))

    def keep(self, result: Result, details: Details, log: str, package: Path | None) -> Result:
        """Store a fresh result. If the store fails, it waits on disk and has no run id."""
        folder = pending_folder() / result.id
        with atomic_path(folder) as partial:
            bundle.write_bundle(partial, result, details, log or "(no output)\n", package)
        try:
            stored = self._upload(result, folder)
        except TrackingError as error:
            notice(
                f"Warning: {error}\nThe result is kept in {folder}. "
                "Run `emubench results import` when the store works again."
            )
            return result
        shutil.rmtree(folder, ignore_errors=True)
        return stored

    def pending(self) -> int:
        """How many finished results wait on disk for `import_file`."""
        return len(list(pending_folder().glob(f"[!.]*/{bundle.RESULT}")))

    def withdraw(self, run_id: str, reason: str = "") -> Result:
        """Take a result off its board. It stays in the store, with the reason."""
        result, reason = self.get(run_id), reason.strip()[:_LONGEST_VALUE] or "withdrawn"
        with self._guard(), self._lock():
            self.client.set_tag(result.run_id or "", _WITHDRAWN, reason)
        return result.model_copy(update={"withdrawn": reason})

    def export(
        self,
        results: Iterable[Result],
        out: str | os.PathLike[str],
        *,
        details: bool = True,
        packages: bool = False,
    ) -> Path:
        """Write results to a new zip, or add them to a folder. `packages` adds code and logs."""
        out = Path(out)
        if out.suffix == ".zip":
            if out.exists():
                raise UsageError(f"{out} exists. Choose another name, or delete it first.")
            with tempfile.TemporaryDirectory() as scratch, atomic_path(out) as partial:
                folder = Path(scratch, "export")
                self.export(results, folder, details=details, packages=packages)
                shutil.move(shutil.make_archive(str(folder), "zip", folder), partial)
            return out
        names = [bundle.DETAILS] * details + [bundle.LOG, bundle.PACKAGE] * packages
        out.mkdir(parents=True, exist_ok=True)
        for result in results:
            slug = re.sub(r"[^A-Za-z0-9]+", "-", result.submission.name)[:60].strip("-")
            final = out / re.sub(r"[^\w-]", "-", result.task.id) / f"{slug}-{result.id[:8]}"
            with atomic_path(final) as partial:
                bundle.write_bundle(partial, result)
                for name in names:
                    with self._guard(), self._artifact(result.run_id or "", name) as file:
                        if file.exists():
                            shutil.copyfile(file, partial / name)
                shutil.rmtree(final, ignore_errors=True)
        return out

    def import_file(self, path: str | os.PathLike[str] | None = None) -> list[Result]:
        """Store the results of an export, or by default those that wait on disk."""
        source = pending_folder() if path is None else Path(path)
        if path is None and not source.exists():
            return []
        if not bundle.read_export(source) and path is not None:
            raise UsageError(f"{source} holds no exported result.")
        stored = []
        for folder in bundle.find_bundles(source):
            with tempfile.TemporaryDirectory() as scratch:
                for name in (bundle.RESULT, bundle.DETAILS, bundle.LOG, bundle.PACKAGE):
                    if (folder / name).exists():
                        with (
                            (folder / name).open("rb") as old,
                            open(f"{scratch}/{name}", "wb") as f,
                        ):
                            shutil.copyfileobj(old, f)
                stored.append(
                    self._upload(bundle.read_result(folder / bundle.RESULT), Path(scratch))
                )
            if isinstance(folder, Path) and folder.resolve().parent == pending_folder():
                shutil.rmtree(folder, ignore_errors=True)
        return stored

    def _upload(self, result: Result, folder: Path) -> Result:
        client, experiment = self.client, self.experiment(result.task.id)
        from mlflow.entities import Metric, Param

        tags, params, numbers = _searchable(result)
        stamp = int(result.created.timestamp() * 1000)
        metrics = [Metric(key, value, stamp, 0) for key, value in numbers.items()]
        with self._guard(), self._lock():
            for run in self._runs(result.task.id, f"tags.`{_RESULT_ID}` = '{result.id}'"):
                if result.withdrawn is not None:
                    client.set_tag(run.info.run_id, _WITHDRAWN, result.withdrawn)
                return self._load(client.get_run(run.info.run_id))
            run = client.create_run(experiment, stamp, tags, result.submission.name[:200])
            run_id = run.info.run_id
            client.log_batch(run_id, params=[Param(key, value) for key, value in params.items()])
            for first in range(0, len(metrics), _METRICS_PER_CALL):
                client.log_batch(run_id, metrics=metrics[first : first + _METRICS_PER_CALL])
            client.log_artifacts(run_id, str(folder))
            client.set_terminated(run_id, "FINISHED" if result.status == "scored" else "FAILED")
        return result.model_copy(update={"run_id": run_id})

    def _runs(self, task: str | None, condition: str) -> Iterator[Run]:
        """The runs that have ended and meet an MLflow search condition."""
        client, experiments, token = self.client, [], None
        while True:
            some = client.search_experiments(max_results=_PAGE, page_token=token)
            experiments += [e.experiment_id for e in some if task in (None, e.name)]
            if not (token := some.token):
                break
        while experiments:
            page = client.search_runs(experiments, condition, max_results=_PAGE, page_token=token)
            yield from (run for run in page if run.info.status in ("FINISHED", "FAILED"))
            if not (token := page.token):
                break

    def _load(self, run: Run) -> Result:
        """Figures come from result.json, since MLflow's own columns are not exact everywhere."""
        self._artifact_uris[run.info.run_id] = run.info.artifact_uri
        with self._artifact(run.info.run_id, bundle.RESULT) as file:
            result = bundle.read_result(file)
        update = {"run_id": run.info.run_id, "withdrawn": run.data.tags.get(_WITHDRAWN)}
        return result.model_copy(update=update)

    @contextmanager
    def _artifact(self, run_id: str, name: str) -> Iterator[Path]:
        """The local path of a run's artifact. It does not exist if the run has no such file."""
        uri = self._artifact_uris.get(run_id) or self.client.get_run(run_id).info.artifact_uri
        if urlparse(uri).scheme in ("file", ""):
            folder = Path(url2pathname(urlparse(uri).path))
            if not folder.exists() and (database := mlflow_store.sqlite_file(self.uri)):
                # MLflow stores absolute paths, which go stale when the home folder is moved.
                folder = database.parent.joinpath(*folder.parts[-4:])
            yield folder / name
            return
        with tempfile.TemporaryDirectory() as scratch:
            if name == bundle.RESULT or name in [
                f.path for f in self.client.list_artifacts(run_id)
            ]:
                self.client.download_artifacts(run_id, name, scratch)
            yield Path(scratch, name)

    def _artifact_root(self, experiment: str) -> str | None:
        """A server chooses for itself. A database would choose the working directory."""
        if urlparse(self.uri).scheme in ("http", "https") or self.uri.startswith("databricks"):
            return None
        database = mlflow_store.sqlite_file(self.uri)
        folder = re.sub(r"[^\w.-]", "-", experiment)
        return ((database.parent if database else home()) / "artifacts" / folder).as_uri()

    def _lock(self) -> AbstractContextManager[object]:
        database = mlflow_store.sqlite_file(self.uri)
        return FileLock(f"{database}.lock") if database else nullcontext()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        """MLflow lets through the errors of its database, HTTP and file libraries alike."""
        try:
            yield
        except EmubenchError:
            raise
        except Exception as error:
            cause = _without_password(str(error))[:400]
            raise TrackingError(f"The MLflow store at {self.shown_uri} failed: {cause}") from error


def _without_password(text: str) -> str:
    return re.sub(r"//[^/@\s]+@", "//", text)


def _searchable(result: Result) -> tuple[dict[str, str], dict[str, str], dict[str, float]]:
    """The tags, parameters and metrics that make a result easy to find in MLflow's own pages."""
    submission = result.submission
    tags = {
        _RESULT_ID: result.id,
        _WITHDRAWN: result.withdrawn,
        "emubench.format_version": result.format_version,
        "emubench.status": result.status,
        "emubench.official": result.official,
        "emubench.data_kind": result.data.kind,
        "emubench.error": result.error,
    }
    params = {
        "task": result.task.id,
        "task_version": result.task.version,
        "data_kind": result.data.kind,
        "data_fingerprint": result.data.fingerprint,
        "splits": ", ".join(result.splits),
        "sha256": submission.sha256,
        "framework": submission.framework,
        "authors": ", ".join(submission.authors),
        "seed": submission.seed,
        "parameters": submission.parameters,
        "isolation": result.isolation,
        "command": result.command,
        "emubench": result.versions.get("emubench"),
    }
    metrics = dict(result.metrics)
    if result.timing:
        params |= result.timing.hardware.model_dump()
        timings = result.timing.model_dump(exclude={"hardware", "sweep"})
        metrics |= {f"timing/{key}": float(value) for key, value in timings.items()}
    tag_text, param_text = (
        {
            key: str(value)[:_LONGEST_VALUE]
            for key, value in group.items()
            if value not in (None, "")
        }
        for group in (tags, params)
    )
    return tag_text, param_text, metrics
