"""Mie scattering by homogeneous spheres.

Spheres of one size share their Riccati-Bessel functions and their number of terms, so the kernel
takes refractive indices in groups, one per vector lane. This module and `mie_modes` import
nothing else of emubench, so a submission can carry a copy of them.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

RAYLEIGH_LIMIT = 0.05
"""At or below this size parameter, the Rayleigh formulas replace the series."""

# Enough independent vectors to hide the latency of the recurrence's division.
_LANES = 32

# All state lies in one array, a row of lanes per name. With constant offsets the compiler can
# see that rows do not overlap, which it must before it vectorises.
_M_RE, _M_IM, _INV_RE, _INV_IM, _D_RE, _D_IM = range(0, 6 * _LANES, _LANES)
_A_RE, _A_IM, _B_RE, _B_IM, _EXT, _ABS, _ASYM, _STATE = range(6 * _LANES, 14 * _LANES, _LANES)

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
_inlined = numba.njit(inline="always")


class Efficiencies(NamedTuple):
    """The optics of particles. All are dimensionless.

    Attributes:
        q_abs: The absorption efficiency.
        q_ext: The extinction efficiency.
        g: The asymmetry parameter.
    """

    q_abs: NDArray[Any]
    q_ext: NDArray[Any]
    g: NDArray[Any]


def efficiencies(m: ArrayLike, x: ArrayLike, *, threads: int | None = None) -> Efficiencies:
    """Optics of every size parameter in `x` with every refractive index in `m`, shaped (x, m).

    Args:
        m: Refractive indices n + ik, with n > 0 and k >= 0. One number, or a list.
        x: Size parameters, 2 pi radius / wavelength. One number, or a list.
        threads: How many to use. By default `NUMBA_NUM_THREADS`, or every core.

    Raises:
        ValueError: An argument is unphysical, or has more than one dimension.

    Bohren and Huffman's example, a sphere of radius 0.525 um in light of 0.6328 um:

    Examples:
        >>> round(efficiencies(1.55, 2 * math.pi * 0.525 / 0.6328).q_ext.item(), 4)
        3.1054
    """
    indices = np.array(m, np.complex128, ndmin=1)
    sizes = np.array(x, np.float64, ndmin=1)
    if indices.ndim > 1 or sizes.ndim > 1:
        raise ValueError("m and x must each be a number or a one-dimensional array.")
    if not np.all(np.isfinite(indices) & (indices.real > 0) & (indices.imag >= 0)):
        raise ValueError("Refractive indices must be n + ik with finite n > 0 and k >= 0.")
    if not np.all(np.isfinite(sizes) & (sizes >= 0)):
        raise ValueError("Size parameters must be finite and not negative.")

    out = np.empty((3, sizes.size, indices.size))
    firsts = range(0, indices.size, _LANES)
    threads = min(threads or numba.config.NUMBA_NUM_THREADS, len(firsts))  # type: ignore[attr-defined]
    if threads > 1:
        # Unlike Numba's own pool, this is safe after a fork and from several calling threads.
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda first: _solve_group(indices, first, sizes, out), firsts))
    else:
        for first in firsts:
            _solve_group(indices, first, sizes, out)
    return Efficiencies(*out)


@_inlined
def _terms(x: float) -> int:
    """Wiscombe's length of the series."""
    return int(x + 4.05 * x ** (1 / 3) + 2)


@_inlined
def _log_derivatives(state: Any, stored: Any, x: float, largest_m: float) -> None:
    """Store D_n(mx) for each term, by the downward recurrence D_(n-1) = n/mx - 1/(D_n + n/mx)."""
    terms = _terms(x)
    # The arbitrary start is forgotten over a stretch past |mx| that grows as its cube root.
    z = largest_m * x
    start = max(terms, int(z + 7 * z ** (1 / 3))) + 4
    for i in range(2 * _LANES):
        state[_D_RE + i] = 0.0
    inverse_x = 1 / x
    for n in range(start, 1, -1):
        n_over_x = n * inverse_x
        row = stored[min(n - 1, terms + 1)]
        for i in range(_LANES):
            step_re, step_im = n_over_x * state[_INV_RE + i], n_over_x * state[_INV_IM + i]
            re, im = state[_D_RE + i] + step_re, state[_D_IM + i] + step_im
            scale = 1 / (re * re + im * im)
            state[_D_RE + i] = row[i] = step_re - re * scale
            state[_D_IM + i] = row[_LANES + i] = step_im + im * scale


