"""Size-limited JSON messages and raw bytes over a Unix socket. Both ends use this module."""

from __future__ import annotations

import json
import socket
import struct
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

MESSAGE_BYTES = 2**20
_LENGTH = struct.Struct("!I")
_LONGEST_WAIT = 1e6  # sockets refuse an infinite timeout


def encode(message: dict[str, Any]) -> bytes:
    """A message as it travels."""
    body = json.dumps(message).encode()
    return _LENGTH.pack(len(body)) + body


class Channel:
    """One end of a connection.

    Raises EOFError or ConnectionError if the other end has gone, TimeoutError after `deadline`
    (on the `time.monotonic` clock), and ValueError for bytes that are not a message.
    """

    def __init__(self, connection: socket.socket) -> None:
        connection.set_inheritable(False)
        connection.settimeout(None)
        self.connection = connection
        self.deadline: float | None = None

    def send(self, message: dict[str, Any], descriptors: Sequence[int] = ()) -> None:
        """Send a message, and with it any open files."""
        self.send_encoded(encode(message), descriptors)

    def send_encoded(self, data: bytes, descriptors: Sequence[int] = ()) -> None:
        """Send what `encode` made earlier, so that encoding it is not timed."""
        if descriptors:
            self._arm()
            data = data[socket.send_fds(self.connection, [data], descriptors) :]
        if data:
            self.send_bytes(memoryview(data))

    def send_bytes(self, data: memoryview) -> None:
        """Send bytes whose number the other end knows."""
        self._arm()
        self.connection.sendall(data)

    def wait(self) -> None:
        """Return as soon as there is something to receive."""
        self._arm()
        self.connection.recv(1, socket.MSG_PEEK)

    def receive(self, descriptors: list[int] | None = None) -> dict[str, Any]:
        """Wait for a message. Files sent with it join `descriptors`, or else are discarded."""
        header, start = bytearray(_LENGTH.size), b""
        if descriptors is not None:
            start, received, _, _ = socket.recv_fds(self.connection, len(header), 1)
            header[: len(start)] = start
            descriptors.extend(received)
        self.receive_into(memoryview(header)[len(start) :])
        (length,) = _LENGTH.unpack(header)
        if length > MESSAGE_BYTES:
            raise ValueError(f"a message of {length} bytes")
        body = bytearray(length)
        self.receive_into(memoryview(body))
        try:
            message = json.loads(body)
        except RecursionError:
            message = None
        if not isinstance(message, dict):
            raise ValueError("a message that is not a JSON object")
        return message

    def receive_into(self, buffer: memoryview) -> None:
        """Fill a buffer of bytes."""
        while len(buffer):
            self._arm()
            count = self.connection.recv_into(buffer)
            if not count:
                raise EOFError
            buffer = buffer[count:]

    def close(self) -> None:
        """Hang up, even if a forked process holds a copy of this end."""
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)
        self.connection.close()

    def _arm(self) -> None:
        if self.deadline is not None:
            left = self.deadline - time.monotonic()
            if left <= 0:
                raise TimeoutError
            self.connection.settimeout(min(left, _LONGEST_WAIT))
