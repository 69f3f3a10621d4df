"""Schemes that interpolate stored optics: lookup tables, and Chebyshev series in the radius.

`axes.npz` has the axes, and `values.npy` is shaped (band, n, k, width, radius or term, target).
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = 1


class _Tabulated:
    def __init__(self, package_dir: Path) -> None:
        with np.load(package_dir / "axes.npz") as stored:
            self._axes = dict(stored)
        if self._axes["format_version"] != FORMAT_VERSION:
            raise ValueError("axes.npz was written for another version of this code.")
        self._targets = self._axes["targets"].tolist()
        self._values = np.asarray(np.load(package_dir / "values.npy", mmap_mode="r"))
        self.parameters = self._values.size

    def _interpolate(
        self, inputs: Mapping[str, NDArray[Any]], names: Sequence[str]
    ) -> NDArray[Any]:
        """Interpolate linearly along n, k and maybe the mode radius. Ends are held constant."""
        wavelengths = self._axes["wavelength"]
        order = np.argsort(wavelengths)
        middles = (wavelengths[order][1:] + wavelengths[order][:-1]) / 2
        band = order[np.searchsorted(middles, inputs["wavelength"])]
        if not np.allclose(wavelengths[band], inputs["wavelength"], rtol=1e-4, atol=0):
            raise ValueError("This model has values only at the wavelengths of its own bands.")
        width = (inputs["mode"].astype(int) - 1) % 2  # Modes 3 and 4 repeat modes 1 and 2.
        brackets = [_bracket(self._axes[name], band, inputs[name]) for name in names]

        indexed = len(names) + 2
        cells = self._values.reshape(np.prod(self._values.shape[:indexed]), -1)
        total = np.zeros((len(band), cells.shape[1]))
        for corner in itertools.product(*brackets):
            (n, k, *radius), weights = zip(*corner)  # noqa: B905 - also runs on Python 3.9
            cell = np.ravel_multi_index((band, n, k, width, *radius), self._values.shape[:indexed])
            total += np.prod(weights, axis=0)[:, None] * cells.take(cell, axis=0)
        return total.reshape(len(band), *self._values.shape[indexed:])


class Lookup(_Tabulated):
    """Linear interpolation in raw n, k and mode radius."""

    def predict(self, inputs: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        """Bulk optics."""
        values = self._interpolate(inputs, ("n", "k", "mode_radius")).astype(np.float32)
        return {name: values[:, i] for i, name in enumerate(self._targets)}


class Chebyshev(_Tabulated):
    """A series in ln r, with coefficients bilinear in n and k. For q_ext it gives the logarithm."""

    def predict(self, inputs: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        """Bulk optics."""
        coefficients = self._interpolate(inputs, ("n", "k"))
        place = np.interp(np.log(inputs["mode_radius"]), np.log(self._axes["mode_radius"]), (-1, 1))
        terms = np.polynomial.chebyshev.chebvander(place, coefficients.shape[1] - 1)
        values = np.einsum("st,stq->qs", terms, coefficients)
        # The series swings below zero where there is almost no absorption.
        finish: dict[str, Any] = {
            "q_abs": lambda series: np.maximum(series, 0),
            "q_ext": np.exp,
            "g": np.asarray,
        }
        return {
            name: finish[name](values[i]).astype(np.float32) for i, name in enumerate(self._targets)
        }


def _bracket(
    axis: NDArray[Any], band: NDArray[Any], values: NDArray[Any]
) -> list[tuple[NDArray[Any], NDArray[Any]]]:
    """The index and weight of the points below and above each value. `axis` may vary by band."""
    place = np.empty(len(values))
    for number in np.flatnonzero(np.bincount(band)):
        points = axis[number] if axis.ndim > 1 else axis
        inside = band == number
        place[inside] = np.interp(values[inside], points, np.arange(len(points)))
    below = np.minimum(place.astype(int), axis.shape[-1] - 2)
    return [(below, below + 1 - place), (below + 1, place - below)]
