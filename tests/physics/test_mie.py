import miepython
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emubench.physics.mie import efficiencies
from emubench.physics.mie_modes import bulk_efficiencies, mode_weights


def reference(m, x):
    rows = [[miepython.efficiencies_mx(np.conj(index), size) for index in m] for size in x]
    q_ext, q_sca, _, g = np.moveaxis(rows, -1, 0)
    return np.array([q_ext - q_sca, q_ext, g])


def test_the_corners_of_the_tasks_range_agree_with_miepython():
    m = [n + 1j * k for n in (1.123596, 1.95, 2.916833) for k in (0, 7.9e-7, 1e-3, 1)]
    x = [0.050001, 0.09, 1, np.pi, 37.3, 400]
    np.testing.assert_allclose(efficiencies(m, x), reference(m, x), rtol=0, atol=1e-6)


@given(st.floats(1.12, 2.92), st.floats(-6.2, 0), st.floats(np.log(0.0501), np.log(400)))
def test_any_sphere_agrees_with_miepython(n, log_k, log_x):
    m, x = [n + 1j * 10**log_k], [np.exp(log_x)]
    np.testing.assert_allclose(efficiencies(m, x), reference(m, x), rtol=0, atol=1e-6)


def test_at_the_limit_the_rayleigh_formulas_apply():
    # (m^2 - 1) / (m^2 + 2) is 1/2 for m = 2, and (1 + 3i) / 4 for m = 1 + i.
    q_abs, q_ext, g = efficiencies([2, 1 + 1j], 0.05)
    np.testing.assert_allclose(q_abs[0], [0, 4 * 0.05 * 0.75])
    np.testing.assert_allclose((q_ext - q_abs)[0], 8 / 3 * 0.05**4 * np.array([1 / 4, 10 / 16]))
    assert not g.any()


def test_a_transparent_sphere_absorbs_exactly_nothing():
    assert not efficiencies(1.5, [0.1, 10, 400]).q_abs.any()


def test_threads_neighbours_and_repeated_sizes_change_nothing():
    m = np.linspace(1.2, 2.9, 75) + 1j * np.geomspace(1, 1e-6, 75)
    x = [400, 400, 0.01, 400, 3, 3, 0]
    alone = [[np.ravel(efficiencies(index, size)) for index in m] for size in x]
    together = np.moveaxis(efficiencies(m, x, threads=3), 0, -1)
    np.testing.assert_allclose(together, alone, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("m", "x"), [(1.5 - 0.1j, 1), (0, 1), (np.nan, 1), (1.5, -1), (1.5, np.inf), ([[1.5]], 1)]
)
def test_unphysical_arguments_are_refused(m, x):
    with pytest.raises(ValueError, match="must"):
        efficiencies(m, x)


def test_a_mode_at_the_end_of_the_radii_loses_half_its_weight():
    assert mode_weights([1e-6, 1e-4], 1.8, 2049).sum(axis=1) == pytest.approx([1, 0.5], abs=2e-3)


def test_bulk_values_of_tiny_particles_are_log_normal_moments():
    x, variance = 2 * np.pi * 1e-7 / 1e-2, np.log(1.6) ** 2
    q_abs, _, g = bulk_efficiencies(1e-2, 1 + 1j, mode_weights([1e-7], 1.6, 513))
    assert q_abs.item() == pytest.approx(3 * x * np.exp(variance / 2), rel=1e-9)
    assert g.item() == pytest.approx(0, abs=1e-12)
