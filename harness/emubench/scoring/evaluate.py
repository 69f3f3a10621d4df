"""The official scoring: from a submission to a tracked result."""

import os
import platform
import shlex
import uuid
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from emubench import __version__
from emubench.core.progress import notice, progress
from emubench.core.watching import Cancel, Listener, stop_if_cancelled, watched
from emubench.errors import SubmissionError, TrackingError, UsageError
from emubench.metrics.resampling import finite_scores, jackknife
from emubench.result import DataInfo, Reference, Replicates, Result, SubmissionInfo, Timing
from emubench.results.bundle import Details
from emubench.results.store import ResultStore
from emubench.scoring.local import LocalRunner
from emubench.scoring.pipeline import Report, Runner, Source, task_for
from emubench.scoring.predictions.file import is_prediction_file, open_predictions
from emubench.submission.package import Submission, open_submission
from emubench.tasks.fingerprint import fingerprint
from emubench.tasks.reader import Split
from emubench.tasks.task import Task, load_task
from emubench.worker.options import RunOptions

_RECORDED_PACKAGES = ("numpy", "numba", "xarray", "mlflow")


@dataclass
class _Scores:
    metrics: dict[str, float] = field(default_factory=dict)
    unscored: dict[str, float] = field(default_factory=dict)
    details: Details = field(default_factory=dict)
    replicates: Replicates | None = None
    timing: Timing | None = None


def score(
    submission: Source,
    *,
    task: Source | Task | None = None,
    data: Source | None = None,
    split: str | None = None,
    name: str | None = None,
    options: RunOptions | None = None,
    scheduler: str | None = None,
    store: ResultStore | None = None,
    owner: str = "",
    track: bool = True,
    progress: Listener | None = None,
    cancel: Cancel | None = None,
) -> Result:
    """Score a package, an MLflow model or a prediction file, and track the result.

    A submission that fails gives a result whose status is `failed`.

    Args:
        submission: A package's folder or zip, an MLflow model URI, or a prediction file.
        task: An id, a card's path or a `Task`. By default, the one that the submission names.
        data: The task's data. By default, the prepared copy.
        split: Score this split alone. Without it, the test split and every OOD split on disk are
            scored, and the result is official.
        name: The entry's name, in place of the submission's own.
        options: The device, interpreter and limits for the model.
        scheduler: The address of a Dask scheduler, whose workers then run the model.
        store: Where the result is tracked. By default, `ResultStore()`.
        owner: Whose entry this is, as the caller vouches. Only a result of the same owner can
            replace its row.
        track: If false, nothing is stored.
        progress: Called with a `Progress` as each stage advances, in place of the progress bars.
        cancel: A `threading.Event`. Setting it stops the scoring, even inside a call of the model.

    Raises:
        UsageError: If an argument, the card or the environment is wrong.
        DataError: If the task's data cannot be used.
        SubmissionError: If the submission is so broken that its task is unknown.
        CancelledError: If `cancel` was set. Nothing is tracked.
    """
    options, store = options or RunOptions(), store or ResultStore()
    source = os.fspath(submission)
    if name is not None and not name.strip():
        raise UsageError("The name must not be empty.")
    known = None if task is None else load_task(task, data=data)

    with ExitStack() as stack:
        stack.enter_context(watched(progress, cancel))
        about = SubmissionInfo(name=Path(source).stem or source, sha256="", framework="unknown")
        package, file, archive, error, warnings = None, None, None, None, []
        try:
            if is_prediction_file(source):
                if scheduler:
                    raise UsageError("A prediction file is scored locally. Drop --scheduler.")
                file = stack.enter_context(open_predictions(Path(source), options.limits))
                about, archive = file.about, file.archive
                known = known or load_task(file.task_id(), data=data)
            else:
                opened = open_submission(source, options.limits, known.id if known else None)
                package = stack.enter_context(opened)
                about, archive = _describe(package), package.archive
                known = task_for(package, known, data)
                if package.manifest.task != known.id:
                    warnings.append(
                        f"The submission was made for {package.manifest.task}, not {known.id}. "
                        "Make sure that it was not trained on what is scored here."
                    )
        except SubmissionError as fault:
            if known is None:
                raise
            error = str(fault)

        splits, not_run = known.official_splits() if split is None else ([known.split(split)], [])
        data_info = DataInfo(
            fingerprint=fingerprint(known, splits),
            kind=known.kind,
            checksums=known.reader.checksums(known.data),
        )
        if data_info.checksums == "mismatched":
            warnings.append(
                "The data's archives did not match the known checksums, so it may differ from "
                "the published data."
            )
        scores, report = _Scores(), Report(isolation="not needed")
        if error is None:
            references = _references(splits)
            runner: Runner
            if package is not None:
                runner = _model_runner(package, known, splits[0], options, scheduler, store)
            else:
                from emubench.scoring.predictions.runner import FileRunner

                assert file is not None
                runner = FileRunner(file, known, splits)
            try:
                with runner:
                    scores = _run(runner, known, splits)
            except SubmissionError as fault:
                error = str(fault)
            report = runner.report()
        stop_if_cancelled()  # A model that was interrupted has not failed.

        learnt = {
            "name": (name or about.name).strip(),
            "parameters": report.parameters,
            "members": report.members,
            "owner": owner,
            # A participant must not be able to pose as the solver.
            "reference": about.reference and not owner,
        }
        result = Result(
            id=uuid.uuid4().hex,
            created=datetime.now(UTC),
            status="scored" if error is None else "failed",
            error=error,
            official=split is None,
            task=known.info,
            data=data_info,
            submission=about.model_copy(update=learnt),
            splits=[each.name for each in splits],
            not_run=not_run,
            metrics=scores.metrics,
            unscored=scores.unscored,
            varies=report.varies,
            replicates=scores.replicates,
            references=references if error is None else [],
            timing=scores.timing,
            isolation=report.isolation,
            versions=_versions(report),
            command=_command(source, task, known, data, split, name, options),
            warnings=warnings + report.warnings,
        )
        for warning in result.warnings:
            notice(f"Warning: {warning}")
        return store.keep(result, scores.details, report.log, archive) if track else result


