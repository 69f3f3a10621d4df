"""Tells the generated reference which names the lazily loaded packages export."""

from importlib import import_module
from typing import Any

import griffe


class LazyExports(griffe.Extension):
    """`__all__` is made at import time from a stub, where a static reading cannot see it."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        pkg.exports = list(import_module(pkg.path).__all__)
