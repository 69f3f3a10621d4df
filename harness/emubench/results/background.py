"""A store that opens in a process of its own, beside the scoring.

Importing MLflow takes longer than scoring a small model, and Python cannot import two things at
once. A command therefore leaves it to another process, which then stores the result.
"""

import gc
import json
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

from emubench.errors import TrackingError
from emubench.result import Result
from emubench.results import bundle
from emubench.results.store import ResultStore
from emubench.worker.environment import available_cores


class BackgroundStore(ResultStore):
    """The default store, for one scoring. `on_known` gets the result before MLflow does.

    If the other process fails for any reason, this one does the work.
    """

    def __init__(self, on_known: Callable[[Result], None]) -> None:
        super().__init__()
        self._on_known = on_known
        self._process: subprocess.Popen[str] | None = None
        self._opening = False

    def __enter__(self) -> Self:
        if "mlflow" not in sys.modules and available_cores() > 1:
            with suppress(OSError):
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                    start_new_session=True,  # Ctrl-C reaches it through us
                )
                self._opening = True
        return self

    def __exit__(self, *exception: object) -> None:
        if self._process is not None:
            with suppress(BrokenPipeError), self._process:
                self._process.terminate()

    def wait_until_idle(self) -> None:
        if self._opening and self._process and self._process.stdout:
            self._process.stdout.readline()
            self._opening = False

    def hand_over(self, result: Result, folder: Path) -> Result:
        self._on_known(result)
        self.wait_until_idle()
        answer = ""
        if self._process and self._process.stdin and self._process.stdout:
            with suppress(BrokenPipeError):
                print(json.dumps(str(folder)), file=self._process.stdin, flush=True)
                answer = self._process.stdout.readline()
        if not answer.endswith("\n"):
            return super().hand_over(result, folder)
        outcome = json.loads(answer)
        if "error" in outcome:
            raise TrackingError(outcome["error"])
        return result.model_copy(update=outcome)


def _serve() -> None:
    """Open the store, say so, and store the one result whose folder is then named."""
    # Leave through every `finally`, so that a store that is being created leaves no half file.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    answers, sys.stdout = sys.stdout, sys.stderr
    gc.disable()  # The process is short-lived, and collecting would slow its imports.
    store = ResultStore()
    with suppress(TrackingError):  # `hand_over` reports it
        _ = store.client
    print("open", file=answers, flush=True)
    if request := sys.stdin.readline():
        folder = Path(json.loads(request))
        outcome: dict[str, object]
        try:
            stored = store.hand_over(bundle.read_result(folder / bundle.RESULT), folder)
            outcome = {"run_id": stored.run_id, "warnings": stored.warnings}
        except TrackingError as error:
            outcome = {"error": str(error)}
        print(json.dumps(outcome), file=answers, flush=True)


if __name__ == "__main__":
    with suppress(SystemExit, BrokenPipeError):
        _serve()
    os._exit(0)  # Nothing is left to flush, and MLflow's teardown is slow.
