"""A competition's API, as seen from a participant's machine."""

import io
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests

from emubench.errors import UsageError

_SECONDS = 10, 300
_CHUNK_BYTES = 2**18
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class Unreachable(UsageError):
    """The server did not answer, or answered with a fault of its own. That may pass."""


class Refused(UsageError):
    """The server said no, with this HTTP status."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def origin(url: str) -> str:
    """The server's address, also from the address of one of its pages or a bare host."""
    url = url.strip()
    try:
        parts = urlsplit(url if "://" in url else f"//{url}")
        scheme = parts.scheme or ("http" if parts.hostname in _LOOPBACK else "https")
        if scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return f"{scheme}://{parts.netloc.rpartition('@')[2].lower()}"
    except ValueError:
        pass
    raise UsageError(f"'{url}' is no address of a competition, such as https://bench.example.org.")


class Remote:
    """The server at `url`. Its methods raise `Refused` or `Unreachable`."""

    def __init__(self, url: str, token: str = "") -> None:
        self.url, self._token = origin(url), token.strip()
        if not (self._token.isascii() and self._token.isprintable()):
            raise UsageError("The token holds characters that no token has. Copy it again.")

    def get(self, route: str) -> dict[str, Any]:
        return self._ask("GET", route)

    def post(self, route: str, **fields: str) -> dict[str, Any]:
        return self._ask("POST", route, data=fields)

    def upload(
        self, file: Path, fields: dict[str, str], advance: Callable[[float], None]
    ) -> dict[str, Any]:
        """Send a submission without holding it in memory."""
        form = _Form(file, fields, advance)
        return self._ask("POST", "submissions", data=form, headers={"Content-Type": form.kind})

    def _authorise(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        if self._token:
            request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def _ask(self, method: str, route: str, **options: Any) -> dict[str, Any]:
        try:
            answer = requests.request(
                method,
                f"{self.url}/api/v1/{route}",
                auth=self._authorise,  # a plain header would give way to ~/.netrc
                timeout=_SECONDS,
                allow_redirects=False,
                **options,
            )
        except requests.exceptions.SSLError as error:
            raise UsageError(f"There is no secure connection to {self.url}: {error}") from None
        except requests.RequestException as error:
            raise Unreachable(
                f"{self.url} does not answer ({type(error).__name__}). Check the address."
            ) from None
        if answer.is_redirect:
            raise UsageError(f"{self.url} has moved to {answer.headers['Location']}. Use that.")
        if answer.status_code >= 500:
            raise Unreachable(f"{self.url} is down (HTTP {answer.status_code}). Try again later.")
        try:
            body = dict(answer.json())
        except (ValueError, TypeError):
            if answer.status_code == 413:
                raise Refused(413, f"The proxy at {self.url} refuses so large a file.") from None
            raise UsageError(f"{self.url} is not an emubench competition.") from None
        if not answer.ok:
            raise Refused(answer.status_code, str(body.get("message", answer.reason)))
        return body


class _Form:
    """A multipart body of known length. Requests would build it in memory."""

    def __init__(self, file: Path, fields: dict[str, str], advance: Callable[[float], None]):
        boundary = secrets.token_hex(16)
        part = f"--{boundary}\r\nContent-Disposition: form-data; name="
        name = "".join("_" if c in '"\\' or not c.isprintable() else c for c in file.name)
        head = [f'{part}"{key}"\r\n\r\n{value}\r\n' for key, value in fields.items()]
        head.append(f'{part}"file"; filename="{name}"\r\n\r\n')
        self.kind = f"multipart/form-data; boundary={boundary}"
        self._head, self._tail = "".join(head).encode(), f"\r\n--{boundary}--\r\n".encode()
        self._file, self._advance = file, advance

    def __len__(self) -> int:
        return len(self._head) + self._file.stat().st_size + len(self._tail)

    def __iter__(self) -> Iterator[bytes]:
        yield self._head
        with io.FileIO(self._file) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                yield chunk
                self._advance(len(chunk))
        yield self._tail
