"""From results to a ranking to a static site."""

import lazy_loader

# Lazy, because `emubench --help` imports this package to list its commands.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
