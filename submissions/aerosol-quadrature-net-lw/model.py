"""A network for the optics of single particles, with the size distribution in closed form.

Bulk optics integrate a function of the size parameter x against a log-normal mode. The network
sees only the refractive index, and gives that function as a sum of Gaussians in ln x. The
wavelength, mode radius and width enter through the integral of each Gaussian, which is exact.

The integrands are q_abs, q_sca and g q_sca; the longwave has only the first. Each has a row of
coefficients: one for the Rayleigh range, one per Gaussian, and one for the capped sizes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

FORMAT_VERSION = 1

_SIGMAS = np.array([1.8, 1.6, 1.8, 1.6])
_RAYLEIGH_LIMIT, _SIZE_CAP = 0.05, 400.0
_LARGEST_RADIUS = 1e-4 * 1e5 ** (0.5 / 2048)  # The last radius stands for half a step beyond it.

_NODES, _SPACING = np.linspace(np.log(0.04), np.log(480), 32, retstep=True)
_NODE_WIDTH = 0.6 * float(_SPACING)
_SIZES = np.append(np.exp(_NODES), _SIZE_CAP).astype(np.float32)
_WAVES = 6
_SAMPLES_PER_PASS = 2048  # Keeps the work arrays in the processor's cache.

FEATURES = 4


def outputs(integrands: int) -> int:
    """The width of the last layer."""
    return integrands * len(_SIZES) + (integrands - 1) * _WAVES


def features(n: NDArray[Any], k: NDArray[Any]) -> NDArray[Any]:
    """The network's inputs, each of order one."""
    contrast = np.log(np.maximum(n - 1, 0.05))
    columns = [3 * (n - 1.6), 2 * contrast + 1.2, np.log(k + 1e-6) / 3 + 2.2, 3 * k - 0.3]
    return np.stack(columns, axis=-1)


def forward(layers: Sequence[NDArray[Any]], inputs: NDArray[Any]) -> list[NDArray[Any]]:
    """The inputs and the outputs of every layer. A layer's last row is its bias."""
    values = [inputs]
    for layer in layers:
        out = values[-1] @ layer[:-1]
        out += layer[-1]
        values.append(out if layer is layers[-1] else np.tanh(out, out=out))
    return values


class Particles:
    """Rough optics of single particles with these refractive indices, which the network scales.

    They carry the power laws of small and weakly absorbing spheres, so errors are relative there.
    """

    def __init__(self, n: NDArray[Any], k: NDArray[Any], integrands: int) -> None:
        square = (n + 1j * k) ** 2
        polarisability = ((square - 1) / (square + 2))[:, None]
        absorbed, scattered = 4 * polarisability.imag, 8 / 3 * np.abs(polarisability) ** 2
        self._rayleigh = np.stack([absorbed, scattered, 0 * scattered][:integrands])
        depth = (absorbed + 5 * k[:, None] * _SIZES**2) * (_SIZES / (1 + _SIZES**2))
        rough = [depth / (1 + depth)]
        self._waves = np.zeros((len(n), _WAVES), np.float32)
        if integrands > 1:
            growth = scattered * _SIZES**4
            rough.append(growth / (1 + 0.3 * _SIZES**2 + growth / 2))
            rough.append(rough[1] * (_SIZES**2 / (5 + 1.2 * _SIZES**2)))
            # Capped particles all have one size, so their interference does not average out. Its
            # phases are those of the central ray, and of edge rays that cross 3 and 4 times.
            tangent = np.sqrt(np.maximum(n * n - 1, 0))
            edge = tangent - np.arctan(tangent)
            phases = 2 * _SIZE_CAP * np.stack([n - 1, 3 * edge, 4 * edge], axis=-1)
            amplitude = 0.05 * np.exp(-np.minimum(2 * _SIZE_CAP * k, 20))[:, None]
            self._waves = amplitude * np.hstack([np.cos(phases), np.sin(phases)])
        self._rough = np.stack(rough)

    def coefficients(self, out: NDArray[Any]) -> NDArray[Any]:
        """From the network's outputs to coefficients shaped (integrand, sample, term)."""
        integrands, samples, sizes = self._rough.shape
        factors = out[:, : integrands * sizes].reshape(samples, integrands, sizes).swapaxes(0, 1)
        waves = out[:, integrands * sizes :].reshape(samples, integrands - 1, _WAVES)
        result = np.concatenate([self._rayleigh, self._rough * (1 + factors)], axis=-1)
        result[1:, :, -1] += np.einsum("siw,sw->is", waves, self._waves)
        return result

    def pull_back(self, gradient: NDArray[Any]) -> NDArray[Any]:
        """From a gradient by the coefficients to one by the network's outputs."""
        return np.hstack(
            [*(gradient[..., 1:] * self._rough), *(gradient[1:, :, -1:] * self._waves)]
        )


