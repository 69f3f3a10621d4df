"""The monthly competition's variables and scores."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np

from emubench.core.variables import Variable
from emubench.data.labels import Coordinates
from emubench.metrics.maps import MonthlyMetric, overall_formula
from emubench.metrics.metric import Metric
from emubench.metrics.monthly_ensemble import MonthlyEnsembleMetric
from emubench.metrics.score import Score
from emubench.result import DataKind, MetricSpec
from emubench.tasks.reader import PrepareOptions
from emubench.tasks.readers.maps.field import Convention
from emubench.tasks.readers.maps.reader import (
    FORCINGS,
    MAP,
    MONTH,
    STAND_IN_ATTRIBUTE,
    YEAR,
    MapReader,
)
from emubench.tasks.readers.monthly.store import Store

_PUBLISHED_EXPERIMENTS = ["ssp126", "ssp245", "ssp370", "ssp585"]
_PUBLISHED_MONTHS = np.arange(2015 * 12, 2100 * 12 + 1)
_PUBLISHED_MEMBERS = 3


class MonthlyReader(MapReader):
    """Monthly temperature and precipitation from emissions and sunlight.

    A card with `ensemble_size` gets the scores of ensembles in place of the competition's.
    """

    steps_per_year = 12
    published_grid = (48, 72)
    known_inputs = (
        *FORCINGS,
        Variable("rsdt", "W m-2", "Incoming sunlight at the top of the atmosphere", MAP),
        YEAR,
        MONTH,
    )
    known_targets = (
        Variable("tas", "K", "Near-surface air temperature", MAP),
        Variable("pr", "mm/day", "Precipitation", MAP),
    )
    conventions: ClassVar = {
        "tas": Convention("K", (100, np.inf), "degC (273.15 less)"),
        "pr": Convention("mm/day", (0.01, np.inf), "kg m-2 s-1 (86400 times smaller)"),
    }
    withheld_advice = (
        "The task climate-monthly-open has a test split that the public store scores. "
        "The Kaggle competition's CSV of 360 months belongs to climate-monthly-kaggle."
    )

    def default_weights(self) -> dict[str, float]:
        if self.card.ensemble_size:
            terms = MonthlyEnsembleMetric.terms
            return {f"{target.name}/{term}": 1.0 for target in self.targets for term in terms}
        return {
            f"{target.name}/{key}": weight
            for target in self.targets
            for key, weight in zip(
                MonthlyMetric.terms, (0.1, 1.0, 0.75 if target.name == "pr" else 1.0), strict=True
            )
        }

    def metric_specs(self) -> list[MetricSpec]:
        scores: Sequence[Score]
        if self.card.ensemble_size:
            scores = MonthlyEnsembleMetric.SCORES
            formula = MonthlyEnsembleMetric.formula(self.target_names, self.weights)
        else:
            scores = MonthlyMetric.SCORES
            formula = overall_formula(self.target_names, MonthlyMetric.terms, self.weights)
        return [MetricSpec(key="score", title="Score", formula=formula)] + [
            score.spec(target.name, target.unit) for target in self.targets for score in scores
        ]

    def metric(self, coordinates: Coordinates, gaps: frozenset[str]) -> Metric:
        if self.card.ensemble_size:
            ranks = self.card.primary == "score"
            return MonthlyEnsembleMetric(
                coordinates, self.target_names, self.weights, gaps, score_ranks=ranks
            )
        return MonthlyMetric(coordinates, self.target_names, self.weights, gaps)

    def sources(self, path: Path) -> Store:
        return Store(path)

    def prepare(self, path: Path, options: PrepareOptions) -> None:
        Store(path)

    def kind(self, path: Path) -> DataKind:
        store = Store(path)
        if STAND_IN_ATTRIBUTE in store.dataset.attrs:
            return "stand-in"
        if sorted(store.experiments) != _PUBLISHED_EXPERIMENTS:
            return "custom"
        source = store.inputs(store.experiments[0])
        published = self.fits(source, self.known_targets, _PUBLISHED_MONTHS, _PUBLISHED_MEMBERS)
        return "published" if published else "custom"
