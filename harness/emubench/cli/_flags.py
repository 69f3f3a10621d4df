"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from emubench.core.limits import GIB, Limits
from emubench.worker.options import RunOptions

_MIB = 2**20
DEFAULTS = Limits()

Submission = Annotated[str, typer.Argument(help="A folder, a zip or an MLflow model URI.")]
Task = Annotated[
    str | None, typer.Option(help="A task id or card; by default, the manifest's task.")
]
Data = Annotated[Path | None, typer.Option(help="The data; by default, the prepared copy.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]

Device = Annotated[str, typer.Option(help="cpu or cuda.")]
Python = Annotated[Path | None, typer.Option(help="Run the model with this interpreter.")]
Threads = Annotated[int | None, typer.Option(help="The model's threads; by default, every core.")]
RequireIsolation = Annotated[
    bool, typer.Option("--require-isolation", help="Refuse to run the model without a sandbox.")
]
Timeout = Annotated[float, typer.Option(metavar="SECONDS", help="The model's time in total.")]
MaxMemory = Annotated[float, typer.Option(metavar="GIB", help="The model's memory.")]
MaxLog = Annotated[float, typer.Option(metavar="MIB", help="The model's printed output.")]
MaxPackage = Annotated[float, typer.Option(metavar="GIB", help="The package's unpacked size.")]
MaxFiles = Annotated[int, typer.Option(help="The package's number of files.")]

MEMORY = DEFAULTS.memory_bytes / GIB
LOG = DEFAULTS.log_bytes / _MIB
PACKAGE = DEFAULTS.package_bytes / GIB


def run_options(context: typer.Context) -> RunOptions:
    """The options that the running command's flags ask for. A flag that it lacks is default."""
    given = context.params
    limits = Limits(
        timeout_seconds=given.get("timeout", DEFAULTS.timeout_seconds),
        memory_bytes=_bytes(given.get("max_memory", MEMORY), GIB),
        log_bytes=_bytes(given.get("max_log", LOG), _MIB),
        package_bytes=_bytes(given["max_package"], GIB),
        package_files=given["max_files"],
    )
    return RunOptions(
        device=given.get("device", "cpu"),
        python=Path(given["python"]) if given.get("python") else None,
        threads=given.get("threads"),
        require_isolation=given.get("require_isolation", False),
        limits=limits,
    )


def _bytes(amount: float, unit: int) -> int:
    return int(min(amount * unit, 2**62)) if amount > 0 else 0
