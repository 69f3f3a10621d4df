"""The distribution of the errors, and prediction against truth."""

import numpy as np

from ..packing import numbers
from .variables import Figure, Variable


def errors(variable: Variable) -> list[Figure]:
    """A histogram of the absolute errors."""
    name, edges, counts = variable.name, variable["error_edges"], variable["error_counts"]
    if len(edges) != len(counts) + 1:
        raise ValueError(f"the histogram of '{name}' has {len(counts)} bins, {len(edges)} edges")
    figure = {
        "type": "histogram",
        "title": "Absolute error",
        "x": {"label": variable.label(f"Absolute error in {name}")},
        "edges": numbers(edges),
        "counts": counts.astype(np.int64).tolist(),
    }
    return [figure]


def joint(variable: Variable) -> list[Figure]:
    """A joint histogram of truth and prediction."""
    name, edges, counts = variable.name, variable["joint_edges"], variable["joint_counts"]
    if counts.shape != (len(edges) - 1,) * 2:
        raise ValueError(f"the joint histogram of '{name}' does not match its edges")
    filled = np.nonzero(counts)
    figure = {
        "type": "joint",
        "title": "Prediction against truth",
        "name": variable.label(name),
        "edges": edges.astype(np.float64).tolist(),
        "cells": np.column_stack([*filled, counts[filled]]).astype(np.int64).tolist(),
    }
    return [figure]
