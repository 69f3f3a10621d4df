"""The solvers as source files, for a submission that must run without emubench."""

from pathlib import Path
from typing import Literal

_MODULES = {"mie": ("mie", "mie_modes"), "rrtmg": ("rrtmg", "rrtmg_climart", "rrtmg_features")}


def solver_sources(solver: Literal["mie", "rrtmg"]) -> list[Path]:
    """The files that make up a solver. They import each other, and nothing else from emubench.

    Args:
        solver: `mie` or `rrtmg`.

    Examples:
        >>> [path.name for path in solver_sources("mie")]
        ['mie.py', 'mie_modes.py']
    """
    return [Path(__file__).with_name(f"{module}.py") for module in _MODULES[solver]]
