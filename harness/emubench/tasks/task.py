"""A task: a card, its reader and the place of its data."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from emubench.arrays import Batch
from emubench.errors import MissingDataError, UsageError, unknown_choice
from emubench.result import DataKind, MetricSpec, TaskInfo
from emubench.tasks import _catalogue
from emubench.tasks.card import Card, read_card
from emubench.tasks.reader import History, Reader, Split, Variable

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
            metrics=[self._displayed(spec) for spec in self.reader.metric_specs()],
            units={target.name: target.unit for target in self.targets},
            splits={name: card.role(name) for name in card.splits},
            hidden_targets=card.hidden_targets,
            published=card.published,
        )

    def split(self, name: str) -> Split:
        """Open a split for random access."""
        if name not in self.card.splits:
            raise UsageError(unknown_choice(f"split of {self.id}", name, self.card.splits))
        return self.reader.split(self.data, name)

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
            yield Batch(start, stop, data.inputs(start, stop, history), data.targets(start, stop))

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
    try:
        reader = _catalogue.make_reader(card)
        keys = [spec.key for spec in reader.metric_specs()]
        for key in (card.primary, *(key for key in card.metrics)):
            if key not in keys:
                raise UsageError(unknown_choice("metric", key, keys))
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    place = _catalogue.data_path(card.id, card.dataset) if data is None else _path(data)
    return Task(card, reader, place, path if own else None)


def _path(given: str | os.PathLike[str]) -> Path:
    return Path(given).expanduser().resolve()
