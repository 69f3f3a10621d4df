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

from emubench import __version__, statistics
from emubench._progress import notice, progress
from emubench.bundle import Details
from emubench.errors import SubmissionError, TrackingError, UsageError
from emubench.pipeline import LocalRunner, Report, Runner, Source, task_for
from emubench.predictions.file import is_prediction_file, open_predictions
from emubench.result import DataInfo, Reference, Replicates, Result, SubmissionInfo, Timing
from emubench.submission.package import Submission, open_submission
from emubench.tasks.reader import Split
from emubench.tasks.task import Task, load_task
from emubench.tasks.verification import fingerprint
from emubench.tracking import ResultStore
from emubench.worker.options import RunOptions

_RECORDED_PACKAGES = ("numpy", "numba", "xarray", "mlflow")


@dataclass
class _Scores:
    metrics: dict[str, float] = field(default_factory=dict)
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
) -> Result:
    """Score a package, an MLflow model or a prediction file, and track the result.

    Without `split`, the test split and every OOD split on disk are scored, and the result is
    official. A submission that fails gives a result whose status is `failed`. Raises `UsageError`
    or `DataError` for faults that are not the submission's, and `SubmissionError` if it is so
    broken that its task is unknown.
    """
    options, store = options or RunOptions(), store or ResultStore()
    source = os.fspath(submission)
    if name is not None and not name.strip():
        raise UsageError("The name must not be empty.")
    known = None if task is None else load_task(task, data=data)

    with ExitStack() as stack:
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
        data_info = DataInfo(fingerprint=fingerprint(known, splits), kind=known.kind)
        for each in splits:
            each.targets(0, 1)  # Generated data is made now, not beside the model's timed passes.
        scores, report = _Scores(), Report(isolation="not needed")
        if error is None:
            references = _references(splits)
            runner: Runner
            if package is not None:
                runner = _model_runner(package, known, splits[0], options, scheduler, store)
            else:
                from emubench.predictions.runner import FileRunner

                assert file is not None
                runner = FileRunner(file, known, splits)
            try:
                with runner:
                    scores = _run(runner, known, splits)
            except SubmissionError as fault:
                error = str(fault)
            report = runner.report()

        result = Result(
            id=uuid.uuid4().hex,
            created=datetime.now(UTC),
            status="scored" if error is None else "failed",
            error=error,
            official=split is None,
            task=known.info,
            data=data_info,
            submission=about.model_copy(
                update={"name": (name or about.name).strip(), "parameters": report.parameters}
            ),
            splits=[each.name for each in splits],
            not_run=not_run,
            metrics=scores.metrics,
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
        return store.keep(result, scores.details, report.log, archive)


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
    from emubench.cluster import ClusterRunner

    return ClusterRunner(package, task, split.shapes, options, scheduler)


def _warm_up(store: ResultStore) -> None:
    """Importing MLflow takes seconds. If the store is broken, `keep` says so later."""
    with suppress(TrackingError):
        _ = store.client


def _run(runner: Runner, task: Task, splits: list[Split]) -> _Scores:
    scores = _Scores(timing=runner.time(splits[0]))
    for split in splits:
        metric = split.metric()
        with progress(f"Scoring {task.id}: {split.name}", split.size) as advance:
            sums = runner.sums(split, metric, advance)
        values = statistics.finite_scores(metric, sums, split.name)
        scores.metrics |= {f"{split.name}/{key}": value for key, value in values.items()}
        if not task.card.hidden_targets:
            scores.details[split.name] = metric.details(sums)
        if split.name == "test":
            scores.replicates = statistics.jackknife(metric, sums, task.card.primary)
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