def mode_integrals(
    wavelength: NDArray[Any], mode_radius: NDArray[Any], sigma: NDArray[Any], integrands: int
) -> NDArray[Any]:
    """The integral of each term over each mode, shaped (integrand, sample, term)."""
    centre, width, end = (
        np.log(values).astype(np.float32)[:, None]
        for values in (
            2 * np.pi * mode_radius / wavelength,
            sigma,
            2 * np.pi * _LARGEST_RADIUS / wavelength,
        )
    )
    cap = np.minimum(end, np.float32(np.log(_SIZE_CAP)))
    result = np.empty((integrands, len(centre), len(_SIZES) + 1), np.float32)

    for row, power in zip(result, (1, 4, 4)):  # noqa: B905 - also runs on Python 3.9
        shifted = centre + power * width**2
        below = ndtr((np.float32(np.log(_RAYLEIGH_LIMIT)) - shifted) / width)
        row[:, :1] = np.exp(power * (centre + shifted) / 2) * below

    # The product of two Gaussians is a Gaussian, of which the part below the cap counts.
    distance, variance = _NODES.astype(np.float32) - centre, width**2 + _NODE_WIDTH**2
    gaussians = np.exp(-np.minimum(distance**2 / (2 * variance), 40))
    gaussians *= float(_SPACING) / np.sqrt(2 * np.pi * variance)
    room = (cap - centre - distance * (width**2 / variance)) * (variance**0.5 / width / _NODE_WIDTH)
    cut = room < 5.5
    gaussians[cut] *= ndtr(room[cut])
    result[..., 1:-1] = gaussians
    result[..., -1:] = ndtr((centre - cap) / width) - ndtr((centre - end) / width)
    return np.where(result < 1e-20, 0, result)  # Subnormal products would be slow.


class QuadratureNet:
    """The model: tanh layers, of which the last is linear."""

    def __init__(self, layers: Sequence[NDArray[Any]], targets: Sequence[str]) -> None:
        self._layers, self._targets = layers, targets
        self._integrands = 1 if layers[-1].shape[1] == outputs(1) else 3
        self.parameters = sum(layer.size for layer in layers)

    def predict(self, inputs: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        """Bulk optics, for refractive indices within the task's range."""
        sigma = _SIGMAS[inputs["mode"].astype(int) - 1]
        bulk = np.empty((self._integrands, len(sigma)), np.float32)
        for first in range(0, len(sigma), _SAMPLES_PER_PASS):
            part = slice(first, first + _SAMPLES_PER_PASS)
            n, k = inputs["n"][part], inputs["k"][part]
            out = forward(self._layers, features(n, k))[-1]
            integrals = mode_integrals(
                inputs["wavelength"][part], inputs["mode_radius"][part], sigma[part], len(bulk)
            )
            coefficients = Particles(n, k, len(bulk)).coefficients(out)
            bulk[:, part] = np.einsum("ist,ist->is", coefficients, integrals)
        bulk = np.maximum(bulk, 0)
        optics = {"q_abs": bulk[0]}
        if len(bulk) > 1:
            optics["q_ext"] = bulk[0] + bulk[1]
            optics["g"] = np.minimum(bulk[2] / np.maximum(bulk[1], 1e-30), 1)
        return {name: optics[name] for name in self._targets}


def load(package_dir: Path) -> QuadratureNet:
    """The entry point of the submission."""
    with np.load(package_dir / "weights.npz") as stored:
        if stored["format_version"] != FORMAT_VERSION:
            raise ValueError("weights.npz was written for another version of this code.")
        layers = [stored[name] for name in stored.files if name.startswith("layer")]
        return QuadratureNet(layers, stored["targets"].tolist())
