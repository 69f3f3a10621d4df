"""A split of maps: runs of consecutive steps, read from disk as they are asked for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from emubench.arrays import Array, Arrays, Batch
from emubench.core.coordinates import Coordinates
from emubench.core.variables import History, Variable
from emubench.errors import DataError, UsageError, WithheldTargetsError
from emubench.metrics.metric import Metric
from emubench.result import Reference
from emubench.tasks.reader import Split
from emubench.tasks.readers.maps.field import Field, Source
from emubench.tasks.readers.maps.layout import Layout
from emubench.tasks.readers.maps.references import member_references
from emubench.tasks.readers.maps.rules import consecutive

if TYPE_CHECKING:
    import xarray as xr

_HISTORICAL = "historical"
_NO_PAST = ("hist", "1pctCO2", "abrupt", "piControl")
"""Experiments that start from the pre-industrial state, whatever years they are labelled with."""
_STEPS_PER_READ = 120


class Sources(Protocol):
    """Where a layout keeps each experiment. What is absent raises `MissingDataError`."""

    def has(self, experiment: str) -> bool:
        """Whether the experiment's inputs are there."""

    def inputs(self, experiment: str) -> Source:
        """The experiment's forcings."""

    def targets(self, experiment: str) -> Source | None:
        """The experiment's targets, or None if the organiser keeps them back."""


@dataclass(frozen=True)
class _Experiment:
    name: str
    inputs: dict[str, Field]
    targets: dict[str, Field]


