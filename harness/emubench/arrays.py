"""The one form in which data moves: named arrays, batch axis first."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Arrays: TypeAlias = Mapping[str, Array]
Details: TypeAlias = dict[str, dict[str, Array]]
"""The arrays behind a result's figures, by split."""
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Batch:
    """Samples `start` to `stop` of a split. With history, the inputs have more leading steps."""

    start: int
    stop: int
    inputs: Arrays
    targets: Arrays
    members: Arrays = field(default_factory=dict)
    """The truth as (sample, member, ...), where an ensemble is scored against several members."""
