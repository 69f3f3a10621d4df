"""Reading the TOML files that people type, in whichever encoding their editor chose."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from emubench.errors import EmubenchError, UsageError, unknown_choice

_LARGEST = 2**20
"""In bytes."""
DEEPEST = 32
_TEXTS_AND_COMMENTS = re.compile(
    r"""(?sx) "{3} (?:\\.|(?!"{3}).)*+ (?:"{3})? | '{3} (?:(?!'{3}).)*+ (?:'{3})?
    | " (?:\\.|[^"\\\n])*+ "? | ' [^'\n]*+ '? | \# [^\n]*"""
)

Model = TypeVar("Model", bound=BaseModel)


class Strict(BaseModel):
    """An immutable record that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def detect_encoding(head: bytes) -> str:
    """The codec for a file that starts with these bytes: marked, UTF-16 by its NULs, or UTF-8."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_toml(
    path: Path, error: type[EmubenchError], label: str | None = None, path_keys: Sequence[str] = ()
) -> dict[str, Any]:
    """Parse a TOML file, raising `error` with the file's name (or `label`) and the cause.

    In the values of `path_keys`, a backslash separates folders and is not an escape.
    """
    label = label or str(path)
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST + 1)
        if len(raw) > _LARGEST:
            raise error(f"{label} is larger than 1 MiB, the most that is read. Shorten it.")
        text = raw.decode(detect_encoding(raw))
        for key in path_keys:
            text = re.sub(rf'(\b{key}\s*=\s*)("[^"\r\n]*")', _forward_slashes, text)
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        if _depth(text) > DEEPEST:
            raise error(f"{label} is nested more than {DEEPEST} levels deep. Flatten it.")
        return tomllib.loads(text)
    except OSError as cause:
        raise error(f"Cannot read {label}: {cause.strerror}.") from None
    except UnicodeDecodeError as cause:
        line = raw.count(b"\n", 0, cause.start) + 1
        raise error(f"{label}, line {line}: the text is not UTF-8. Save it as UTF-8.") from None
    except ValueError as cause:
        raise error(f"{label} is not valid TOML: {cause}.{_pasting_hint(text, cause)}") from None


def _depth(text: str) -> int:
    """How deep brackets and dotted keys nest. Parsing either takes time and stack by its depth."""
    levels, depth, deepest = [0], 0, 0
    for mark in re.findall(r"[][{}.,\n]", _TEXTS_AND_COMMENTS.sub("", text)):
        if mark in "[{":
            levels.append(0)
        elif mark in "]}" and len(levels) > 1:
            depth -= levels.pop()
        elif mark == ".":
            levels[-1], depth = levels[-1] + 1, depth + 1
        else:
            levels[-1], depth = 0, depth - levels[-1]
        if (deepest := max(deepest, depth + len(levels) - 1)) > DEEPEST:
            break
    return deepest


def _pasting_hint(text: str, fault: ValueError) -> str:
    """Names what a web page or a word processor left where parsing stopped. It may be invisible."""
    place = re.search(r"at line (\d+), column (\d+)\)$", str(fault))
    if place is None:
        return ""
    rest = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :]
    if rest.startswith("```"):
        return " Delete the Markdown fence (```)."
    if rest[:1].isascii():
        return ""
    name = unicodedata.name(rest[0], "unnamed character").lower()
    return f" There is a {name} (U+{ord(rest[0]):04X}): type plain spaces, quotes and signs."


def _forward_slashes(assignment: re.Match[str]) -> str:
    return assignment[1] + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", assignment[2])


def validate(
    model: type[Model], values: Mapping[str, Any], label: str, error: type[EmubenchError]
) -> Model:
    """Build `model`, or raise `error` with one plain sentence per wrong key."""
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        problems = []
        for problem in failure.errors():
            place = ".".join(map(str, problem["loc"]))
            if problem["type"] == "extra_forbidden":
                *parents, key = problem["loc"]
                inside = f"In [{'.'.join(map(str, parents))}]: " if parents else ""
                problems.append(inside + unknown_choice("key", str(key), _keys(model, parents)))
            elif problem["type"] == "missing":
                problems.append(f"The key '{place}' is required.")
            else:
                cause = problem["msg"].removeprefix("Value error, ").rstrip(".")
                problems.append(f"'{place}': {cause}." if place else f"{cause}.")
        raise error(f"{label}: {' '.join(problems)}") from None


def _keys(model: type[BaseModel], parents: list[int | str]) -> list[str]:
    """The keys allowed in the table that `parents` leads to."""
    for parent in parents:
        if field := model.model_fields.get(str(parent)):
            for candidate in (field.annotation, *get_args(field.annotation)):
                if isinstance(candidate, type) and issubclass(candidate, BaseModel):
                    model = candidate
    return [field.alias or name for name, field in model.model_fields.items()]


def read_settings(path: Path, model: type[Model], *, path_keys: Sequence[str] = ()) -> Model:
    """Read a TOML file into a Pydantic model, with the tolerance and the messages of a task card.

    Args:
        path: The file, in UTF-8 or UTF-16.
        model: What it must hold.
        path_keys: The keys in whose values a backslash separates folders.

    Raises:
        UsageError: If the file cannot be read, or a key is missing, unknown or wrong.
    """
    return validate(model, read_toml(path, UsageError, path_keys=path_keys), str(path), UsageError)
