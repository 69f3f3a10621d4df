"""The HTML pages. Templates escape everything that they are given."""

from datetime import UTC, datetime
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from . import formats, text

_KINDS = {
    "published": "The benchmark's own files.",
    "generated": "Computed by the benchmark's own recipe.",
    "stand-in": "The benchmark's layout with other content. "
    "These scores do not compare with scores on the published data.",
    "custom": "An organiser's own data. These scores compare only with each other.",
}


def _printable(value: object) -> object:
    return text.printable(value) if type(value) is str else value


def _moment(when: datetime) -> str:
    return when.astimezone(UTC).strftime("%Y-%m-%d %H:%M UTC")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("emubench_leaderboard"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_printable,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.globals.update(kinds=_KINDS, directions=formats.DIRECTIONS)
    environment.filters.update(
        number=formats.number,
        quoted=formats.quoted,
        amount=formats.count,
        size=formats.size,
        seconds=formats.seconds,
        unit=formats.unit,
        interval=formats.interval,
        hardware=formats.hardware,
        moment=_moment,
        web_link=text.web_link,
        script_json=lambda value: Markup(text.script_json(value)),
    )
    return environment


def render(template: str, **context: Any) -> str:
    """A page from its template."""
    return _environment().get_template(template).render(context)
