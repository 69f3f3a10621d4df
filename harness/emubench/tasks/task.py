"""A task: a card, its reader and the place of its data."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from emubench.arrays import Batch
from emubench.core.variables import History, Variable
from emubench.errors import MissingDataError, UsageError, unknown_choice
from emubench.metrics.catalogue import find_score
from emubench.metrics.composed import ComposedMetric
from emubench.metrics.joined import JoinedMetric
from emubench.metrics.metric import Metric
from emubench.metrics.score import Score
from emubench.result import DataKind, MetricSpec, Quantity, TaskInfo
from emubench.tasks import _catalogue
from emubench.tasks.card import Card, read_card
from emubench.tasks.reader import Reader, Split

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Task:
    """A benchmark, as `load_task` returns it."""

    card: Card
    reader: Reader
    data: Path
    card_path: Path | None = None
    """Set for an organiser's card, and None for an installed one."""

    @property
    def id(self) -> str:
        """The name that manifests and commands use."""
        return self.card.id

    @property
    def inputs(self) -> tuple[Variable, ...]:
        """What a model gets."""
        return self.reader.inputs

    @property
    def targets(self) -> tuple[Variable, ...]:
        """What a model returns."""
        return self.reader.targets

    @property
    def kind(self) -> DataKind:
        """Whether the data is published, generated, a stand-in or custom."""
        return self.reader.kind(self.data)

    @property
    def info(self) -> TaskInfo:
        """The description that results carry."""
        card = self.card
        return TaskInfo(
            id=card.id,
            version=card.version,
            card_digest=card.digest() if self.card_path else "",
            title=card.title,
            description=card.description,
            figures=self.reader.figures,
            primary=card.primary,
            metrics=[self._displayed(spec) for spec in self._metric_specs()],
            units={target.name: target.unit for target in self.targets},
            splits={name: card.role(name) for name in card.splits},
            hidden_targets=card.hidden_targets,
            published=card.published,
            ensemble_size=card.ensemble_size,
            see_also=card.see_also,
            inputs=[_quantity(variable) for variable in self.inputs],
            targets=[_quantity(variable) for variable in self.targets],
            split_rules={name: _rule_text(rule) for name, rule in card.splits.items()},
        )

    def split(self, name: str) -> Split:
        """Open a split for random access."""
        if name not in self.card.splits:
            raise UsageError(unknown_choice(f"split of {self.id}", name, self.card.splits))
        return self.reader.split(self.data, name)

    def metric(self, split: Split) -> Metric:
        """What scores a split: the layout's own metric, with the further scores of the card."""
        own, further = split.metric(), self._further_scores()
        if isinstance(own, ComposedMetric):
            return own.with_scores(further) if further else own
        if not further and self.card.ensemble_size is None:
            return own
        own_keys = [spec.key for spec in self.reader.metric_specs()]
        composed = ComposedMetric(split.frame([target.name for target in self.targets]), further)
        return JoinedMetric(own, composed, further_ranks=self.card.primary not in own_keys)

    def official_splits(self) -> tuple[list[Split], list[str]]:
        """The test split with the OOD splits on disk, and the names of those that are not."""
        splits, absent = [self.split("test")], []
        for name in self.card.splits:
            if self.card.role(name) == "ood":
                try:
                    splits.append(self.split(name))
                except MissingDataError:
                    absent.append(name)
        return splits, absent

    def dataset(self, split: str) -> xr.Dataset:
        """A split's inputs and targets along the dimension `sample`."""
        return self.split(split).to_xarray()

    def batches(
        self, split: str, *, batch_size: int | None = None, history: History = 0
    ) -> Iterator[Batch]:
        """Stream a split in order, with inputs exactly as a submission gets them."""
        if batch_size is not None and batch_size < 1:
            raise UsageError(f"The batch size must be at least 1, not {batch_size}.")
        if history != 0 and not self.reader.time_series:
            raise UsageError(f"{self.id} is not a time series, so it has no history.")
        data = self.split(split)
        for start, stop in data.spans(batch_size or self.card.batch_size):
            yield data.batch(start, stop, history)

    def _further_scores(self) -> list[Score]:
        """The card's scores, without those that the layout has under the same name."""
        own_keys = {spec.key for spec in self.reader.metric_specs()}
        return [
            find_score(name)
            for name in dict.fromkeys(self.card.scores)
            if f"{self.targets[0].name}/{name}" not in own_keys
        ]

    def _metric_specs(self) -> list[MetricSpec]:
        return self.reader.metric_specs() + [
            score.spec(target.name, target.unit)
            for score in self._further_scores()
            for target in self.targets
        ]

    def _displayed(self, spec: MetricSpec) -> MetricSpec:
        display = self.card.metrics.get(spec.key)
        return spec.model_copy(update=display.model_dump(exclude_none=True)) if display else spec


def list_tasks() -> list[str]:
    """The ids that `load_task` knows."""
    return sorted(_catalogue.registered_cards() | _catalogue.installed_cards())


def load_task(
    task: str | os.PathLike[str] | Task, *, data: str | os.PathLike[str] | None = None
) -> Task:
    """Load a task by its id or the path of its card. This reads no data.

    `data` defaults to the place that `prepare_data` registered.
    """
    if isinstance(task, Task):
        return task if data is None else Task(task.card, task.reader, _path(data), task.card_path)
    name = os.fspath(task)
    installed = _catalogue.installed_cards()
    known = installed if name in installed else _catalogue.registered_cards() | installed
    path = known.get(name, _path(name))
    if path.is_dir() and (path / "task.toml").is_file():
        path = path / "task.toml"
    if not path.is_file():
        if name.endswith(".toml"):
            raise UsageError(f"There is no task card at {name}.")
        raise UsageError(f"{unknown_choice('task', name, known)} Or give the path of a task card.")

    card = read_card(path, known)
    own = card.id not in installed or path.resolve() != installed[card.id].resolve()
    if own and card.id in installed:
        raise UsageError(f"{path}: the id '{card.id}' belongs to a built-in task. Choose another.")
    place = _catalogue.data_path(card.id, card.dataset) if data is None else _path(data)
    try:
        loaded = Task(card, _catalogue.make_reader(card), place, path if own else None)
        keys = [spec.key for spec in loaded.info.metrics]
        for key in (card.primary, *card.metrics):
            if key not in keys:
                raise UsageError(unknown_choice("metric", key, keys))
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    return loaded


def _quantity(variable: Variable) -> Quantity:
    return Quantity(
        name=variable.name,
        unit=variable.unit,
        description=variable.description,
        dims=list(variable.dims),
    )


def _rule_text(rule: object) -> str:
    """A split's table in a card, as one line for readers of a board."""
    if isinstance(rule, dict):
        return "; ".join(f"{key}: {_rule_text(value)}" for key, value in rule.items())
    return ", ".join(map(_rule_text, rule)) if isinstance(rule, list) else str(rule)


def _path(given: str | os.PathLike[str]) -> Path:
    return Path(given).expanduser().resolve()
