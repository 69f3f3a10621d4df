"""Running a parser of ours in the sandbox, because its input is a stranger's file.

The parser sees that file and the Python environment. If the file takes it over, it can only
lie about the file's content, so whoever reads its answers trusts them as little as the file.
"""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from emubench.core.storage import home
from emubench.core.watching import stop_if_cancelled
from emubench.errors import Code, SubmissionError, UsageError

from .environment import find_interpreter, model_variables
from .options import RunOptions
from .replies import plain_text
from .sandbox.policy import make_policy, python_paths
from .supervisor_client import Supervisor, ending_code

_SOURCE = str(Path(__file__).parents[2])
_BOOT = """
import importlib, socket, sys
sys.path.insert(0, sys.argv[1])
from emubench.errors import EmubenchError
from emubench.worker.runtime.channel import Channel
parser = importlib.import_module(sys.argv[2])
channel = Channel(socket.socket(fileno=int(sys.argv[3])))
channel.send({})
try:
    parser.serve(channel)
except EmubenchError as error:
    channel.send({"refusal": str(error)[:5000], "code": error.code})
"""


class ConfinedParser:
    """The function `serve(channel)` of a module, in a sandboxed process that can read `file`.

    The time and memory limits of `options` hold for it. An `EmubenchError` that it raises comes
    out of `receive` as a `SubmissionError`.
    """

    def __init__(
        self, module: str, file: Path, options: RunOptions, hidden: Sequence[Path] = ()
    ) -> None:
        self._module, self._file, self._hidden = module, file, hidden
        self._options = replace(options, device="cpu", python=None)
        self._supervisor = Supervisor()
        self._seconds_left = options.limits.timeout_seconds

    def __enter__(self) -> Self:
        python = find_interpreter(None)
        needed = [python.executable, _SOURCE, str(self._file.absolute())]
        needed += python_paths(python.prefixes, python.import_paths)
        try:
            self.channel = self._supervisor.start(
                [sys.executable, "-c", _BOOT, _SOURCE, self._module],
                model_variables(python, "cpu", 1),
                make_policy(needed, [home(), *self._hidden], gpu=False),
                self._options,
            )
            try:
                self.channel.receive()
            except (EOFError, OSError):
                self._supervisor.wait(5)
                last_line = self._supervisor.log.strip().rpartition("\n")[2]
                raise UsageError(f"No file can be read in the sandbox: {last_line}") from None
        except BaseException:
            self._supervisor.stop()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._supervisor.stop()

    def interrupt(self) -> None:
        """Kill the parser from another thread."""
        self._supervisor.interrupt()

    def receive(self) -> dict[str, Any]:
        """The parser's next message. Call this inside `exchange`."""
        message = self.channel.receive()
        if "refusal" in message:
            # Whatever else a parser claims, the file is at fault.
            said = message.get("code")
            code: Code = said if said in ("package", "size") else "predictions"
            raise SubmissionError(plain_text(str(message["refusal"])), code=code)
        return message

    @contextmanager
    def exchange(self) -> Iterator[None]:
        """Charge a conversation to the time limit, and blame any break in it on the file."""
        stop_if_cancelled()
        self.channel.deadline = time.monotonic() + self._seconds_left
        try:
            yield
        except TimeoutError:
            seconds = self._options.limits.timeout_seconds
            raise SubmissionError(
                f"Reading {self._file} took more than {seconds:g} s.", code="timeout"
            ) from None
        except (EOFError, ConnectionError, ValueError):
            stop_if_cancelled()
            raise self._diagnose() from None
        self._seconds_left = self.channel.deadline - time.monotonic()

    def _diagnose(self) -> SubmissionError:
        self._supervisor.wait(2)
        code = ending_code(self._supervisor.ending or {})
        last_line = self._supervisor.log.strip().rpartition("\n")[2][:300]
        message = {
            "killed": "The process that reads the file was killed. "
            "The machine may have run out of memory.",
            "memory": f"Reading {self._file} takes more memory than the limit allows.",
        }.get(code, f"{self._file} crashed its reader, so it is probably damaged. {last_line}")
        return SubmissionError(message.strip(), code=code)
