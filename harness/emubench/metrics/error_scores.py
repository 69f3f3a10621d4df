"""The built-in scores of a single prediction.

x is the prediction, y the truth and e = x - y. < > is the weighted mean over all samples and scored
cells, [ ] the weighted mean over space, and mean_t and std_t are taken over time.
"""

import math

import numpy as np

from emubench.errors import DataError
from emubench.metrics import histogram
from emubench.metrics.frame import Frame
from emubench.metrics.moments import deviation
from emubench.metrics.score import Score, Totals
from emubench.metrics.tallies import CellMoments

# Below this share of <y^2>, a variance is the rounding of the sums.
_ROUNDING = 1e-13


def _needs_time(frame: Frame, target: str) -> str | None:
    return None if frame.over_time else "the samples are not steps in time"


def _needs_whole_steps(frame: Frame, target: str) -> str | None:
    if frame.sites.count > 1:
        return "a sample is one place, not a whole step in time"
    return _needs_time(frame, target)


@Score.define("RMSE", needs=["squared_error"], formula="sqrt(<e^2>)")
def rmse(totals: Totals) -> float:
    """sqrt(<e^2>), in the target's unit. The monthly competition's (Zhang and Feng 2025)."""
    return math.sqrt(totals.mean("squared_error"))


@Score.define("MAE", needs=["absolute_error"], formula="<|e|>")
def mae(totals: Totals) -> float:
    """<|e|>, in the target's unit. The aerosol optics paper's (Geiss et al. 2023)."""
    return totals.mean("absolute_error")


@Score.define("bias", needs=["error"], formula="<e>", direction="zero")
def bias(totals: Totals) -> float:
    """<e>, in the target's unit. ClimART's mean bias error (Cachay et al. 2021)."""
    return totals.mean("error")


@Score.define(
    "R2",
    needs=["squared_error", "truth", "squared_truth"],
    formula="1 - <e^2> / <(y - <y>)^2>",
    unit="",
    direction="higher",
)
def r2(totals: Totals) -> float:
    """1 - <e^2> / <(y - <y>)^2>, without a unit: scikit-learn's `r2_score`, pooled over cells."""
    squared = totals.mean("squared_truth")
    variance = squared - totals.mean("truth") ** 2
    if variance <= _ROUNDING * squared:
        raise DataError(
            f"The truth of '{totals.target}' is constant over the split, and its R2 divides by "
            "its variance. Leave it out of the card's targets, or choose other scores."
        )
    return 1 - totals.mean("squared_error") / variance


@Score.define("maximum error", name="max", needs=["max/error"], formula="max |e|", resamples=False)
def largest(totals: Totals) -> float:
    """max |e|, in the target's unit (Geiss et al. 2023)."""
    return float(totals["max/error"][0])


@Score.define(
    "99.9th percentile error",
    needs=["histogram", "max/error"],
    formula="the 99.9th percentile of |e|",
    resamples=False,
)
def p999(totals: Totals) -> float:
    """The 99.9th percentile of |e| to within 0.4%, in the target's unit (Geiss et al. 2023)."""
    return histogram.percentile_999(totals["histogram"], largest.final(totals))


@Score.define(
    "time-mean RMSE",
    needs=["cell_truth", "cell_prediction"],
    formula="sqrt([mean_t(e)^2])",
    unfit=_needs_time,
)
def time_mean_rmse(totals: Totals) -> float:
    """sqrt([mean_t(e)^2]), in the target's unit (Zhang and Feng 2025)."""
    error = (totals["cell_prediction"] - totals["cell_truth"]) / totals.steps
    return math.sqrt(totals.space_mean(error**2))


@Score.define(
    "time-std MAE",
    needs=[*CellMoments.TRUTH, *CellMoments.PREDICTION],
    formula="[|std_t(x) - std_t(y)|]",
    unfit=_needs_time,
)
def time_std_mae(totals: Totals) -> float:
    """[|std_t(x) - std_t(y)|] with the divisor n, in the target's unit (Zhang and Feng 2025)."""
    true, predicted = (
        deviation(totals[total], totals[high], totals[low], totals.steps)
        for total, high, low in (CellMoments.TRUTH, CellMoments.PREDICTION)
    )
    return totals.space_mean(np.abs(predicted - true))


def _global_mean(totals: Totals) -> float:
    """|[mean_t(y)]|, which ClimateBench's errors are divided by."""
    size = abs(totals.space_mean(totals.time_mean("cell_truth")))
    if size == 0:
        raise DataError(
            f"The global mean of '{totals.target}' is zero over the split, and its NRMSE divides "
            "by that. Leave it out of the card's targets."
        )
    return size


@Score.define(
    "spatial NRMSE",
    needs=["cell_truth", "cell_error"],
    formula="sqrt([mean_t(e)^2]) / |[mean_t(y)]|",
    unit="",
    unfit=_needs_time,
)
def nrmse_spatial(totals: Totals) -> float:
    """sqrt([mean_t(e)^2]) / |[mean_t(y)]|, without a unit (Watson-Parris et al. 2022)."""
    return math.sqrt(totals.space_mean(totals.time_mean("cell_error") ** 2)) / _global_mean(totals)


@Score.define(
    "global NRMSE",
    needs=["cell_truth", "steps", "step_squared_bias"],
    formula="sqrt(mean_t([e]^2)) / |[mean_t(y)]|",
    unit="",
    unfit=_needs_whole_steps,
)
def nrmse_global(totals: Totals) -> float:
    """sqrt(mean_t([e]^2)) / |[mean_t(y)]|, without a unit (Watson-Parris et al. 2022)."""
    return math.sqrt(totals["step_squared_bias"] / totals["steps"]) / _global_mean(totals)


@Score.define(
    "total NRMSE",
    needs=[*nrmse_spatial.needs, *nrmse_global.needs],
    formula="nrmse_spatial + 5 nrmse_global",
    unit="",
    unfit=_needs_whole_steps,
)
def nrmse_total(totals: Totals) -> float:
    """`nrmse_spatial` + 5 `nrmse_global`, without a unit (Watson-Parris et al. 2022)."""
    return nrmse_spatial.final(totals) + 5 * nrmse_global.final(totals)


@Score.define(
    "RMSE",
    needs=["steps", "step_rmse"],
    formula="mean_t(sqrt([e^2]))",
    unfit=_needs_whole_steps,
)
def step_rmse(totals: Totals) -> float:
    """mean_t(sqrt([e^2])), in the target's unit: the RMSE of ClimateBench's own scripts."""
    return float(totals["step_rmse"] / totals["steps"])


@Score.define(
    "RMSE", needs=["cell_squared_error"], formula="[sqrt(mean_t(e^2))]", unfit=_needs_time
)
def cell_rmse(totals: Totals) -> float:
    """[sqrt(mean_t(e^2))], in the target's unit: ClimSim's RMSE (Yu et al. 2023)."""
    return totals.space_mean(np.sqrt(totals.time_mean("cell_squared_error")))


SCORES = (
    rmse,
    mae,
    bias,
    r2,
    largest,
    p999,
    time_mean_rmse,
    time_std_mae,
    nrmse_spatial,
    nrmse_global,
    nrmse_total,
    step_rmse,
    cell_rmse,
)
