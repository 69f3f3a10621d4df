"""How a submission is run."""

from dataclasses import dataclass, field
from pathlib import Path

from emubench.core.limits import Limits
from emubench.errors import UsageError, unknown_choice

DEVICES = ("cpu", "cuda")


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Where and under which limits the model's process runs.

    Args:
        device: `cpu` or `cuda`.
        python: The interpreter for the model, or its environment's folder. By default, this one.
        threads: By default, every core that this process may use.
        require_isolation: Refuse to run a model that cannot be confined.
        limits: What the model and its package may use.

    Raises:
        UsageError: If the device is unknown, or `threads` is below 1.

    Examples:
        >>> RunOptions(threads=1, limits=Limits(timeout_seconds=60)).device
        'cpu'
    """

    device: str = "cpu"
    python: Path | None = None
    threads: int | None = None
    require_isolation: bool = False
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        if self.device not in DEVICES:
            raise UsageError(unknown_choice("device", self.device, DEVICES))
        if self.threads is not None and self.threads < 1:
            raise UsageError(f"The number of threads must be at least 1, not {self.threads}.")
