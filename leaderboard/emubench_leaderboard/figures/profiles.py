"""Errors by level, and for radiation columns by year."""

from emubench.result import TaskInfo

from ..packing import numbers
from ..sources import Details
from .variables import Figure, Variable, variables

_PROFILES = {"Error": {"rmse": "RMSE", "mae": "MAE"}, "Bias": {"mbe": "Bias"}}


def by_level(variable: Variable) -> list[Figure]:
    """One split's errors and bias along a target's own levels."""
    levels = numbers(variable["levels"])
    height = {
        "label": str(variable["level_label"]) if "level_label" in variable else "Level",
        "reverse": "level_down" in variable and bool(variable["level_down"]),
    }
    return [
        {
            "type": "lines",
            "title": f"{title} by level",
            "x": {"label": variable.label(title), "zero": True},
            "y": height,
            "tall": True,
            "series": [
                {"name": name, "x": numbers(variable[f"level_{measure}"]), "y": levels}
                for measure, name in measures.items()
                if f"level_{measure}" in variable
            ],
        }
        for title, measures in _PROFILES.items()
    ]


def of_all_splits(task: TaskInfo, details: Details) -> list[Figure]:
    """A section for each flux of a radiation task, with the splits together in each figure."""
    sections = []
    for variable in variables(task, next(iter(details.values()))):
        if "level_rmse" not in variable:
            continue
        figures = [
            figure(details, variable.name, measure, variable.label(measure.upper()))
            for figure in (_by_pressure, _by_year)
            for measure in ("rmse", "mbe")
        ]
        sections.append({"title": variable.name, "figures": figures})
    return sections


def _by_pressure(details: Details, name: str, measure: str, label: str) -> Figure:
    series = []
    for split, arrays in details.items():
        errors = arrays[f"{name}/level_{measure}"]
        at_levels = len(errors) == len(arrays["pressure"])
        pressure = arrays["pressure" if at_levels else "layer_pressure"] / 100
        series.append({"name": split, "x": numbers(errors), "y": numbers(pressure)})
    return {
        "type": "lines",
        "title": f"{measure.upper()} by height",
        "x": {"label": label, "zero": True},
        "y": {"label": "Pressure (hPa)", "log": True, "reverse": True},
        "tall": True,
        "series": series,
    }


def _by_year(details: Details, name: str, measure: str, label: str) -> Figure:
    groups = [
        {
            "name": split,
            "labels": [str(int(year)) for year in arrays["years"]],
            "values": numbers(arrays[f"{name}/year_{measure}"]),
        }
        for split, arrays in details.items()
    ]
    title = f"{measure.upper()} by year"
    return {"type": "bars", "title": title, "y": {"label": label}, "groups": groups}
