"""Following and stopping long work from outside, without passing a handle through every layer."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol

from emubench.errors import CancelledError

_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Progress:
    """How far one stage of a scoring has come. `total` is None where it is not known."""

    stage: str
    done: float
    total: float | None


class Cancel(Protocol):
    """What asks a scoring to stop, such as a `threading.Event`. It is polled from any thread."""

    def is_set(self) -> bool: ...


Listener = Callable[[Progress], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_cancel: ContextVar[Cancel | None] = ContextVar("cancel", default=None)


@contextmanager
def watched(listener: Listener | None, cancel: Cancel | None) -> Iterator[None]:
    """Within the block, progress in this thread goes to `listener`, and `cancel` can stop it."""
    tokens = _listener.set(listener), _cancel.set(cancel)
    try:
        yield
    finally:
        _listener.reset(tokens[0])
        _cancel.reset(tokens[1])


def current_listener() -> Listener | None:
    """Whoever follows the progress in this thread."""
    return _listener.get()


def stop_if_cancelled() -> None:
    """Raise `CancelledError` if the work in this thread has been cancelled."""
    if (cancel := _cancel.get()) is not None and cancel.is_set():
        raise CancelledError("The scoring was cancelled.")


@contextmanager
def on_cancel(interrupt: Callable[[], None]) -> Iterator[None]:
    """Once the work is cancelled, call `interrupt` from another thread until the block ends."""
    if (cancel := _cancel.get()) is None:
        yield
        return
    ended = threading.Event()

    def poll() -> None:
        while not ended.wait(_POLL_SECONDS):
            if cancel.is_set():
                interrupt()

    thread = threading.Thread(target=poll, name="emubench-cancel", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
