"""The Mie kernel beside miepython with its JIT on, on one thread. Target: 5 times as fast.

The work is a slice of the 1e9 table: 64 refractive indices in the 535 nm band, at each distinct
size parameter above the Rayleigh limit. Neither side gets to repeat capped or Rayleigh sizes.
"""

import numba
import numpy as np
import pytest

from emubench.physics.mie import RAYLEIGH_LIMIT, efficiencies
from emubench.physics.mie_modes import RADIUS_RANGE, SIZE_CAP
from emubench.tasks.readers.aerosol.grids import Grid

pytestmark = pytest.mark.benchmark(group="mie: 64 indices x 1,600 sizes, one thread")

AXES = Grid("sw", "1e9").axes
M = (AXES.n[9, 8::16, None] + 1j * AXES.k[9, 16::16]).ravel().astype(complex)
X = 2 * np.pi * np.geomspace(*RADIUS_RANGE, 2049) / AXES.wavelength[9]
X = np.unique(np.minimum(X[X > RAYLEIGH_LIMIT], SIZE_CAP))


@pytest.fixture(scope="module")
def peers():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MIEPYTHON_USE_JIT", "1")
        import miepython
    assert miepython.USE_JIT, "miepython was imported earlier, without its JIT"
    single_sphere = miepython.single_sphere

    def public_api():
        return np.stack([miepython.efficiencies_mx(m.conjugate(), X) for m in M], axis=-1)

    @numba.njit
    def compiled_loop(indices, sizes):
        out = np.empty((4, len(sizes), len(indices)))
        for i, m in enumerate(indices):
            for j, x in enumerate(sizes):
                out[0, j, i], out[1, j, i], _, out[3, j, i] = single_sphere(m, x, 0, True)
        return out

    peers = {"public_api": public_api, "compiled_loop": lambda: compiled_loop(M.conjugate(), X)}
    for peer in peers.values():
        q_ext, q_sca, _, g = peer()
        np.testing.assert_allclose(efficiencies(M, X), [q_ext - q_sca, q_ext, g], rtol=0, atol=1e-6)
    return peers


def test_emubench(benchmark, peers):
    benchmark(efficiencies, M, X, threads=1)


@pytest.mark.parametrize("caller", ["public_api", "compiled_loop"])
def test_miepython_with_jit(benchmark, peers, caller):
    benchmark.pedantic(peers[caller], rounds=3)
