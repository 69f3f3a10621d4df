"""What of a result is copied into MLflow's own columns, so that its pages can find and sort it."""

import re
from collections.abc import Mapping

from emubench.result import Result

RESULT_ID, WITHDRAWN = "emubench.result_id", "emubench.withdrawn"
LONGEST_VALUE = 5000
_LONGEST_NAME = 240


def searchable(result: Result) -> tuple[dict[str, str], dict[str, str], dict[str, float]]:
    """The tags, parameters and metrics that make a result easy to find in MLflow's own pages."""
    submission = result.submission
    tags = {
        RESULT_ID: result.id,
        WITHDRAWN: result.withdrawn,
        "emubench.format_version": result.format_version,
        "emubench.status": result.status,
        "emubench.official": result.official,
        "emubench.data_kind": result.data.kind,
        "emubench.error": result.error,
        "emubench.code": result.code,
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
        "owner": submission.owner,
        "seed": submission.seed,
        "parameters": submission.parameters,
        "isolation": result.isolation,
        "command": result.command,
        "emubench": result.versions.get("emubench"),
    }
    metrics: dict[str, float] = {}
    for key, value in result.metrics.items():
        name = _metric_name(key)
        metrics[f"{name}-{len(metrics)}" if name in metrics else name] = value
    if result.timing:
        params |= result.timing.hardware.model_dump()
        timings = result.timing.model_dump(exclude={"hardware", "sweep"})
        metrics |= {f"timing/{key}": float(value) for key, value in timings.items()}
    return _as_text(tags), _as_text(params), metrics


def _metric_name(key: str) -> str:
    """MLflow refuses most punctuation, as in "rain [mm]", and what is not a plain relative path."""
    parts = re.sub(r"[^\w. /-]", "_", key)[:_LONGEST_NAME].split("/")
    return "/".join(part if part.strip(".") else "_" for part in parts)


def _as_text(values: Mapping[str, object]) -> dict[str, str]:
    given = {key: value for key, value in values.items() if value not in (None, "")}
    return {key: str(value)[:LONGEST_VALUE] for key, value in given.items()}
