"""What a search found: the ranking, the verdict on random wiring, the table and the plot."""

from __future__ import annotations

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

import emubench
from emubench.result import DataKind, MetricSpec
from emubench_baselines.search.records import Folder, Trial

_COLUMNS = ("number", "baseline", "wiring", "depth", "parameters", "seed", "score", "run_id")
# Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
_LOOKS = {"serial": ("#0072B2", "s", -0.1), "random": ("#D55E00", "o", 0.1)}


@dataclass(frozen=True)
class Search:
    """A search's finished trials, scored on the validation split."""

    folder: Path
    task: str
    data_kind: DataKind
    metric: MetricSpec
    axis: Literal["parameters", "depth"]
    """What the plot shows the score against."""
    trials: list[Trial]

    @property
    def ranked(self) -> list[Trial]:
        """The trials that did not diverge, best first."""
        scored = [trial for trial in self.trials if trial.score is not None]
        return sorted(scored, key=lambda trial: self.metric.badness(trial.score or 0.0))

    @property
    def best(self) -> Trial:
        """The selected trial."""
        return self.ranked[0]

    @property
    def submission(self) -> Path:
        """The selected trial's package."""
        return Folder(self.folder).best


def verdict(found: Search) -> str:
    """Compare the wirings over the pairs, whose spread includes the noise between seeds."""
    from scipy import stats

    errors = {trial.number: trial.score for trial in found.trials if trial.score}
    firsts = [number for number in errors if number % 2 == 0 and number + 1 in errors]
    logs = np.log([errors[number + 1] / errors[number] for number in firsts])
    if len(logs) < 3:
        return "Comparing the wirings takes at least 6 trials."
    margin = stats.t.ppf(0.975, len(logs) - 1) * stats.sem(logs)
    low, ratio, high = np.exp(logs.mean() + np.array([-margin, 0, margin]))
    outcome = "The wirings cannot be told apart"
    if high < 1:
        outcome = "Random wiring has the lower error"
    elif low > 1:
        outcome = "Serial wiring has the lower error"
    return (
        f"{outcome}: random / serial is {ratio:.3f} (95% interval {low:.3f} to {high:.3f}), "
        f"and random is lower in {np.sum(logs < 0)} of {len(logs)} pairs."
    )


def summary(found: Search) -> str:
    """The text that the command prints."""
    lines = [
        f"{found.task} ({found.data_kind} data): {found.metric.title} on the validation split",
        f"{'Wiring':<8}{'Trials':>7}{'Diverged':>10}{'Best':>11}{'Median':>11}",
    ]
    for wiring in _LOOKS:
        scores = [trial.score or 0.0 for trial in found.ranked if trial.wiring == wiring]
        count = sum(trial.wiring == wiring for trial in found.trials)
        figures = f"{scores[0]:>11.4g}{np.median(scores):>11.4g}" if scores else ""
        lines.append(f"{wiring:<8}{count:>7}{count - len(scores):>10}{figures}")
    best, folder = found.best, Folder(found.folder)
    return "\n".join(
        [
            *lines,
            verdict(found),
            f"Best: trial {best.number}, {best.baseline} with {best.depth} layers and "
            f"{best.parameters:,} parameters.",
            f"Wrote {folder.best}, {folder.table.name} and {folder.plot.name}.",
        ]
    )


def write_table(found: Search, path: Path) -> None:
    """One row per trial. A diverged one has no score."""
    with emubench.atomic_path(path) as partial, partial.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        writer.writerows([getattr(trial, name) for name in _COLUMNS] for trial in found.trials)


def write_plot(found: Search, path: Path) -> None:
    """Plot every trial's score against its size or depth, with a ring around the best."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, LogLocator, NullLocator

    def place(trial: Trial) -> float:
        by_depth = found.axis == "depth"
        return trial.depth + _LOOKS[trial.wiring][2] if by_depth else trial.parameters or 0

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for wiring, (colour, marker, shift) in _LOOKS.items():
        trials = [trial for trial in found.ranked if trial.wiring == wiring]
        scores = np.array([trial.score for trial in trials])
        axes.plot([*map(place, trials)], scores, marker, color=colour, alpha=0.75, label=wiring)
        if found.axis == "depth":
            depths = np.array([trial.depth for trial in trials])
            means = [scores[depths == depth].mean() for depth in np.unique(depths)]
            axes.plot(np.unique(depths) + shift, means, color=colour, linewidth=1)
    best = np.array([place(found.best), found.best.score])
    axes.plot(*best, "ko", markersize=14, fillstyle="none", label="selected")
    if found.axis == "depth":
        depths = np.unique([trial.depth for trial in found.trials])
        axes.set(xlabel="Hidden layers (lines join the means)", xticks=depths)
    else:
        axes.set(xlabel="Parameters", xscale="log", yscale="log")
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)),
            major_formatter=EngFormatter(sep=""),
            minor_locator=NullLocator(),
        )
    axes.set(
        ylabel=f"{found.metric.title}, validation", title=f"{found.task} ({found.data_kind} data)"
    )
    axes.grid(alpha=0.25, which="both")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    with emubench.atomic_path(path) as partial:
        figure.savefig(partial, format="png", dpi=110)
