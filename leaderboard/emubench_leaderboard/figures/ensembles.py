"""Whether an ensemble is calibrated, where it falls short, and whether it looks like weather."""

import calendar

import numpy as np

from ..packing import numbers, packed
from .maps import field, grid
from .variables import Figure, Variable


def calibration(variable: Variable) -> list[Figure]:
    """The rank histogram, and spread against error."""
    ranks = {
        "type": "ranks",
        "title": "Rank histogram",
        "shares": numbers(np.nan_to_num(variable["rank_histogram"])),
        "caption": "Flat is calibrated. A U is too little spread, a dome too much, a slope a bias.",
    }
    spread, error = numbers(variable["spread"]), numbers(variable["spread_error"])
    against = {
        "type": "lines",
        "title": "Spread against error",
        "x": {"label": variable.label("Spread"), "zero": True},
        "y": {"label": variable.label("RMSE of the ensemble mean"), "zero": True},
        "diagonal": True,
        "series": [{"name": "Values of like spread", "x": spread, "y": error}],
        "caption": "Each point groups values of like spread. Above the diagonal is overconfident.",
    }
    return [ranks, against]


def crps_map(variable: Variable) -> list[Figure]:
    """CRPS over its ideal, or CRPS itself where one member of truth gives no ideal."""
    if "crps_ratio" in variable:
        key, title, scale, unit = "crps_ratio", "CRPS over its ideal", "ratio", ""
        caption = "At 1, the ensemble scores what the climate model's own distribution would."
    else:
        key, title, scale, unit = "crps", "CRPS", "amount", variable.unit
        caption = "The mean over time. Lower is better."
    panel = {"title": "", "field": packed(field(variable, key)), "compared": True}
    figure = {"type": "fields", "title": title, "label": title, "scale": scale, "caption": caption}
    return [figure | grid(variable) | {"unit": unit, "panels": [panel]}]


def examples(variable: Variable) -> list[Figure]:
    """Members beside the truth, as departures from the ensemble mean, which would swamp them."""
    mean = field(variable, "example_mean")
    members, truths = (field(variable, key) - mean for key in ("example_members", "example_truth"))
    panels = [
        {"title": f"Member {index + 1}", "field": packed(values), "compared": index == 0}
        for index, values in enumerate(members)
    ]
    for index, values in enumerate(truths):
        title = f"Truth, member {index + 1}" if len(truths) > 1 else "Truth"
        panels.append({"title": title, "field": packed(values), "compared": index == 0})
    caption = "Good members have the size and texture of the truth, but not its pattern."
    if len(members) == 1:
        caption = "One member is its own mean, so it has no weather."
    figure = {
        "type": "fields",
        "title": "Members beside the truth",
        "label": f"{variable.name} minus the ensemble mean{_when(variable)}",
        "scale": "anomaly",
        "columns": 3 if len(panels) == 6 else 2,
        "panels": panels,
        "caption": caption,
    }
    return [figure | grid(variable)]


def _when(variable: Variable) -> str:
    if "example_time" not in variable.arrays:
        return ""
    year, *months = variable["example_time"].tolist()
    return " ".join([",", *(calendar.month_abbr[month] for month in months), str(year)])
