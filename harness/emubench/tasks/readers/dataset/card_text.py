"""Writing a card as a person would: a table for each section, and each entry on one line."""

import json
import re
import textwrap
from collections.abc import Mapping
from typing import Any

_WIDTH = 100
_BY_NAME = ("splits", "metrics")
"""The sections that hold a table for each of their keys."""


def card_text(values: Mapping[str, Any], comments: Mapping[str, str]) -> str:
    """TOML for a card. A comment is keyed like `targets`, `options.area` or `splits.train`."""

    def comment(place: str) -> list[str]:
        text = comments.get(place, "")
        return textwrap.wrap(text, _WIDTH, initial_indent="# ", subsequent_indent="# ")

    def entries(place: str, table: Mapping[str, Any]) -> list[str]:
        lines = []
        for key, value in table.items():
            lines += [*comment(f"{place}.{key}".lstrip(".")), f"{_key(key)} = {_value(value)}"]
        return lines

    sections = {key: value for key, value in values.items() if isinstance(value, Mapping)}
    lines = comment("") + entries("", {k: v for k, v in values.items() if k not in sections})
    for section, content in sections.items():
        tables = {section: content}
        if section in _BY_NAME:
            tables = {f"{section}.{_key(name)}": table for name, table in content.items()}
        for place, table in tables.items():
            lines += ["", *comment(place), f"[{place}]", *entries(place, table)]
    return "\n".join(lines) + "\n"


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        inside = ", ".join(f"{_key(key)} = {_value(each)}" for key, each in value.items())
        return f"{{ {inside} }}" if inside else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False, default=lambda date: date.isoformat())
