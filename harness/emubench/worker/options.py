"""How a submission is run."""

from dataclasses import dataclass, field
from pathlib import Path

from emubench.errors import UsageError, unknown_choice

GIB = 2**30
DEVICES = ("cpu", "cuda")


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What a submission may use. The defaults lie well above what honest models need."""

    timeout_seconds: float = 3600.0
    """The model's own time in total: loading and every prediction."""
    memory_bytes: int = 16 * GIB
    log_bytes: int = 16 * 2**20
    package_bytes: int = 16 * GIB
    package_files: int = 20_000

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not value > 0:
                raise UsageError(f"The limit '{name}' must be above zero, not {value}.")


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Where and under which limits the model's process runs."""

    device: str = "cpu"
    python: Path | None = None
    """The interpreter for the model; by default, this one."""
    threads: int | None = None
    """By default, every core that this process may use."""
    require_isolation: bool = False
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        if self.device not in DEVICES:
            raise UsageError(unknown_choice("device", self.device, DEVICES))
        if self.threads is not None and self.threads < 1:
            raise UsageError(f"The number of threads must be at least 1, not {self.threads}.")
