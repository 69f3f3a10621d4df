"""Baselines of aerosol optics that need no deep learning framework."""

from emubench_baselines.baseline import Baseline


def _baseline(name: str, summary: str, trainer: str, *, presets: bool = False) -> Baseline:
    return Baseline(name, "aerosol-optics", "python", summary, f"{__name__}.{trainer}", presets)


BASELINES = (
    *(
        _baseline(
            f"lookup-{table}",
            f"Linear interpolation in the {table} table of Geiss et al.",
            "reference:train_lookup",
        )
        for table in ("1e6", "1e7", "1e8", "1e9")
    ),
    _baseline(
        "chebyshev",
        "The Chebyshev scheme of Ghan and Zaveri (2007), as E3SM uses it.",
        "reference:train_chebyshev",
    ),
    _baseline("mie", "The Mie solver itself, as the reference for speed.", "reference:train_mie"),
    _baseline(
        "quadrature-net",
        "A small network maps the refractive index to optics by particle size, "
        "and the mode is integrated in closed form.",
        "quadrature_training:train",
        presets=True,
    ),
)
