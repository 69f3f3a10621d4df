"""The server's socket. It is bound first, so that a taken port is known before any slow work."""

import ipaddress
import socket
from urllib.parse import urlsplit

from emubench.errors import UsageError

BACKLOG = 2048


def bound(bind: str) -> socket.socket:
    """A socket for `HOST:PORT`, where a missing host is loopback. It accepts nothing yet."""
    try:
        parts = urlsplit(f"//:{bind}" if bind.isdecimal() else f"//{bind}")
        host, port = parts.hostname or "127.0.0.1", parts.port
    except ValueError:
        port = None
    if port is None:
        raise UsageError(f"--bind takes HOST:PORT, such as 127.0.0.1:8000, not '{bind}'.")
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise UsageError(
            f"Cannot listen on {bind}: {error.strerror}. Choose another address with --bind."
        ) from None
    return listener


def is_loopback(listener: socket.socket) -> bool:
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback


def address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
