"""Errors of radiative flux profiles, as the ClimART paper defines them (Cachay et al. 2021).

For each flux and year, the RMSE is pooled over columns and levels, and the mean bias error (MBE)
is prediction minus truth. Both are then averaged over the years, and last over the fluxes. Fluxes
are in W m-2. The heating rate is g / c_p * d(up - down) / dp, in K/day.

Averaging by year, and a heating rate that takes two targets and an input, are why this is one
metric and not a list of named scores.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from emubench.arrays import Array, Arrays, Batch
from emubench.metrics.metric import MAX_BLOCKS, Metric, Sums
from emubench.physics.rrtmg_features import GLOBALS, LAYER_COUNT, LEVEL_COUNT, LEVELS
from emubench.result import MetricSpec

GRAVITY_OVER_HEAT_CAPACITY = 9.761357e-3
_SECONDS_PER_DAY = 86_400
_HEATING = "heating_rate"
_PLACES = {"": slice(None), "surface/": slice(-1, None), "toa/": slice(1)}
_VIOLATIONS = {"negative": "Negative fluxes", "night": "Sunlight at night"}
_COUNTS = ("negative_values", "lit_night_values", "night_values")
_LEVEL_SUMS = ("error", "squared_error")
_RMSE = "the mean over fluxes and years of sqrt(<e^2>), with < > over a year's columns and levels"
_MBE = "the mean over fluxes and years of <e>, with < > over a year's columns and levels"


def heating_rate(down: Array, up: Array, pressure: Array) -> Array:
    """K/s in each layer, from fluxes in W m-2 and level pressures in Pa, with the top first."""
    net = np.subtract(up, down, dtype=float)
    return GRAVITY_OVER_HEAT_CAPACITY * np.diff(net) / np.diff(pressure.astype(float))


def column_specs(fluxes: Sequence[str], *, solar: bool) -> list[MetricSpec]:
    """The keys of `ColumnMetric.scores`."""

    def pair(prefix: str, title: str, unit: str = "W m-2") -> list[MetricSpec]:
        return [
            MetricSpec(key=f"{prefix}rmse", title=f"{title}RMSE", unit=unit, formula=_RMSE),
            MetricSpec(
                key=f"{prefix}mbe", title=f"{title}MBE", unit=unit, direction="zero", formula=_MBE
            ),
        ]

    places = {"": "", "surface/": "Surface ", "toa/": "TOA "}
    specs = [spec for place, title in places.items() for spec in pair(place, title)]
    if len(fluxes) == 2:
        specs += pair(f"{_HEATING}/", "Heating rate ", "K/day")
    for flux in fluxes:
        for place, title in places.items():
            specs += pair(f"{flux}/{place}", f"{flux} {title.replace('S', 's')}")
    for key in _violations(solar):
        name, title = f"violations/{key}", _VIOLATIONS[key]
        specs.append(MetricSpec(key=name, title=title, unit="values", precision=9, resamples=False))
        specs.append(
            MetricSpec(key=f"{name}_share", title=f"{title}, share", precision=3, resamples=False)
        )
    return specs


def _violations(solar: bool) -> list[str]:
    return ["negative", "night"] if solar else ["negative"]


class ColumnMetric(Metric):
    """Scores for whole years of columns, laid end to end.

    `fluxes` maps each name to its weight, the downward flux first; heating rates need both.
    `years` maps each year to its number of columns. A block is a run of whole snapshots within
    one year, or a run of years if there are more years than blocks.
    """

    serial = True

    def __init__(
        self, fluxes: Mapping[str, float], years: Mapping[int, int], *, solar: bool, snapshot: int
    ) -> None:
        self._shares = {name: weight / sum(fluxes.values()) for name, weight in fluxes.items()}
        self._widths = dict.fromkeys(fluxes, LEVEL_COUNT)
        if len(fluxes) == 2:
            self._widths[_HEATING] = LAYER_COUNT
        self._years = np.array(list(years))
        self._solar = solar

        # Sums are kept per part: a block, or one year of a block of several.
        starts: list[int] = []
        self._first_parts, offset = [], 0
        for columns in years.values():
            snapshots = max(columns // snapshot, 1)
            parts = min(snapshots, max(MAX_BLOCKS // len(years), 1))
            self._first_parts.append(len(starts))
            starts += [offset + snapshots * part // parts * snapshot for part in range(parts)]
            offset += columns
        self._edges = np.array([*starts, offset])
        self.blocks = min(len(starts), MAX_BLOCKS)
        self._block_of_part = np.arange(len(starts)) * self.blocks // len(starts)

    def empty(self) -> Sums:
        parts = len(self._block_of_part)
        return {
            "columns": np.zeros(parts, np.int64),
            "pressure": np.zeros(LEVEL_COUNT),
            **{count: np.zeros(1, np.int64) for count in _COUNTS},
            **{
                f"{name}/{key}": np.zeros((parts, width))
                for name, width in self._widths.items()
                for key in _LEVEL_SUMS
            },
        }

    def add(self, sums: Sums, batch: Batch, predictions: Arrays) -> None:
        from emubench.metrics import column_kernels as kernels

        if not 0 <= batch.start <= batch.stop <= self._edges[-1]:
            raise ValueError(f"Columns {batch.start} to {batch.stop} lie outside the split.")
        shape = (batch.stop - batch.start, LEVEL_COUNT)
        pairs = [
            (_checked(batch.targets[name], shape), _checked(predictions[name], shape))
            for name in self._shares
        ]
        pressure = _checked(batch.inputs["levels"][..., LEVELS["level_pressure"]], shape)
        sums["pressure"] += pressure.sum(0, dtype=float)

        edges = self._edges.clip(batch.start, batch.stop) - batch.start
        for part in np.flatnonzero(np.diff(edges)).tolist():
            rows = slice(edges[part], edges[part + 1])
            sums["columns"][part] += rows.stop - rows.start
            for name, (truth, guess) in zip(self._shares, pairs, strict=True):
                kernels.add_errors(truth[rows], guess[rows], *_level_sums(sums, name, part))
            if _HEATING in self._widths:
                down, up = ((truth[rows], guess[rows]) for truth, guess in pairs)
                factor = GRAVITY_OVER_HEAT_CAPACITY * _SECONDS_PER_DAY
                into = _level_sums(sums, _HEATING, part)
                kernels.add_heating_errors(*down, *up, pressure[rows], factor, *into)

        night = batch.inputs["globals"][:, GLOBALS["cszrow"]] <= 0
        for _, guess in pairs:
            for name, count in zip(_COUNTS, kernels.count_violations(guess, night), strict=True):
                sums[name] += count

    def scores(self, sums: Sums, weights: Array | None = None) -> dict[str, float]:
        scores: dict[str, float] = {}
        for name in self._widths:
            share_of_year, bias, square = self._by_year(sums, name, weights)
            places = _PLACES if name in self._shares else {"": slice(None)}
            for place, levels in places.items():
                yearly = {
                    "rmse": np.sqrt(square[:, levels].mean(1)),
                    "mbe": bias[:, levels].mean(1),
                }
                for statistic, values in yearly.items():
                    key, value = place + statistic, float(share_of_year @ values)
                    scores[f"{name}/{key}"] = value
                    if name in self._shares:
                        scores[key] = scores.get(key, 0.0) + self._shares[name] * value

        negative, lit, dark = (sums[name].item() for name in _COUNTS)
        values = int(sums["columns"].sum()) * LEVEL_COUNT * len(self._shares)
        counts = {"negative": (negative, values), "night": (lit, dark)}
        for key in _violations(self._solar):
            count, possible = counts[key]
            scores[f"violations/{key}"] = float(count)
            scores[f"violations/{key}_share"] = count / max(possible, 1)
        return scores

    def details(self, sums: Sums) -> dict[str, Array]:
        pressure = sums["pressure"] / sums["columns"].sum()
        details = {"pressure": pressure, "layer_pressure": (pressure[:-1] + pressure[1:]) / 2}
        for name in self._widths:
            share_of_year, bias, square = self._by_year(sums, name, None)
            details[f"{name}/level_rmse"] = share_of_year @ np.sqrt(square)
            details[f"{name}/level_mbe"] = share_of_year @ bias
            details[f"{name}/year_rmse"] = np.sqrt(square.mean(1))
            details[f"{name}/year_mbe"] = bias.mean(1)
        return {"years": self._years} | {k: v.astype(np.float32) for k, v in details.items()}

    def _by_year(self, sums: Sums, name: str, weights: Array | None) -> tuple[Array, Array, Array]:
        """Each year's share of the average, and its mean error and mean square per level.

        A year counts as often as its blocks do on average, so a year never drawn drops out.
        """
        drawn = (np.ones(self.blocks) if weights is None else weights)[self._block_of_part]
        first = self._first_parts
        times = np.add.reduceat(drawn, first) / np.diff([*first, len(drawn)])
        columns = np.add.reduceat(drawn * sums["columns"], first)
        if (columns[times > 0] == 0).any():
            raise ValueError("A year has no columns in these sums.")
        divisor = np.where(columns > 0, columns, 1)[:, None]
        bias, square = (
            np.add.reduceat(drawn[:, None] * sums[f"{name}/{key}"], first) / divisor
            for key in _LEVEL_SUMS
        )
        return times / times.sum(), bias, square


def _level_sums(sums: Sums, name: str, part: int) -> list[Array]:
    return [sums[f"{name}/{key}"][part] for key in _LEVEL_SUMS]


def _checked(values: Array, shape: tuple[int, int]) -> Array:
    """The kernels check no bounds."""
    if values.shape != shape:
        raise ValueError(f"Expected an array of shape {shape}, not {values.shape}.")
    return np.ascontiguousarray(values)
