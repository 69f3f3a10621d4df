"""The scores of a `dataset` card: those that it lists, and the overall ones."""

import math
from collections.abc import Mapping, Sequence

from emubench.core.variables import Variable
from emubench.metrics import ensemble_scores, error_scores
from emubench.metrics.catalogue import find_score
from emubench.metrics.score import Score, Totals
from emubench.result import MetricSpec
from emubench.tasks.readers.dataset.options import Plan
from emubench.tasks.weights import target_weights

ENSEMBLE_KEY = "crps_score"


@Score.define(
    "normalised CRPS",
    needs=[*ensemble_scores.crps.needs, *error_scores.r2.needs],
    formula="crps / sqrt(<(y - <y>)^2>)",
    unit="",
)
def ncrps(totals: Totals) -> float:
    """`crps` over the standard deviation of the truth, without a unit."""
    error_scores.r2.final(totals)  # Refuses a constant truth.
    variance = totals.mean("squared_truth") - totals.mean("truth") ** 2
    return ensemble_scores.crps.final(totals) / math.sqrt(variance)


class Scoring:
    """`score` is there if it ranks or `r2` is listed, so that a constant target can do without.

    Raises:
        UsageError: If a score or a weight is unknown.
    """

    def __init__(self, plan: Plan) -> None:
        card = plan.card
        self._weights = target_weights(card)
        names = [*plan.options.scores, *(["r2"] if card.primary == "score" else [])]
        self.scores = [find_score(name) for name in dict.fromkeys(names)]
        self._has_score = "r2" in names
        self._is_ensemble = card.ensemble_size is not None
        if self._is_ensemble:
            self.scores.append(ncrps)
        every = [*self.scores, *map(find_score, card.scores)]
        self.needs_time = any(score.unfit for score in every)
        """Whether any score may take a mean over time for each place."""

    def specs(self, targets: Sequence[Variable]) -> list[MetricSpec]:
        """How to read every key, the overall ones first."""
        specs = []
        if self._is_ensemble:
            formula = self._formula("{}/ncrps")
            specs.append(MetricSpec(key=ENSEMBLE_KEY, title="CRPS score", formula=formula))
        if self._has_score:
            formula = self._formula("sqrt(1 - {}/r2)")
            specs.append(MetricSpec(key="score", title="Score", formula=formula))
        return specs + [s.spec(target.name, target.unit) for target in targets for s in self.scores]

    def overall(self, scores: Mapping[str, float]) -> dict[str, float]:
        """The weighted means over the targets."""
        overall, shares = {}, self._weights.items()
        if self._is_ensemble:
            overall[ENSEMBLE_KEY] = sum(share * scores[f"{t}/ncrps"] for t, share in shares)
        if self._has_score:
            overall["score"] = sum(share * math.sqrt(1 - scores[f"{t}/r2"]) for t, share in shares)
        return overall

    def _formula(self, term: str) -> str:
        shares = {target: share for target, share in self._weights.items() if share}
        if len(shares) == 1:
            return term.format(*shares)
        return " + ".join(f"{share:.4g} {term.format(target)}" for target, share in shares.items())
