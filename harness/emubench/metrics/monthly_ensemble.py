"""The metric of monthly ensembles: the CRPS over its ideal, at three scales.

The CRPS of single cells cannot tell weather from white noise. That of yearly means and of means
over boxes can.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from emubench.data.labels import Coordinates
from emubench.errors import DataError
from emubench.metrics import ensemble_scores as named
from emubench.metrics.composed import ComposedMetric
from emubench.metrics.frame import Chunk, Frame
from emubench.metrics.maps import OnePass, map_frame
from emubench.metrics.metric import Sums
from emubench.metrics.score import Tally

_SCALES = (named.crps, named.crps_annual, named.crps_regional)
_IDEALS = (named.crps_ideal, named.crps_annual_ideal, named.crps_regional_ideal)


class MonthlyEnsembleMetric(ComposedMetric):
    """`score` is the mean over targets and scales of CRPS / ideal, so 1 is perfect.

    A term's weight is the product of those keyed `VAR` and `VAR/SCORE`. A truth of one member has
    no ideal. That is an error if `score_ranks`, and otherwise leaves out `score` and the ideals.

    Raises:
        DataError: If the split has no twelve consecutive months.
    """

    SCORES = (*_SCALES, named.crps_fair, named.rmse, named.spread_skill, *_IDEALS)
    terms = tuple(score.name for score in _SCALES)
    """The scores that enter `score`."""

    def __init__(
        self,
        where: Coordinates,
        targets: Sequence[str],
        weights: Mapping[str, float],
        gaps: frozenset[str] = frozenset(),
        *,
        score_ranks: bool = True,
    ) -> None:
        frame, figures = map_frame(where, targets, gaps)
        if not frame.full_year_starts.size:
            raise DataError(
                "A monthly ensemble is also scored on its 12-month means, but the split has no 12 "
                "consecutive months. Give it at least a year in the task card."
            )
        first, *others = self.SCORES
        if score_ranks:
            first = replace(first, needs=[_SeveralTruths(), *first.needs])
        overall = partial(_overall, _shares(targets, weights), score_ranks)
        super().__init__(
            frame, [first, *others], overall=overall, figures=figures, faster=[OnePass()]
        )

    @staticmethod
    def formula(targets: Sequence[str], weights: Mapping[str, float]) -> str:
        """`score` written out with its weights, for readers of a board."""
        shares = _shares(targets, weights)
        if len(set(shares.values())) == 1:
            return f"the mean of CRPS / ideal CRPS over {', '.join(shares)}"
        return " + ".join(f"{share:.4g} {key} / {key}_ideal" for key, share in shares.items())


def _shares(targets: Sequence[str], weights: Mapping[str, float]) -> dict[str, float]:
    """The share in `score` of each term that has one."""
    products = {
        f"{target}/{scale.name}": weights[target] * weights[f"{target}/{scale.name}"]
        for target in targets
        for scale in _SCALES
    }
    total = sum(products.values())
    return {key: product / total for key, product in products.items() if product}


def _overall(
    shares: Mapping[str, float], required: bool, scores: Mapping[str, float]
) -> dict[str, float]:
    ideals = {key: scores.get(f"{key}_ideal", 0.0) for key in shares}
    if lacking := [key for key, ideal in ideals.items() if ideal == 0]:
        if not required:
            return {}
        raise DataError(
            f"The members of the truth do not differ, so the ideal of {', '.join(lacking)} is 0, "
            f'and `score` divides by it. Set primary = "{lacking[0]}" in the task card, or give '
            "those terms the weight 0."
        )
    return {"score": float(np.sum([shares[key] * scores[key] / ideals[key] for key in shares]))}


class _SeveralTruths(Tally):
    """Refuses a truth of one member at its first batch, rather than after the whole split."""

    name = "several truths"
    provides = frozenset[str]()

    def empty(self, frame: Frame, target: str) -> Sums:
        return {}

    def add(self, sums: Sums, chunk: Chunk) -> None:
        if chunk.truth_members.shape[1] == 1:
            assert chunk.frame.coordinates is not None
            raise DataError(
                f"The data has one member of '{chunk.target}' in "
                f"{chunk.frame.coordinates.experiment[chunk.start]}, but `score` divides by the "
                "CRPS between the truth's members, which needs two or more. Add a member, or set "
                f'primary = "{chunk.target}/crps" in the task card.'
            )
