"""What a search tries. Trials come in pairs: a serial and a random network of the same size."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PositiveInt

import emubench
from emubench.errors import UsageError
from emubench_baselines.search.records import Trial


@dataclass(frozen=True, kw_only=True)
class Space(ABC):
    """The fields of a subclass are the search's own settings."""

    axis: ClassVar[Literal["parameters", "depth"]]
    """What the error is plotted against."""
    controlled: ClassVar[tuple[str, ...]]
    """The networks' settings that differ by trial."""
    default_trials: ClassVar[dict[str, int]]
    shortened: ClassVar[dict[str, dict[str, object]]]
    """By preset, how a trial trains less than the baseline does."""

    @property
    @abstractmethod
    def baselines(self) -> tuple[str, str]:
        """The serial and the random baseline."""

    @abstractmethod
    def presets(self) -> Mapping[str, Any]:
        """The presets of those baselines."""

    @abstractmethod
    def pair(self, index: int, seed: int, task: emubench.Task) -> tuple[dict, dict]:
        """The controlled settings of a serial and a random trial, which both train with `seed`."""

    def trial(self, number: int, seed: int, task: emubench.Task) -> Trial:
        """A trial does not depend on how many follow it, so a search can be extended."""
        index, random = divmod(number, 2)
        own_seed = int(np.random.default_rng([seed, index]).integers(2**31))
        return Trial(
            number=number,
            baseline=self.baselines[random],
            wiring="random" if random else "serial",
            seed=own_seed,
            settings=self.pair(index, own_seed, task)[random],
        )


@dataclass(frozen=True, kw_only=True)
class AerosolSpace(Space):
    """Networks from the generator of Geiss et al., each against a serial one of 2 to 6 layers."""

    axis = "parameters"
    controlled = ("depth", "width", "budget", "wiring_seed")
    default_trials: ClassVar = {"quick": 24, "paper": 1000}
    shortened: ClassVar = {
        "quick": {"epochs": 5, "steps_per_epoch": 4000, "train_samples": 1_000_000},
        "paper": {"validation_samples": None},
    }

    min_parameters: Annotated[int, Field(ge=1, le=100_000)] | None = None
    max_parameters: Annotated[int, Field(ge=2000)] | None = None

    def __post_init__(self) -> None:
        if self.max_parameters and self.max_parameters < 1.2 * (self.min_parameters or 0):
            raise ValueError("max_parameters must be at least 20% above min_parameters")

    @property
    def baselines(self) -> tuple[str, str]:
        return "serial-ann", "random-ann"

    def presets(self) -> Mapping[str, Any]:
        from emubench_baselines.aerosol_ann.training import PRESETS

        return PRESETS["random-ann"]

    def pair(self, index: int, seed: int, task: emubench.Task) -> tuple[dict, dict]:
        from emubench_baselines.aerosol_ann.scaling import FEATURES
        from emubench_baselines.aerosol_ann.training import draw_wiring

        rng, outputs = np.random.default_rng([seed, 1]), len(task.targets)
        while True:
            depth = int(rng.integers(2, 12, endpoint=True))
            # The paper prints this factor as 0.5 depth. Its authors' code has 12 / depth.
            width = 12 * int(rng.integers(7, 46)) // depth
            shape: dict = {"depth": depth, "width": width, "wiring_seed": seed}
            settings = dataclasses.replace(self.presets()["paper"], **shape)
            size = draw_wiring("random-ann", settings, outputs, seed).parameters(FEATURES, outputs)
            if (self.min_parameters or 0) <= size <= (self.max_parameters or size):
                return {"depth": 2 + index % 5, "budget": size}, shape


@dataclass(frozen=True, kw_only=True)
class ClimateBenchSpace(Space):
    """Serial against RandDense layers at each depth and one budget, as in Yik et al."""

    axis = "depth"
    controlled = ("depth",)
    default_trials: ClassVar = {"quick": 24, "paper": 900}
    shortened: ClassVar = {"quick": {"epochs": 40, "patience": 10}}

    network: Literal["mlp", "cnn", "cnn-lstm"] = "mlp"
    depths: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = tuple(range(2, 11))

    @property
    def baselines(self) -> tuple[str, str]:
        return self.network, f"randdense-{self.network}"

    def presets(self) -> Mapping[str, Any]:
        from emubench_baselines.climatebench.networks import PRESETS

        return PRESETS[self.network]

    def pair(self, index: int, seed: int, task: emubench.Task) -> tuple[dict, dict]:
        settings = {"depth": self.depths[index % len(self.depths)]}
        return settings, settings


_SPACES: dict[str, dict[str, Space]] = {
    "aerosol-optics": {"quick": AerosolSpace(max_parameters=20_000), "paper": AerosolSpace()},
    "climatebench": {"quick": ClimateBenchSpace(depths=(2, 6, 10)), "paper": ClimateBenchSpace()},
}


def spaces_of(task: emubench.Task) -> dict[str, Space]:
    """The task's space under each preset."""
    if task.card.reader not in _SPACES:
        raise UsageError(
            f"There is no search for {task.id}. Choose an aerosol optics task, climatebench, "
            "or a card that extends one of them."
        )
    return _SPACES[task.card.reader]
