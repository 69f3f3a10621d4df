"""A preview of the site on loopback."""

import os
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import emubench
from emubench.errors import UsageError

from .text import digest


class _Handler(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        """A line per request would bury the address."""

    def end_headers(self) -> None:
        self.send_header("Cache-Control", "no-cache")
        super().end_headers()


def preview_folder(exports: list[Path], with_store: bool) -> Path:
    """A lasting folder per choice of results: restarts are quick, and previews do not mix."""
    tracking_uri = os.environ.get("MLFLOW_TRACKING_URI", "")
    choice = digest(tracking_uri, with_store, sorted(str(path.resolve()) for path in exports))
    return emubench.home() / "sites" / choice


def listen(folder: Path, port: int) -> ThreadingHTTPServer:
    """Bind a server for `folder`; the caller runs and closes it."""
    try:
        return ThreadingHTTPServer(("127.0.0.1", port), partial(_Handler, directory=str(folder)))
    except OSError as error:
        raise UsageError(
            f"Cannot listen on port {port}: {error.strerror}. "
            "Choose another with --port, or any free one with --port 0."
        ) from error