def _model_runner(
    package: Submission,
    task: Task,
    split: Split,
    options: RunOptions,
    scheduler: str | None,
    store: ResultStore,
) -> Runner:
    if scheduler is None:
        runner = LocalRunner(package, task, split.shapes, options)
        runner.model.while_loading = lambda: _warm_up(store)
        return runner
    from emubench.scoring.cluster import ClusterRunner

    return ClusterRunner(package, task, split.shapes, options, scheduler)


def _warm_up(store: ResultStore) -> None:
    """Importing MLflow takes seconds. If the store is broken, `keep` says so later."""
    with suppress(TrackingError):
        _ = store.client


def _run(runner: Runner, task: Task, splits: list[Split]) -> _Scores:
    scores = _Scores()
    primary = next(spec for spec in task.info.metrics if spec.key == task.card.primary)
    for split in splits:
        metric = task.metric(split)
        with progress(f"Scoring {task.id}: {split.name}", split.size) as advance:
            sums = runner.sums(split, metric, advance)
        values = finite_scores(metric, sums, split.name)
        scores.metrics |= {f"{split.name}/{key}": value for key, value in values.items()}
        scores.unscored |= {f"{split.name}/{key}": v for key, v in metric.unscored(sums).items()}
        if not task.card.hidden_targets:
            scores.details[split.name] = metric.details(sums)
        if split.name == "test" and primary.resamples:
            scores.replicates = jackknife(metric, sums, primary.key)
    scores.timing = runner.time(splits[0])
    return scores


def _references(splits: list[Split]) -> list[Reference]:
    joined: dict[str, Reference] = {}
    for split in splits:
        for reference in split.references():
            metrics = {f"{split.name}/{key}": value for key, value in reference.metrics.items()}
            first = joined.setdefault(reference.name, reference.model_copy(update={"metrics": {}}))
            first.metrics.update(metrics)
    return list(joined.values())


def _describe(package: Submission) -> SubmissionInfo:
    manifest = package.manifest
    return SubmissionInfo(
        name=manifest.name,
        sha256=package.sha256,
        framework=manifest.model.framework,
        authors=list(manifest.authors),
        description=manifest.description or "",
        url=manifest.url or "",
        license=manifest.license or "",
        seed=manifest.seed,
        size_bytes=package.size_bytes,
        identity=manifest.identity,
        notes=manifest.notes,
        reference=manifest.reference,
        serves_metric=manifest.serves_metric,
    )


def _versions(report: Report) -> dict[str, str]:
    versions = {"emubench": __version__, "python": platform.python_version()}
    versions |= {package: metadata.version(package) for package in _RECORDED_PACKAGES}
    return versions | {f"model/{package}": version for package, version in report.versions.items()}


def _command(
    source: str,
    given: Source | Task | None,
    task: Task,
    data: Source | None,
    split: str | None,
    name: str | None,
    options: RunOptions,
) -> str:
    """The command line that scores the same again."""
    if isinstance(given, Task) and data is None and task.card_path is None:
        data = None if task.data == load_task(task.id).data else task.data
    elif isinstance(given, Task):
        data = task.data
    flags = {
        "--task": (task.card_path or task.id) if isinstance(given, Task) else given or task.id,
        "--data": data,
        "--split": split,
        "--name": name,
        "--device": None if options.device == "cpu" else options.device,
        "--python": options.python,
        "--threads": options.threads,
    }
    words = [word for flag, value in flags.items() if value for word in (flag, str(value))]
    return shlex.join(["emubench", "score", source, *words])
