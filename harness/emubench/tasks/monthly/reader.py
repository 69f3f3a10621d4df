"""The monthly competition's layout: one store, with the experiments along a dimension."""

from pathlib import Path
from typing import ClassVar

import numpy as np

from emubench.errors import DataError, MissingDataError, unknown_choice
from emubench.metrics.maps import MonthlyMetric
from emubench.result import DataKind, MetricSpec
from emubench.tasks import grids
from emubench.tasks.containers import is_zarr, open_container
from emubench.tasks.maps.field import Convention, Source
from emubench.tasks.maps.reader import FORCINGS, MAP, MONTH, STAND_IN_ATTRIBUTE, YEAR, MapReader
from emubench.tasks.reader import Coordinates, PrepareOptions, Variable

_TITLES = {"rmse": "RMSE", "time_mean_rmse": "time-mean RMSE", "time_std_mae": "time-std MAE"}
_PUBLISHED_EXPERIMENTS = ["ssp126", "ssp245", "ssp370", "ssp585"]
_PUBLISHED_MONTHS = np.arange(2015 * 12, 2100 * 12 + 1)
_PUBLISHED_MEMBERS = 3


class _Store:
    def __init__(self, path: Path) -> None:
        self.path = _locate(path)
        self.dataset = open_container(self.path)
        axis = grids.find_axis(self.dataset, "experiment")
        if axis is None:
            raise DataError(
                f"{self.path} is not in the monthly layout: it has no coordinate 'ssp' that "
                "names the experiments."
            )
        self._dim = axis.dims[0]
        self.experiments: list[str] = grids.as_text(axis.values).tolist()
        if len(set(self.experiments)) < len(self.experiments):
            raise DataError(f"{self.path} names an experiment twice along '{axis.name}'.")

    def has(self, experiment: str) -> bool:
        return experiment in self.experiments

    def inputs(self, experiment: str) -> Source:
        if not self.has(experiment):
            choice = unknown_choice("experiment", experiment, self.experiments)
            raise MissingDataError(f"{self.path}: {choice}")
        part = self.dataset.isel({self._dim: self.experiments.index(experiment)})
        return Source(part, self.path, experiment)

    targets = inputs


class MonthlyReader(MapReader):
    """Monthly temperature and precipitation from emissions and sunlight."""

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
    withheld_advice = "The task climate-monthly-open has a test split that the public store scores."

    def default_weights(self) -> dict[str, float]:
        return {
            f"{target.name}/{key}": weight
            for target in self.targets
            for key, weight in zip(
                MonthlyMetric.terms, (0.1, 1.0, 0.75 if target.name == "pr" else 1.0), strict=True
            )
        }

    def metric_specs(self) -> list[MetricSpec]:
        return [MetricSpec(key="score", title="Score")] + [
            MetricSpec(key=f"{target.name}/{key}", title=f"{target.name} {title}", unit=target.unit)
            for target in self.targets
            for key, title in _TITLES.items()
        ]

    def metric(self, coordinates: Coordinates) -> MonthlyMetric:
        return MonthlyMetric(coordinates, [target.name for target in self.targets], self.weights)

    def sources(self, path: Path) -> _Store:
        return _Store(path)

    def prepare(self, path: Path, options: PrepareOptions) -> None:
        _Store(path)

    def kind(self, path: Path) -> DataKind:
        store = _Store(path)
        if STAND_IN_ATTRIBUTE in store.dataset.attrs:
            return "stand-in"
        if sorted(store.experiments) != _PUBLISHED_EXPERIMENTS:
            return "custom"
        source = store.inputs(store.experiments[0])
        published = self.fits(source, self.known_targets, _PUBLISHED_MONTHS, _PUBLISHED_MEMBERS)
        return "published" if published else "custom"


def _locate(path: Path) -> Path:
    """The store itself, given it or the folder that its download was unpacked into."""
    if path.is_file() or is_zarr(path):
        return path
    stores = [inner for inner in sorted(path.glob("[!.]*")) if is_zarr(inner)]
    if len(stores) > 1:
        names = ", ".join(store.name for store in stores)
        raise DataError(f"{path} holds several Zarr stores ({names}). Give --data the one to use.")
    if not stores:
        raise MissingDataError(
            f"There is no Zarr store at {path}. The monthly data needs a Kaggle login, so emubench "
            "cannot fetch it. Download it from the data page of the Kaggle competition of UC San "
            "Diego's CSE 151B (spring 2025), unzip it, and run "
            "`emubench data prepare climate-monthly-open --data STORE.zarr`."
        )
    return stores[0]