@_inlined
def _sum_series(state: Any, stored: Any, x: float) -> None:
    """Add up the series of extinction, absorption and asymmetry (Bohren and Huffman, 1983)."""
    for i in range(_A_RE, _STATE):
        state[i] = 0.0
    inverse_x = 1 / x
    psi, psi_before = math.sin(x), math.cos(x)
    chi, chi_before = psi_before, -psi
    for n in range(1, _terms(x) + 1):
        psi, psi_before = (2 * n - 1) * inverse_x * psi - psi_before, psi
        chi, chi_before = (2 * n - 1) * inverse_x * chi - chi_before, chi
        n_over_x, weight = n * inverse_x, 2.0 * n + 1
        with_previous, with_other = (n * n - 1) / n, weight / (n * (n + 1))
        row = stored[n]
        for i in range(_LANES):
            # a = (u psi - psi_before) / (u xi - xi_before), where u = D/m + n/x and
            # xi = psi - i chi. b is the same with v = mD + n/x in place of u.
            d_re, d_im = row[i], row[_LANES + i]
            u_re = n_over_x + d_re * state[_INV_RE + i] - d_im * state[_INV_IM + i]
            u_im = d_re * state[_INV_IM + i] + d_im * state[_INV_RE + i]
            v_re = n_over_x + d_re * state[_M_RE + i] - d_im * state[_M_IM + i]
            v_im = d_re * state[_M_IM + i] + d_im * state[_M_RE + i]
            a_top_re, a_top_im = u_re * psi - psi_before, u_im * psi
            b_top_re, b_top_im = v_re * psi - psi_before, v_im * psi
            a_low_re, a_low_im = a_top_re + u_im * chi, a_top_im - (u_re * chi - chi_before)
            b_low_re, b_low_im = b_top_re + v_im * chi, b_top_im - (v_re * chi - chi_before)
            a_norm = a_low_re * a_low_re + a_low_im * a_low_im
            b_norm = b_low_re * b_low_re + b_low_im * b_low_im
            both = 1 / (a_norm * b_norm)
            a_scale, b_scale = both * b_norm, both * a_norm
            a_re = (a_top_re * a_low_re + a_top_im * a_low_im) * a_scale
            a_im = (a_top_im * a_low_re - a_top_re * a_low_im) * a_scale
            b_re = (b_top_re * b_low_re + b_top_im * b_low_im) * b_scale
            b_im = (b_top_im * b_low_re - b_top_re * b_low_im) * b_scale

            state[_EXT + i] += weight * (a_re + b_re)
            # By the Wronskian this is Re a - |a|^2 + Re b - |b|^2, without the cancellation.
            state[_ABS + i] -= weight * (u_im * a_scale + v_im * b_scale)
            previous = a_re * state[_A_RE + i] + a_im * state[_A_IM + i]
            previous = previous + b_re * state[_B_RE + i] + b_im * state[_B_IM + i]
            other = a_re * b_re + a_im * b_im
            state[_ASYM + i] = state[_ASYM + i] + with_previous * previous + with_other * other
            state[_A_RE + i], state[_A_IM + i] = a_re, a_im
            state[_B_RE + i], state[_B_IM + i] = b_re, b_im


@_compiled
def _solve_group(m: Any, first: int, sizes: Any, out: Any) -> None:
    """Fill the columns of `out` for the group of indices that starts at `first`."""
    count = min(_LANES, m.size - first)
    state = np.empty(_STATE)
    rayleigh = np.empty((2, _LANES))
    largest_m = largest_x = 0.0
    for i in range(_LANES):
        index = m[first + min(i, count - 1)]
        inverse = 1 / index
        state[_M_RE + i], state[_M_IM + i] = index.real, index.imag
        state[_INV_RE + i], state[_INV_IM + i] = inverse.real, inverse.imag
        polarisability = (index * index - 1) / (index * index + 2)
        rayleigh[0, i] = 4 * polarisability.imag
        rayleigh[1, i] = 8 / 3 * (polarisability.real**2 + polarisability.imag**2)
        largest_m = max(largest_m, abs(index))
    for x in sizes:
        largest_x = max(largest_x, x)
    stored = np.empty((_terms(largest_x) + 2, 2 * _LANES))

    for j in range(sizes.size):
        x = sizes[j]
        q_abs, q_ext, g = out[0, j, first:], out[1, j, first:], out[2, j, first:]
        if x <= RAYLEIGH_LIMIT:
            for i in range(count):
                q_abs[i] = rayleigh[0, i] * x
                q_ext[i] = rayleigh[0, i] * x + rayleigh[1, i] * x**4
                g[i] = 0.0
            continue
        if j == 0 or x != sizes[j - 1]:  # Capped size parameters repeat.
            _log_derivatives(state, stored, x, largest_m)
            _sum_series(state, stored, x)
        for i in range(count):
            scattered = state[_EXT + i] - state[_ABS + i]
            q_abs[i] = 2 / (x * x) * state[_ABS + i]
            q_ext[i] = 2 / (x * x) * state[_EXT + i]
            g[i] = 2 * state[_ASYM + i] / scattered if scattered > 0 else 0.0
