"""The built-in scores of an ensemble.

x_i are the M members of the prediction and y_k the K members of the truth. < > is the weighted
mean over all samples and scored cells. A prediction without members counts as M = 1.
"""

import math
from dataclasses import replace
from functools import partial

from emubench.errors import UsageError
from emubench.metrics.calibration import SPREAD
from emubench.metrics.crps import BOXES, VALUES, YEARS, Scale
from emubench.metrics.ensemble_figures import CalibrationFigures, CrpsFigures
from emubench.metrics.frame import Frame
from emubench.metrics.score import Score, Totals

_CRPS = "<mean_ik |x_i - y_k| - sum_ij |x_i - x_j| / (2 M^2)>"
_IDEAL = "<sum_jk |y_j - y_k| / (2 K (K - 1))>"
_OF_YEARS, _OF_BOXES = "of 12-month means", "of means over 30 x 30 degree boxes"

_LARGEST_SPREAD_SKILL = 1e6


def _needs_years(frame: Frame, target: str) -> str | None:
    if frame.coordinates is None or frame.coordinates.month is None:
        return "the samples are not months"
    return None if frame.full_year_starts.size else "the split has no 12 consecutive months"


def _needs_map(frame: Frame, target: str) -> str | None:
    return None if frame.is_map(target) else "it is not a map of latitude and longitude"


def _mean(totals: Totals, scale: Scale, key: str) -> float:
    return float(totals[f"{scale.name}/{key}"] / totals[f"{scale.name}/weight"])


def _has_ideal(scale: Scale, totals: Totals) -> bool:
    return not totals.by_block(f"{scale.name}/single").any()


@Score.define("CRPS", needs=[VALUES], formula=_CRPS, figures=CrpsFigures())
def crps(totals: Totals) -> float:
    """<mean_ik |x_i - y_k| - sum_ij |x_i - x_j| / (2 M^2)>, in the target's unit.

    The continuous ranked probability score of the members' empirical distribution (Gneiting and
    Raftery 2007). For one member it is the absolute error.
    """
    return _mean(totals, VALUES, "crps")


@Score.define(
    "fair CRPS",
    needs=[VALUES],
    formula="<mean_ik |x_i - y_k| - sum_ij |x_i - x_j| / (2 M (M - 1))>",
)
def crps_fair(totals: Totals) -> float:
    """<mean_ik |x_i - y_k| - sum_ij |x_i - x_j| / (2 M (M - 1))>, in the target's unit.

    Ferro's (2014) estimate of what endless members would score. It holds only for members drawn at
    random: two members far either side of the truth score 0. For one member it is `crps`.
    """
    return _mean(totals, VALUES, "fair")


@Score.define("annual CRPS", needs=[YEARS], formula=f"{_CRPS} {_OF_YEARS}", unfit=_needs_years)
def crps_annual(totals: Totals) -> float:
    """`crps` of each cell's mean over each run of 12 months, in the target's unit.

    Scoring a mean tests how members hang together (Pic et al. 2024), here in time.
    """
    return _mean(totals, YEARS, "crps")


@Score.define("regional CRPS", needs=[BOXES], formula=f"{_CRPS} {_OF_BOXES}", unfit=_needs_map)
def crps_regional(totals: Totals) -> float:
    """`crps` of each sample's mean over boxes of 30 x 30 degrees, in the target's unit.

    Scoring a mean tests how members hang together (Pic et al. 2024), here in space.
    """
    return _mean(totals, BOXES, "crps")


@Score.define("ideal CRPS", needs=[VALUES], formula=_IDEAL, defined=partial(_has_ideal, VALUES))
def crps_ideal(totals: Totals) -> float:
    """<sum_jk |y_j - y_k| / (2 K (K - 1))>, in the target's unit. It needs K of 2 or more.

    What the truth's own distribution would score: half the expected distance between two draws
    (Gneiting and Raftery 2007). It is the same for every prediction.
    """
    return _mean(totals, VALUES, "ideal")


@Score.define(
    "ideal annual CRPS",
    needs=[YEARS],
    formula=f"{_IDEAL} {_OF_YEARS}",
    unfit=_needs_years,
    defined=partial(_has_ideal, YEARS),
)
def crps_annual_ideal(totals: Totals) -> float:
    """`crps_ideal` of the means that `crps_annual` scores, in the target's unit."""
    return _mean(totals, YEARS, "ideal")


@Score.define(
    "ideal regional CRPS",
    needs=[BOXES],
    formula=f"{_IDEAL} {_OF_BOXES}",
    unfit=_needs_map,
    defined=partial(_has_ideal, BOXES),
)
def crps_regional_ideal(totals: Totals) -> float:
    """`crps_ideal` of the means that `crps_regional` scores, in the target's unit."""
    return _mean(totals, BOXES, "ideal")


@Score.define("RMSE of the mean", needs=[SPREAD], formula="sqrt(<mean_k (mean_i x_i - y_k)^2>)")
def ensemble_rmse(totals: Totals) -> float:
    """sqrt(<mean_k (mean_i x_i - y_k)^2>), in the target's unit (Fortin et al. 2014)."""
    return math.sqrt(totals.mean("mean_squared_error"))


@Score.define(
    "spread / error",
    needs=[SPREAD],
    formula="sqrt((1 + 1/M) <var_i x_i>) / RMSE of the mean",
    unit="",
    direction="one",
    figures=CalibrationFigures(),
)
def spread_skill(totals: Totals) -> float:
    """sqrt((1 + 1/M) <var_i x_i>) / `ensemble_rmse`, without a unit (Fortin et al. 2014).

    The variance has the divisor M - 1. Below 1, the ensemble is too narrow, and one member gives
    0. An ensemble whose mean has no error gets 1e6 in place of infinity.
    """
    spread, error = math.sqrt(totals.mean("variance")), ensemble_rmse.final(totals)
    if spread == 0:
        return 0.0
    return spread / max(error, spread / _LARGEST_SPREAD_SKILL)


SCORES = (
    crps,
    crps_fair,
    crps_annual,
    crps_regional,
    crps_ideal,
    crps_annual_ideal,
    crps_regional_ideal,
    ensemble_rmse,
    spread_skill,
)

rmse = replace(ensemble_rmse, name="rmse")

DEFAULT: tuple[Score, ...] = (crps, crps_fair, rmse, spread_skill)
"""What every ensemble task reports."""


def require_fit_to_rank(primary: str) -> None:
    """Raise `UsageError` if a card's `primary` is an ensemble score that must not rank a board."""
    target, _, name = primary.rpartition("/")
    if name == crps_fair.name:
        reason = "two members far either side of the truth score 0 on it"
    elif name in (crps_ideal.name, crps_annual_ideal.name, crps_regional_ideal.name):
        reason = "it is the same for every model"
    else:
        return
    raise UsageError(f"'{primary}' cannot rank, since {reason}. Set primary = \"{target}/crps\".")
