"""`emubench baseline`: list, train and search."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from emubench.errors import UsageError
from emubench_baselines.search.cli import command as search

app = typer.Typer(help="List, train and search the reference models.", no_args_is_help=True)


@app.command("list")
def list_command(
    task: Annotated[str | None, typer.Option(help="A task's id, or the path of its card.")] = None,
) -> None:
    """List the baselines of one task, or of all."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    import emubench
    from emubench_baselines.baseline import Baseline
    from emubench_baselines.registry import list_baselines

    by_baselines: dict[tuple[Baseline, ...], list[str]] = {}
    for name in [task] if task else emubench.list_tasks():
        try:
            loaded = emubench.load_task(name)
        except UsageError as error:
            if task:
                raise
            emubench.notice(f"Warning: {error}")
        else:
            by_baselines.setdefault(tuple(list_baselines(loaded)), []).append(loaded.id)
    console = Console()
    for baselines, ids in by_baselines.items():
        table = Table(box=None)
        for heading in ("Baseline", "Framework", "Summary"):
            table.add_column(heading, no_wrap=heading != "Summary")
        for baseline in baselines:
            extra = baseline.missing_extra
            summary = baseline.summary + (f" Needs the '{extra}' extra." if extra else "")
            table.add_row(baseline.name, baseline.framework, Text(summary))
        console.print(Text(", ".join(ids), style="bold"))
        console.print(table if table.rows else " No baselines.", "")


@app.command()
def train(
    name: Annotated[str, typer.Argument(help="A name from `emubench baseline list`.")],
    task: Annotated[str, typer.Option(help="A task's id, or the path of its card.")],
    out: Annotated[Path, typer.Option(help="The submission's folder: new, or an earlier export.")],
    data: Annotated[Path | None, typer.Option(help="The data, if it is not registered.")] = None,
    preset: Annotated[
        str, typer.Option(metavar="quick|paper", help="Minutes on a CPU, or as published.")
    ] = "quick",
    seed: Annotated[int, typer.Option(help="Seeds the weights and the order of samples.")] = 0,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. Repeatable."),
    ] = None,
) -> None:
    """Train a baseline and export it as a submission. Repeat the command to resume."""
    from emubench_baselines.job import parse_overrides
    from emubench_baselines.registry import train_baseline

    settings = parse_overrides(assignments or [])
    folder = train_baseline(
        name, task=task, out=out, data=data, preset=preset, seed=seed, settings=settings
    )
    score = [
        "emubench",
        "score",
        str(out),
        "--task",
        task,
        *(["--data", str(data)] if data else []),
    ]
    typer.echo(f"Wrote {folder}. Score it with:\n  {shlex.join(score)}")


app.command("search")(search)
