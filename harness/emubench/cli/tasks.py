"""The commands about tasks and their data."""

import re
from pathlib import Path
from typing import Annotated

import typer

import emubench
from emubench.cli._output import table
from emubench.errors import UsageError

data_app = typer.Typer(help="Download, generate or register a task's data.", no_args_is_help=True)

_BEST = {"lower": "lower", "higher": "higher", "zero": "nearer 0"}


def tasks(
    task: Annotated[str | None, typer.Argument(help="A task id, or the path of a card.")] = None,
) -> None:
    """List the tasks, or describe one."""
    if task is None:
        table(["Task", "Title"], ((name, _title(name)) for name in emubench.list_tasks()))
        return
    loaded = emubench.load_task(task)
    card, info = loaded.card, loaded.info
    print(f"{card.id}, version {card.version}: {card.title}\n\n{card.description.strip()}\n")
    for title, variables in (("Input", loaded.inputs), ("Target", loaded.targets)):
        rows = []
        for variable in variables:
            axes = map("{}={}".format, variable.dims, variable.shape)
            shape = f"({', '.join(['batch', *axes])})"
            rows.append((variable.name, shape, variable.unit, variable.description))
        table([title, "Shape (float32)", "Unit", "Meaning"], rows)
    if loaded.card_path and loaded.reader.figures == "maps":
        print("The grid is read from the data, so its sizes may differ from these.\n")
    table(
        ["Split", "Role", "Rule"],
        (
            (name, card.role(name), "; ".join(f"{key} = {value}" for key, value in rule.items()))
            for name, rule in card.splits.items()
        ),
    )
    table(
        ["Metric", "Unit", "Better", "Meaning"],
        (
            (s.key + " (primary)" * (s.key == info.primary), s.unit, _BEST[s.direction], s.title)
            for s in info.metrics
        ),
    )
    if card.weights:
        terms = (f"{weight:g} {key}" for key, weight in card.weights.items() if weight)
        print(f"Weights: {', '.join(terms)}")
    print(f"Data: {loaded.data}")


@data_app.command()
def prepare(
    task: Annotated[str, typer.Argument(help="A task id, or the path of a card.")],
    data: Annotated[Path | None, typer.Option(help="Where the data lies, or is to go.")] = None,
    stand_in: Annotated[
        bool, typer.Option("--stand-in", help="Write labelled stand-in data in the same layout.")
    ] = False,
    years: Annotated[str | None, typer.Option(help="Which years, as in 1990,2007-2014.")] = None,
    size: Annotated[
        int | None, typer.Option(help="The stand-in's size; see the task's page.")
    ] = None,
    table: Annotated[str | None, typer.Option(help="The optics table: 1e6 to 1e9.")] = None,
) -> None:
    """Download, generate or register a task's data, then verify it."""
    chosen = None if years is None else _parse_years(years)
    ready = emubench.prepare_data(
        task, data=data, stand_in=stand_in, years=chosen, size=size, table=table
    )
    print(f"{ready.id}: {ready.kind} data is ready in {ready.data}")


def _parse_years(text: str) -> list[int]:
    years: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{4})\s*(?:[-\u2013]\s*(\d{4})\s*)?", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise UsageError(f"Cannot read '{part}' in --years. Write them as 1990,2007-2014.")
        years.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sorted(years)


def _title(task: str) -> str:
    try:
        return emubench.load_task(task).card.title
    except UsageError as error:
        return f"(unusable) {error}"
