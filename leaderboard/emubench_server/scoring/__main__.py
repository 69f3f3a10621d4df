"""The scorer's process: `python -m emubench_server.scoring [SCHEDULER]`, which `run` starts."""

import os
import sys
import threading

from filelock import FileLock

from .. import logs, state
from ..db.connecting import connect


def _end_with_the_server() -> None:
    """The server holds the other end of this pipe. The model in turn ends with this process."""
    sys.stdin.buffer.read()
    os._exit(0)


def main() -> None:
    threading.Thread(target=_end_with_the_server, daemon=True).start()
    logs.start()
    with FileLock(state.folder() / "scorer.lock"):
        connect()
        from .scorer import Scorer

        Scorer(sys.argv[1] if len(sys.argv) > 1 else None).run()


if __name__ == "__main__":
    main()
