"""Progress and notices, always on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 15.0


def plain(text: object) -> str:
    """Text that is safe on a terminal: no control characters but line breaks and tabs."""
    return "".join(c if c.isprintable() or c in "\n\t" else "?" for c in str(text))


def notice(message: str) -> None:
    """Tell the user something that is not the command's output."""
    print(plain(message), file=sys.stderr, flush=True)


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a bar, and yield the function that advances it by an amount.

    Where standard error is not a terminal, long work prints a plain line now and then.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
            task = bar.add_task(escape(description), total=total)
            yield lambda amount: bar.advance(task, amount)
        return

    done, last_line = 0.0, time.monotonic()

    def advance(amount: float) -> None:
        nonlocal done, last_line
        done += amount
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            notice(f"{description}: {done / total:.0%}" if total else f"{description}: {done:,.0f}")

    notice(description)
    yield advance
