"""`emubench baseline search`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    task: Annotated[str, typer.Option(help="A task's id, or the path of its card.")],
    out: Annotated[Path, typer.Option(help="The search's folder: new, or one to resume.")],
    data: Annotated[Path | None, typer.Option(help="The data, if it is not registered.")] = None,
    trials: Annotated[
        int | None, typer.Option(help="How many networks, half of them randomly wired.")
    ] = None,
    preset: Annotated[
        str, typer.Option(metavar="quick|paper", help="Minutes on a CPU, or as published.")
    ] = "quick",
    seed: Annotated[int, typer.Option(help="Seeds the architectures and their training.")] = 0,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. Repeatable."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run trials on.")
    ] = None,
) -> None:
    """Compare serial with random wiring, and export the best network. Repeat to resume."""
    from emubench_baselines.job import parse_overrides
    from emubench_baselines.search.engine import search_baselines
    from emubench_baselines.search.report import summary

    found = search_baselines(
        task,
        out=out,
        data=data,
        trials=trials,
        preset=preset,
        seed=seed,
        settings=parse_overrides(assignments or []),
        scheduler=scheduler,
    )
    typer.echo(summary(found))
