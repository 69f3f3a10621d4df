"""The public API keeps what was released, and explains itself."""

import doctest
import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import pytest

from public_api import commands, parameters, public_objects

ROOT = Path(__file__).parents[1]
RELEASED = json.loads((ROOT / "tests" / "stored" / "v1-api" / "api.json").read_text())
WITH_EXAMPLES = sorted(
    ".".join(file.relative_to(ROOT / folder).with_suffix("").parts).removesuffix(".__init__")
    for folder in ("harness", "baselines", "leaderboard")
    for file in (ROOT / folder).rglob("*.py")
    if ">>> " in file.read_text()
)


def positional(signature):
    return [key for key, (kind, _) in signature.items() if kind.startswith("POSITIONAL")]


def test_every_released_call_still_fits():
    for name, then in RELEASED["names"].items():
        now = parameters(name)
        assert then.keys() <= now.keys(), name
        assert positional(now)[: len(positional(then))] == positional(then), name
        required = {key for key, (kind, needed) in now.items() if needed and "VAR" not in kind}
        assert required <= {key for key, (_, needed) in then.items() if needed}, name


def test_every_released_flag_is_still_there():
    now = commands()
    for command, flags in RELEASED["commands"].items():
        assert set(flags) <= set(now[command]), command


def test_every_public_function_explains_its_arguments():
    unexplained = [
        f"{name}({key})"
        for name, target in public_objects().items()
        if inspect.isfunction(target)
        for key in inspect.signature(target).parameters
        if key != "self" and not re.search(rf"`{key}\b|\b{key}:", inspect.getdoc(target) or "")
    ]
    assert unexplained == []


def test_the_api_page_lists_every_name():
    page = (ROOT / "docs" / "python-api.md").read_text()
    names = {name.split(".")[1] for name in public_objects()}
    assert {name for name in names if not re.search(rf"\b{name}\b", page)} == set()


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(import_module(module))
    assert outcome.attempted and not outcome.failed
