"""Progress and notices, always on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from emubench.core.watching import Listener, Progress, current_listener, stop_if_cancelled

_SECONDS_BETWEEN_LINES = 15.0


def plain(text: object) -> str:
    """Text that is safe on a terminal: no control characters but line breaks and tabs."""
    return "".join(c if c.isprintable() or c in "\n\t" else "?" for c in str(text))


def notice(message: str) -> None:
    """Tell the user something that is not the command's output.

    Args:
        message: The text. Control characters in it are replaced.
    """
    print(plain(message), file=sys.stderr, flush=True)


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a bar, and yield the function that advances it by an amount.

    Where standard error is not a terminal, long work prints a plain line now and then. Inside a
    scoring that has a `progress` callback, that gets the news instead.

    Args:
        description: What is being done.
        total: The amount at which it is finished, or None if that is not known.

    Raises:
        CancelledError: From the start or any advance, inside a scoring that was cancelled.

    Examples:
        >>> with progress("Counting", 3) as advance:
        ...     advance(3)
    """
    listener = current_listener()
    display = _bar if sys.stderr.isatty() else _lines
    with nullcontext(listener) if listener else display(description, total) as show:
        done = 0.0

        def advance(amount: float) -> None:
            nonlocal done
            done += amount
            show(Progress(description, done, total))
            stop_if_cancelled()

        advance(0)
        yield advance


@contextmanager
def _bar(description: str, total: float | None) -> Iterator[Listener]:
    import rich.progress
    from rich.console import Console
    from rich.markup import escape

    with rich.progress.Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda now: bar.update(task, completed=now.done)


@contextmanager
def _lines(description: str, total: float | None) -> Iterator[Listener]:
    last_line = time.monotonic()

    def show(now: Progress) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            amount = f"{now.done / total:.0%}" if total else f"{now.done:,.0f}"
            notice(f"{description}: {amount}")

    notice(description)
    yield show
