"""The errors that emubench raises on purpose. Each message names a cause and a remedy."""

import difflib
from collections.abc import Iterable
from typing import Literal, TypeAlias

Code: TypeAlias = Literal[
    "usage",
    "data",
    "tracking",
    "cancelled",
    "other",
    # The rest are a submission's failures.
    "package",
    "size",
    "exception",
    "predictions",
    "units",
    "timeout",
    "memory",
    "output",
    "crashed",
    "killed",
]
"""The kind of a failure. docs/formats.md says what each means."""


class EmubenchError(Exception):
    """Base class. The command line prints the message and exits with `exit_status`.

    Programs tell failures apart by `code`, since a message can hold a submitter's own words.
    """

    exit_status = 2
    code: Code = "other"

    def __init__(self, *args: object, code: Code | None = None) -> None:
        super().__init__(*args)
        if code is not None:
            self.code = code


class UsageError(EmubenchError):
    """A wrong argument, task card or environment."""

    code = "usage"


class DataError(EmubenchError):
    """The task's data cannot be used."""

    code = "data"


class MissingDataError(DataError):
    """A split's files are not on disk."""


class WithheldTargetsError(DataError):
    """A split has inputs, but its targets are blanked out."""


class TrackingError(EmubenchError):
    """The MLflow store cannot be reached or written."""

    code = "tracking"


class CancelledError(EmubenchError):
    """A scoring was stopped through its `cancel` event. Nothing was tracked."""

    code = "cancelled"


class SubmissionError(EmubenchError):
    """The submission is at fault: its manifest, its code or its predictions."""

    exit_status = 1
    code = "package"


def unknown_choice(what: str, given: str, choices: Iterable[str]) -> str:
    """Word a wrong choice, with the nearest right one and the full list."""
    known = sorted(choices)
    lowered = {choice.lower(): choice for choice in known}
    near = difflib.get_close_matches(given.lower(), lowered, n=1)
    hint = f" Did you mean '{lowered[near[0]]}'?" if near else ""
    return f"Unknown {what} '{given}'.{hint} Choose from: {', '.join(known) or '(none)'}."
