"""What the server's processes print, on standard error."""

import logging


def start() -> None:
    """Our own news and everyone's errors, but no line for each request that is refused."""
    logging.basicConfig(format="%(asctime)s %(name)s: %(message)s", level=logging.WARNING)
    logging.getLogger("emubench").setLevel(logging.INFO)
    for name in ("django.request", "waitress.queue"):
        logging.getLogger(name).setLevel(logging.ERROR)
    logging.getLogger("django.security").setLevel(logging.CRITICAL)
