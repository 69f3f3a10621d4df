"""Skips what needs RRTMG, with the reason why it cannot run."""

import pytest

from emubench.physics import rrtmg


def require_rrtmg():
    try:
        rrtmg.require()
    except rrtmg.UnavailableError as error:
        pytest.skip(str(error))
