"""Bulk optics of MAM4's log-normal aerosol modes: equation 1 of Geiss et al."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .mie import Efficiencies, efficiencies

SIGMAS = (1.8, 1.6, 1.8, 1.6)
"""The geometric standard deviations of modes 1 to 4."""

RADIUS_RANGE = (1e-9, 1e-4)
"""The particle radii that are summed over, in metres."""

SIZE_CAP = 400.0
"""A larger size parameter is replaced by this one."""


def mode_weights(mode_radius: ArrayLike, sigma: ArrayLike, radii: int) -> NDArray[Any]:
    """The weight of each of `radii` log-spaced radii, along a new last axis.

    It is the log-normal density times the step in ln r. The part of a mode that lies outside
    `RADIUS_RANGE` is lost, so weights can sum to less than 1.

    Args:
        mode_radius: The modes' radii, in metres.
        sigma: Their geometric standard deviations, which broadcast against `mode_radius`.
        radii: How many particle radii span `RADIUS_RANGE`.

    Examples:
        >>> weights = mode_weights([1e-7, 1e-6], 1.8, 257)
        >>> weights.shape, weights.sum(axis=1).round(6).tolist()
        ((2, 257), [1.0, 1.0])
    """
    lowest, highest = np.log(RADIUS_RANGE)
    log_radius, step = np.linspace(lowest, highest, radii, retstep=True)
    width = np.log(np.asarray(sigma, np.float64))[..., None]
    distance = (log_radius - np.log(np.asarray(mode_radius, np.float64))[..., None]) / width
    weights: NDArray[Any] = np.exp(-0.5 * distance**2) * (step / (width * np.sqrt(2 * np.pi)))
    return weights


def integrands(wavelength: float, m: ArrayLike, radii: int) -> NDArray[Any]:
    """What the weights multiply: q_abs, q_sca and g q_sca, shaped (3, radii, m)."""
    x = 2 * np.pi * np.geomspace(*RADIUS_RANGE, radii) / float(wavelength)
    q_abs, q_ext, g = efficiencies(m, np.minimum(x, SIZE_CAP))
    out = np.empty((3, *g.shape))
    out[0] = q_abs
    np.subtract(q_ext, q_abs, out=out[1])
    np.multiply(g, out[1], out=out[2])
    return out


def from_integrals(integrals: NDArray[Any]) -> Efficiencies:
    """Bulk optics from the weighted sums of `integrands`. g is weighted by scattering."""
    q_abs, q_sca, forward = integrals
    g = np.divide(forward, q_sca, out=np.zeros_like(forward), where=q_sca > 0)
    return Efficiencies(q_abs, q_abs + q_sca, g)


def bulk_efficiencies(wavelength: float, m: ArrayLike, weights: NDArray[Any]) -> Efficiencies:
    """Bulk optics of each row of `mode_weights` with each refractive index, shaped (rows, m).

    Args:
        wavelength: In metres.
        m: Refractive indices n + ik.
        weights: From `mode_weights`, shaped (rows, radii).

    Raises:
        ValueError: The wavelength or a refractive index is unphysical.
    """
    return from_integrals(weights @ integrands(wavelength, m, weights.shape[-1]))
