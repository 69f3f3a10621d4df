"""What a submission may use."""

from dataclasses import dataclass

from emubench.errors import UsageError

GIB = 2**30


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What a submission may use. The defaults lie well above what honest models need.

    Args:
        timeout_seconds: The model's own time in total: loading and every prediction.
        memory_bytes: The resident memory of its processes, and separately its scratch files.
        log_bytes: What it prints.
        package_bytes: The unpacked package.
        package_files: The number of files in the package.

    Raises:
        UsageError: If a limit is not above zero.
    """

    timeout_seconds: float = 3600.0
    memory_bytes: int = 16 * GIB
    log_bytes: int = 16 * 2**20
    package_bytes: int = 16 * GIB
    package_files: int = 20_000

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not value > 0:
                raise UsageError(f"The limit '{name}' must be above zero, not {value}.")
