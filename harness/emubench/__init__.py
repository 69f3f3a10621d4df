"""A benchmark and leaderboard for machine-learned climate emulators.

The names here are the public API; docs/python-api.md describes them. They load on first use, so
that the command line starts quickly.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
