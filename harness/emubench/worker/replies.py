"""What the model's process may say. All of it is untrusted, and is checked here."""

import re
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, Field

MOST_WARNINGS = 500

_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def plain_text(text: str) -> str:
    """Remove what could command a terminal, or could not be stored as UTF-8."""
    return _TERMINAL_CODES.sub("", text.replace("\r\n", "\n").replace("\r", "\n"))


def _cleaned(length: int) -> BeforeValidator:
    return BeforeValidator(lambda text: plain_text(text[:length]) if type(text) is str else text)


_Name = Annotated[str, _cleaned(200)]
_Text = Annotated[str, _cleaned(20_000)]
_Count = Annotated[int, Field(ge=0, lt=2**63)]
_Warnings = Annotated[list[_Text], Field(max_length=MOST_WARNINGS)]


class Started(BaseModel):
    """The interpreter and NumPy work. No submitted code has run yet."""

    kind: Literal["started"]


class Loaded(BaseModel):
    """The model is ready."""

    kind: Literal["loaded"]
    parameters: _Count | None
    versions: Annotated[dict[_Name, _Name], Field(max_length=500)]
    accelerator: _Name
    precision: _Name
    warnings: _Warnings


class Seeded(BaseModel):
    """The random generators are ready for the next call."""

    kind: Literal["seeded"]


class Predicted(BaseModel):
    """The call has returned, so the clock stops."""

    kind: Literal["predicted"]
    call: int


class AxisLabels(BaseModel):
    """An output's dimensions, and for each of its coordinates the dimension and the values."""

    dims: Annotated[list[_Name], Field(max_length=32)]
    coordinates: dict[_Name, tuple[_Name, list[int] | list[float] | list[_Name]]]


class Outputs(BaseModel):
    """The float32 values of these arrays follow, in this order."""

    kind: Literal["arrays"]
    shapes: dict[str, Annotated[list[_Count], Field(max_length=32)]]
    labels: dict[str, AxisLabels] = {}


class Finished(BaseModel):
    """The last value has been sent."""

    kind: Literal["finished"]
    kept_inputs: bool
    warnings: _Warnings = []
    """All of the model's warnings so far, since some arise only when it predicts."""


class Fault(BaseModel):
    """The model raised an exception."""

    kind: Literal["fault"]
    cause: Literal["package", "environment", "exception", "predictions", "memory"]
    text: _Text