class MapSplit(Split):
    """The steps that a card's rule selects, experiment by experiment."""

    coordinates: Coordinates

    def __init__(self, layout: Layout, sources: Sources, name: str) -> None:
        self.name, self._layout, self._sources = name, layout, sources
        names = layout.rules.experiments(name)
        self._grid = self._read_grid(names)
        self._experiments = [self._open(experiment) for experiment in names]
        self._runs = [(e, run) for e in self._experiments for run in consecutive(self._steps(e))]
        if not self._runs:
            raise DataError(
                f"The split '{name}' selects no steps of {', '.join(names)}. Check its years."
            )
        self._historical: dict[str, Field] | None = None
        self.segments = [run.size for _, run in self._runs]
        self._starts = np.cumsum([0, *self.segments])

        lat, lon = self._grid
        self.shapes = {
            variable.name: (lat.size, lon.size) if variable.dims else ()
            for variable in (*layout.inputs, *layout.targets)
        }
        steps = np.concatenate([run for _, run in self._runs])
        self.coordinates = Coordinates(
            lat=lat,
            lon=lon,
            experiment=np.repeat([e.name for e, _ in self._runs], self.segments),
            year=steps // layout.steps_per_year,
            month=steps % 12 + 1 if layout.steps_per_year == 12 else None,
        )
        fields = [f for e in self._experiments for f in (*e.inputs.values(), *e.targets.values())]
        files: set[Path] = {field.path for field in fields}
        if sources.has(_HISTORICAL):
            files.add(sources.inputs(_HISTORICAL).path)
        self.files = sorted(files)

    @property
    def members(self) -> int:
        """The size of the largest ensemble."""
        self._require_targets()
        return max(field.members for e in self._experiments for field in e.targets.values())

    def inputs(self, start: int, stop: int, history: History = 0) -> Arrays:
        experiment, steps = self._locate(start, stop)
        parts = self._with_history(experiment, steps, history)
        steps = np.concatenate([part for _, part in parts])
        per_year = self._layout.steps_per_year
        values = {"year": steps // per_year, "month": steps % 12 + 1}
        for name in experiment.inputs:
            read = [fields[name].read(part)[:, 0] for fields, part in parts]
            values[name] = np.concatenate(read, dtype=np.float32)
        repeats = 0 if history == "all" else history + stop - start - steps.size
        rows = np.arange(-repeats, steps.size).clip(0) if repeats else slice(None)
        return {
            variable.name: np.ascontiguousarray(values[variable.name][rows], np.float32)
            for variable in self._layout.inputs
        }

    def targets(self, start: int, stop: int) -> Arrays:
        self._require_targets()
        experiment, steps = self._locate(start, stop)
        member = self._layout.options.member
        targets = {}
        for name, field in experiment.targets.items():
            if member == "mean":
                targets[name] = _member_mean(self._ensemble(field, steps))
            else:
                targets[name] = field.read(steps, member)[:, 0]
                if field.never_zero and (blank := ~targets[name].any(axis=(1, 2))).any():
                    raise WithheldTargetsError(
                        f"{field.label} is all zero in {field.describe(steps[blank])}: those "
                        "targets are withheld or lost. Restore them, or change the card's years."
                    )
        # The monthly sums are exact for float32, and no monthly mean is known any better.
        dtype = np.float32 if self._layout.steps_per_year == 12 else np.float64
        return {name: np.ascontiguousarray(values, dtype) for name, values in targets.items()}

    def metric(self) -> Metric:
        return self._layout.metric(self.coordinates, self.gaps)

    def to_xarray(self) -> xr.Dataset:
        import xarray as xr

        layout, where = self._layout, self.coordinates
        leading = {v.name: (self.size,) for v in layout.inputs} | {
            v.name: (self.size, self.members) for v in layout.targets
        }
        values = {
            name: np.full((*shape, *self.shapes[name]), np.nan, np.float32)
            for name, shape in leading.items()
        }
        for start, stop in self.spans(_STEPS_PER_READ):
            experiment, steps = self._locate(start, stop)
            for name, array in self.inputs(start, stop).items():
                _require_finite(array, experiment.inputs.get(name), steps)
                values[name][start:stop] = array
            for name, field in experiment.targets.items():
                values[name][start:stop, : field.members] = self._ensemble(field, steps)

        coords = {"lat": where.lat, "lon": where.lon, "member": np.arange(self.members)}
        along = {"experiment": where.experiment, "year": where.year, "month": where.month}
        return xr.Dataset(
            {
                v.name: (
                    (*("sample", "member")[: len(leading[v.name])], *v.dims),
                    values[v.name],
                    {"units": v.unit, "long_name": v.description},
                )
                for v in (*layout.inputs, *layout.targets)
                if v.name not in along
            },
            coords | {name: ("sample", v) for name, v in along.items() if v is not None},
        )

    def references(self) -> list[Reference]:
        if self.members < 2:
            return []
        return list(member_references(self.member_scores(), self._layout.options.member))

    def member_scores(self) -> dict[int, dict[str, float]]:
        """The scores of each complete member against the scored one, or the mean of the rest."""
        metric, scored = self.metric(), self._layout.options.member
        sums = {member: metric.empty() for member in range(self.members) if member != scored}
        for start, stop in self.spans(_STEPS_PER_READ):
            experiment, steps = self._locate(start, stop)
            maps = {name: self._ensemble(f, steps) for name, f in experiment.targets.items()}
            for member in list(sums):
                fewest = min(array.shape[1] for array in maps.values())
                if fewest < 2 or member >= fewest:
                    del sums[member]
                    continue
                own = {name: array[:, member].astype(np.float32) for name, array in maps.items()}
                truth = {
                    name: _member_mean(np.delete(array, member, axis=1))
                    if scored == "mean"
                    else array[:, scored]
                    for name, array in maps.items()
                }
                if any(np.isnan(a[:, 0, 0]).any() for a in (*own.values(), *truth.values())):
                    del sums[member]
                else:
                    metric.add(sums[member], Batch(start, stop, {}, truth), own)
        return {member: metric.scores(total) for member, total in sums.items()}

    def _read_grid(self, names: list[str]) -> tuple[Array, Array]:
        layout = self._layout
        self._sources.inputs(names[0])
        # Where the targets are kept back, those of the training split show their grid.
        others = filter(self._sources.has, layout.rules.experiments("train"))
        found = map(self._sources.targets, chain(names, others))
        source = next((source for source in found if source is not None), None)
        if source is None:
            source = self._sources.inputs(names[0])
            lat, lon = source.grid(next(v for v in layout.inputs if v.dims))
        else:
            lat, lon = source.grid(layout.targets[0])
        stated = layout.options.grid
        if stated is not None and stated != (lat.size, lon.size):
            raise DataError(
                f"{source.path} has a grid of {lat.size} x {lon.size}, but the card's "
                f"[options] say {stated[0]} x {stated[1]}."
            )
        return lat, lon

    def _field(self, source: Source, variable: Variable) -> Field:
        layout = self._layout
        return Field(
            source,
            variable,
            self._grid,
            layout.steps_per_year,
            is_target=variable in layout.targets,
            convention=layout.conventions.get(variable.name),
        )

    def _forcings(self, experiment: str) -> dict[str, Field]:
        source = self._sources.inputs(experiment)
        return {v.name: self._field(source, v) for v in self._layout.inputs if not v.discrete}

    def _open(self, name: str) -> _Experiment:
        inputs, source = self._forcings(name), self._sources.targets(name)
        targets = {v.name: self._field(source, v) for v in self._layout.targets} if source else {}
        member = self._layout.options.member
        for field in targets.values():
            if member != "mean" and member >= field.members:
                raise DataError(
                    f"{field.label} has {field.members} member(s), counted from 0, but the card "
                    f"scores member {member}."
                )
        return _Experiment(name, inputs, targets)

    def _steps(self, experiment: _Experiment) -> Array:
        """The steps that the card asks for. Every variable must have them all."""
        rules = self._layout.rules
        fields = [*experiment.inputs.values(), *experiment.targets.values()]
        shared = reduce(np.intersect1d, (field.steps for field in fields))
        if not shared.size:
            raise DataError(
                f"The inputs and targets of {experiment.name} have no step in common: "
                + "; ".join(f"{f.label} has {f.describe(f.steps)}" for f in (fields[0], fields[-1]))
                + "."
            )
        first, last = rules.period(self.name) or (shared[0], shared[-1])
        if not rules.is_fixed(self.name) and first <= shared[-1] and last >= shared[0]:
            first, last = max(first, shared[0]), min(last, shared[-1])
        steps = rules.select(self.name, experiment.name, np.arange(first, last + 1))
        for field in fields:
            field.require(steps, f"the split '{self.name}'")
        return steps

    def _locate(self, start: int, stop: int) -> tuple[_Experiment, Array]:
        run = int(np.searchsorted(self._starts, start, side="right")) - 1
        if not 0 <= start < stop <= self.size or stop > self._starts[run + 1]:
            raise UsageError(
                f"Samples {start} to {stop} are not consecutive steps of the split '{self.name}'. "
                "Read the ranges that `spans` gives."
            )
        experiment, steps = self._runs[run]
        return experiment, steps[start - self._starts[run] : stop - self._starts[run]]

    def _with_history(
        self, experiment: _Experiment, steps: Array, history: History
    ) -> list[tuple[dict[str, Field], Array]]:
        """The steps, led by those of their history that exist, with the fields that hold them."""
        if history == 0:
            return [(experiment.inputs, steps)]
        if history != "all" and history < 0:
            raise UsageError(f'The history is a number of steps or "all", not {history}.')
        first = 0 if history == "all" else steps[0] - history
        begins = _first_step(experiment.inputs)
        parts = [(experiment.inputs, np.arange(max(first, begins), steps[-1] + 1))]
        if first < begins and (past := self._past_of(experiment.name)):
            earlier = np.arange(max(first, _first_step(past)), begins)
            if earlier.size:
                parts.insert(0, (past, earlier))
        for fields, part in parts:
            for field in fields.values():
                field.require(part, f"the history of {experiment.name}")
        return parts

    def _past_of(self, experiment: str) -> dict[str, Field] | None:
        # If the card trains on `historical`, its absence is a fault and not a shorter history.
        expected = _HISTORICAL in self._layout.rules.experiments("train")
        if experiment.startswith(_NO_PAST) or not (expected or self._sources.has(_HISTORICAL)):
            return None
        self._historical = self._historical or self._forcings(_HISTORICAL)
        return self._historical

    def _ensemble(self, field: Field, steps: Array) -> Array:
        """All members, with whole maps of NaN where one is shorter or has been blanked out."""
        values = field.read(steps)
        if field.never_zero and (blank := ~values.any(axis=(2, 3), keepdims=True)).any():
            values = np.where(blank, np.nan, values)
        bad = (~np.isfinite(values)).sum(axis=(2, 3))
        absent = np.isnan(values).sum(axis=(2, 3)) == values[0, 0].size
        if (holes := (bad * ~absent).sum(axis=1)).any():
            raise DataError(
                f"{field.label} has {holes.sum():,} NaN or infinite value(s), in "
                f"{field.describe(steps[holes > 0])}. A member's map must be whole or absent."
            )
        if (empty := absent.all(axis=1)).any():
            raise DataError(
                f"{field.label} is NaN or blank for every member in "
                f"{field.describe(steps[empty])}. Complete the data, or change the card's years."
            )
        return values

    def _require_targets(self) -> None:
        if reason := self._withheld:
            raise WithheldTargetsError(
                f"{reason} The split '{self.name}' cannot be scored or trained on with this copy "
                "of the data. Write predictions for the organisers with `emubench predict`, or "
                f"score `--split validation`. {self._layout.withheld_advice}".strip()
            )

    @cached_property
    def _withheld(self) -> str:
        """Why there are no targets, judged by the two ends of each experiment's steps."""
        member = self._layout.options.member
        for experiment in self._experiments:
            if not experiment.targets:
                return f"The {experiment.name} targets are withheld: their file is not there."
            runs = [run for owner, run in self._runs if owner is experiment]
            for field in experiment.targets.values() if runs else ():
                blank = (
                    not np.nan_to_num(maps).any() and not np.isnan(maps).all()
                    for maps in (
                        field.read(step, None if member == "mean" else member)
                        for step in (runs[0][:1], runs[-1][-1:])
                    )
                )
                if all(blank):
                    return f"The {experiment.name} targets are withheld: {field.label} is all zero."
        return ""


def _first_step(fields: dict[str, Field]) -> int:
    return max(int(field.steps[0]) for field in fields.values())


def _member_mean(ensemble: Array) -> Array:
    """The float64 mean over the members that are present, and NaN where none is."""
    present = ~np.isnan(ensemble[:, :, :1, :1])
    with np.errstate(invalid="ignore"):
        return ensemble.sum(axis=1, dtype=np.float64, where=present) / present.sum(axis=1)


def _require_finite(values: Array, field: Field | None, steps: Array) -> None:
    bad = (~np.isfinite(values)).reshape(len(values), -1).sum(axis=1)
    if field and bad.any():
        raise DataError(
            f"{field.label} has {bad.sum():,} NaN or infinite value(s), in "
            f"{field.describe(steps[bad > 0])}. Fill them in, or change the task card's years."
        )
