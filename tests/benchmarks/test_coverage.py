"""The coverage table of docs/statistics.md."""

import pytest

from simulated_records import coverage


@pytest.mark.parametrize("monthly", [True, False], ids=["monthly", "annual"])
@pytest.mark.parametrize("rho", [0.0, 0.3, 0.6])
def test_coverage(monthly, rho):
    found = {bias: coverage(monthly, rho, bias, 500, bootstraps=100) for bias in (0.15, 1.0)}
    print(f"\nmonthly={monthly} rho={rho}: {found}")
    assert found[0.15]["ours"] > found[0.15]["naive"]
