"""The metrics of maps over time: the monthly competition's, and ClimateBench's.

In both, `score` is a weighted mean over the targets of a weighted sum of that target's errors. The
weights are keyed `VAR` and `VAR/SCORE`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from emubench.data.labels import Coordinates
from emubench.metrics import error_scores, moments, tallies
from emubench.metrics.composed import ComposedMetric
from emubench.metrics.frame import Chunk, Frame, Grouping
from emubench.metrics.map_figures import MapFigures
from emubench.metrics.metric import Sums
from emubench.metrics.score import Tally, Totals
from emubench.metrics.tallies import CellMoments
from emubench.metrics.years import whole_years

_MOST_BLOCKS = 32
_WORTH_COMPILING = 2_000_000
"""NumPy sums a split of fewer values in a small part of the time that Numba takes to load."""


def map_frame(
    where: Coordinates, targets: Sequence[str], gaps: frozenset[str] = frozenset()
) -> tuple[Frame, MapFigures]:
    """The frame of a split of maps, with blocks of whole years, and its figures."""
    year, labels = whole_years(where)
    blocks = year * min(labels.size, _MOST_BLOCKS) // labels.size
    # On the yearly series, experiments share the entry of a calendar year.
    calendar_years, place = np.unique(labels, return_inverse=True)
    frame = Frame(
        size=year.size,
        shapes=dict.fromkeys(targets, (where.lat.size, where.lon.size)),
        blocks=Grouping.listed(blocks),
        cell_weights=dict.fromkeys(targets, where.cell_weights),
        gaps=gaps,
        over_time=True,
        years=Grouping.listed(place[year]),
        coordinates=where,
    )
    return frame, MapFigures(where.lat, where.lon, calendar_years, yearly=where.month is None)


class MonthlyMetric(ComposedMetric):
    """`rmse`, `time_mean_rmse` and `time_std_mae`, and their weighted sum."""

    SCORES = (error_scores.rmse, error_scores.time_mean_rmse, error_scores.time_std_mae)
    terms = tuple(score.name for score in SCORES)
    """The scores that enter `score`."""

    def __init__(
        self,
        where: Coordinates,
        targets: Sequence[str],
        weights: Mapping[str, float],
        gaps: frozenset[str] = frozenset(),
    ) -> None:
        frame, figures = map_frame(where, targets, gaps)
        overall = partial(_overall, targets, self.terms, weights)
        super().__init__(frame, self.SCORES, overall=overall, figures=figures, faster=[OnePass()])


class AnnualMetric(ComposedMetric):
    """`nrmse_spatial`, `nrmse_global`, their weighted sum `nrmse_total`, and `rmse`."""

    SCORES = (
        error_scores.nrmse_total,
        error_scores.nrmse_spatial,
        error_scores.nrmse_global,
        replace(error_scores.step_rmse, name="rmse"),
    )
    terms = ("nrmse_spatial", "nrmse_global")
    """The scores that enter `score`."""

    def __init__(
        self,
        where: Coordinates,
        targets: Sequence[str],
        weights: Mapping[str, float],
        gaps: frozenset[str] = frozenset(),
    ) -> None:
        total, spatial, overall_mean, rmse = self.SCORES

        def weighted_total(totals: Totals) -> float:
            return sum(
                weights[f"{totals.target}/{term.name}"] * term.final(totals)
                for term in (spatial, overall_mean)
            )

        frame, figures = map_frame(where, targets, gaps)
        super().__init__(
            frame,
            [replace(total, final=weighted_total), spatial, overall_mean, rmse],
            overall=partial(_overall, targets, self.terms, weights),
            figures=figures,
        )


def overall_formula(
    targets: Sequence[str], terms: Sequence[str], weights: Mapping[str, float]
) -> str:
    """`score` written out with its weights, for readers of a board."""
    total = sum(weights[target] for target in targets)
    parts = []
    for target in targets:
        inner = " + ".join(f"{weights[f'{target}/{t}']:g} {target}/{t}" for t in terms)
        parts.append(f"{weights[target] / total:.4g} ({inner})")
    return " + ".join(parts)


def _overall(
    targets: Sequence[str],
    terms: Sequence[str],
    weights: Mapping[str, float],
    scores: Mapping[str, float],
) -> dict[str, float]:
    per_target = [
        sum(weights[f"{target}/{term}"] * scores[f"{target}/{term}"] for term in terms)
        for target in targets
    ]
    shares = [weights[target] for target in targets]
    return {"score": float(np.average(per_target, weights=shares))}


class OnePass(Tally):
    """All that the monthly scores and figures need, in one read of maps of equal weight."""

    name = "maps"
    whole = frozenset({"year_truth", "year_prediction"})
    provides = CellMoments.provides | whole | {"squared_error"}

    def empty(self, frame: Frame, target: str) -> Sums:
        pooled = {"squared_error": np.zeros(frame.blocks.count)}
        return CellMoments().empty(frame, target) | tallies.per_year(frame) | pooled

    def add(self, sums: Sums, chunk: Chunk) -> None:
        if chunk.frame.size * chunk.cell_weight.size < _WORTH_COMPILING:
            add_maps = moments.add_map_moments
        else:
            from emubench.metrics import kernels

            add_maps = kernels.add_map_moments

        assert chunk.frame.years is not None
        add_maps(
            chunk.truth,
            chunk.prediction,
            chunk.cell_weight,
            chunk.block,
            chunk.frame.years.of(chunk.start, chunk.stop),
            tuple(sums[name] for name in CellMoments.TRUTH),
            tuple(sums[name] for name in CellMoments.PREDICTION),
            sums["squared_error"],
            sums["year_truth"],
            sums["year_prediction"],
        )
        tallies.require_finite(float(sums["squared_error"].sum()), chunk)
