"""One split's details, variable by variable."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from emubench.arrays import Array, Arrays
from emubench.result import TaskInfo

from .. import formats

Figure: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Variable:
    """The arrays of a target or a derived quantity. `lat` is its own `NAME/lat`, or else `lat`."""

    name: str
    unit: str
    arrays: Arrays

    def __contains__(self, key: str) -> bool:
        return f"{self.name}/{key}" in self.arrays

    def __getitem__(self, key: str) -> Array:
        return self.arrays[f"{self.name}/{key}" if key in self else key]

    def label(self, quantity: str) -> str:
        """An axis's title, for a quantity in the variable's unit."""
        return f"{quantity} ({self.unit})" if self.unit else quantity


def variables(task: TaskInfo, arrays: Arrays) -> list[Variable]:
    """The variables that have any array, targets first."""
    found = dict.fromkeys(key.rpartition("/")[0] for key in arrays if "/" in key)
    names = [name for name in dict.fromkeys([*task.units, *found]) if name in found]
    units = {"heating_rate": "K/day"} | task.units
    return [
        Variable(name, formats.unit(str(arrays.get(f"{name}/unit", units.get(name, "")))), arrays)
        for name in names
    ]
