"""From a result's details to the figures of its field.

A figure here is a description, which the browser draws at the reader's width and in the reader's
theme. A build renders no images, so a board of a thousand entries stays quick.
"""

import base64
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from emubench.arrays import Array, Arrays
from emubench.result import TaskInfo

from . import formats
from .sources import Details

Figure: TypeAlias = dict[str, Any]

_SIGNIFICANCE = 0.05
_MISSING = 65535


def describe(task: TaskInfo, details: Details) -> list[Figure]:
    """Sections of figures. Those with a `tab` are shown one tab at a time."""
    ordered = dict.fromkeys(["test", *task.splits, *details])
    by_split = {split: details[split] for split in ordered if details.get(split)}
    sections = _KINDS.get(task.figures)
    return sections(task, by_split) if sections and by_split else []


def _names(arrays: Arrays, suffix: str, task: TaskInfo) -> list[str]:
    """The variables that have this array, targets first."""
    found = [key.removesuffix(f"/{suffix}") for key in arrays if key.endswith(f"/{suffix}")]
    return [name for name in dict.fromkeys([*task.units, *found]) if name in found]


def _numbers(values: Iterable[float]) -> list[float | None]:
    return [float(f"{value:.7g}") if np.isfinite(value) else None for value in values]


def _label(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _base64(array: Array) -> str:
    return base64.b64encode(array.tobytes()).decode()


def _packed(field: Array) -> Figure:
    """A field as 16-bit steps between its extremes: a fifth of the size of its digits."""
    finite = np.isfinite(field)
    low, high = (field[finite].min(), field[finite].max()) if finite.any() else (0.0, 0.0)
    step = (high - low) / (_MISSING - 1)
    codes = np.where(finite, np.rint((field - low) / (step or 1)), _MISSING)
    return {"low": float(low), "step": float(step), "codes": _base64(codes.astype("<u2"))}


def _maps(task: TaskInfo, details: Details) -> list[Figure]:
    return [
        {
            "tab": split,
            "title": name,
            "figures": _variable_maps(arrays, name, formats.unit(task.units.get(name, ""))),
        }
        for split, arrays in details.items()
        for name in _names(arrays, "truth", task)
    ]


def _variable_maps(arrays: Arrays, name: str, unit: str) -> list[Figure]:
    shape = len(arrays["lat"]), len(arrays["lon"])
    truth, prediction, p_value = (
        np.asarray(arrays[f"{name}/{part}"], np.float64)
        for part in ("truth", "prediction", "p_value")
    )
    if not truth.shape == prediction.shape == p_value.shape == shape:
        raise ValueError(f"the maps of '{name}' are not of the grid's shape {shape}")
    years = _numbers(arrays["years"])
    maps = {
        "type": "maps",
        "title": "Time mean",
        "name": name,
        "unit": unit,
        "years": [years[0], years[-1]],
        "lat": _numbers(arrays["lat"]),
        "lon": _numbers(arrays["lon"]),
        "truth": _packed(truth),
        "error": _packed(prediction - truth),
        # A cell that could not be tested has no p-value, and stays visible.
        "masked": _base64(np.packbits(p_value >= _SIGNIFICANCE)),
    }
    series = {
        "type": "lines",
        "title": "Global mean",
        "x": {"label": "Year", "whole": True},
        "y": {"label": _label(name, unit)},
        "series": [
            {"name": part.title(), "x": years, "y": _numbers(arrays[f"{name}/{part}_series"])}
            for part in ("truth", "prediction")
        ],
    }
    return [maps, series]


def _columns(task: TaskInfo, details: Details) -> list[Figure]:
    sections = []
    for name in _names(next(iter(details.values())), "level_rmse", task):
        unit = formats.unit(task.units.get(name, "K/day" if name == "heating_rate" else ""))
        figures = [
            figure(details, name, measure, _label(measure.upper(), unit))
            for figure in (_profile, _by_year)
            for measure in ("rmse", "mbe")
        ]
        sections.append({"title": name, "figures": figures})
    return sections


def _profile(details: Details, name: str, measure: str, label: str) -> Figure:
    series = []
    for split, arrays in details.items():
        errors = arrays[f"{name}/level_{measure}"]
        at_levels = len(errors) == len(arrays["pressure"])
        pressure = arrays["pressure" if at_levels else "layer_pressure"] / 100
        series.append({"name": split, "x": _numbers(errors), "y": _numbers(pressure)})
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
            "values": _numbers(arrays[f"{name}/year_{measure}"]),
        }
        for split, arrays in details.items()
    ]
    title = f"{measure.upper()} by year"
    return {"type": "bars", "title": title, "y": {"label": label}, "groups": groups}


def _optics(task: TaskInfo, details: Details) -> list[Figure]:
    return [
        {"tab": split, "title": name, "figures": [_errors(arrays, name), _joint(arrays, name)]}
        for split, arrays in details.items()
        for name in _names(arrays, "error_counts", task)
    ]


def _errors(arrays: Arrays, name: str) -> Figure:
    edges, counts = arrays["error_edges"], arrays[f"{name}/error_counts"]
    if len(edges) != len(counts) + 1:
        raise ValueError(f"the histogram of '{name}' has {len(counts)} bins, {len(edges)} edges")
    return {
        "type": "histogram",
        "title": "Absolute error",
        "x": {"label": f"Absolute error in {name}"},
        "edges": _numbers(edges),
        "counts": counts.astype(np.int64).tolist(),
    }


def _joint(arrays: Arrays, name: str) -> Figure:
    edges, counts = arrays[f"{name}/joint_edges"], arrays[f"{name}/joint_counts"]
    if counts.shape != (len(edges) - 1,) * 2:
        raise ValueError(f"the joint histogram of '{name}' does not match its edges")
    filled = np.nonzero(counts)
    return {
        "type": "joint",
        "title": "Prediction against truth",
        "name": name,
        "edges": _numbers(edges),
        "cells": np.column_stack([*filled, counts[filled]]).astype(np.int64).tolist(),
    }


_KINDS: dict[str, Callable[[TaskInfo, Details], list[Figure]]] = {
    "maps": _maps,
    "columns": _columns,
    "optics": _optics,
}
