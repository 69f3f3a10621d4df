"""A small process that stands between the evaluator and the model, outside the sandbox.

It starts the model, keeps its log, enforces the limits on memory and output, and clears up.
Being a process of its own, it does that even if the evaluator is killed, and it never holds the
evaluator's interpreter lock while that reads the clock.
"""

import os
import selectors
import signal
import socket
import sys
from contextlib import ExitStack, suppress
from typing import Any

from emubench.core.scratch import scratch_folder

from .process_tree import ProcessTree
from .runtime.channel import Channel
from .sandbox import kernel, namespaces
from .sandbox.launch import Command, Launched, exit_status, launch
from .sandbox.policy import Policy

MOST_PROCESSES = 1024
_POLL_SECONDS = 0.05


def main(control: int, model_channel: int, log: int) -> None:
    """Run one model as the evaluator orders, on three inherited files."""
    evaluator = Channel(socket.socket(fileno=control))
    os.set_inheritable(log, False)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    if sys.platform == "linux":
        kernel.adopt_orphans()
    with suppress(EOFError, ConnectionError):
        orders = evaluator.receive()
        with ExitStack() as cleanup:
            ending = _run(orders, evaluator, model_channel, log, cleanup)
        evaluator.send({"kind": "ended", **ending})


def _run(
    orders: dict[str, Any], evaluator: Channel, model_channel: int, log: int, cleanup: ExitStack
) -> dict[str, Any]:
    parent = os.getppid()
    output, output_end = os.pipe()
    os.set_blocking(output, False)
    command = Command(
        arguments=orders["arguments"],
        variables=orders["variables"],
        policy=Policy(**orders["policy"]),
        scratch_bytes=orders["memory_bytes"],
        channel=model_channel,
        output=output_end,
    )
    obstacles = []
    for mode in orders["modes"]:
        try:
            scratch = namespaces.SCRATCH
            if mode != "namespaces":
                scratch = cleanup.enter_context(scratch_folder(orders["temporary"]))
            launched = launch(command, mode, scratch)
            break
        except OSError as error:
            obstacles.append(f"{mode}: {error}")
    else:
        return {"cause": "not started", "obstacles": obstacles}
    os.close(model_channel)
    tree = ProcessTree(launched, scratch, orders["memory_bytes"])
    watch = _Watch(orders, launched, tree, output, log)
    cleanup.callback(watch.copy_output)
    cleanup.callback(tree.kill)
    evaluator.send({"kind": "launched", "isolation": launched.isolation, "obstacles": obstacles})
    while os.getppid() == parent:
        asked = evaluator.connection in _readable(evaluator.connection, output)
        request = evaluator.receive() if asked else {}
        if ending := watch.look(thorough=request.get("thorough", False)):
            return {**ending, "peak_bytes": tree.peak_bytes}
        if asked:
            evaluator.send({"kind": "running", "peak_bytes": tree.peak_bytes})
    raise EOFError


def _readable(connection: socket.socket, output: int) -> list[Any]:
    with selectors.PollSelector() as selector:
        selector.register(connection, selectors.EVENT_READ)
        selector.register(output, selectors.EVENT_READ)
        return [key.fileobj for key, _ in selector.select(_POLL_SECONDS)]


class _Watch:
    def __init__(
        self, orders: dict[str, Any], launched: Launched, tree: ProcessTree, output: int, log: int
    ) -> None:
        self._pid, self._tree, self._output, self._log = launched.pid, tree, output, log
        self._relayed = launched.helpers > 0
        self._memory_limit, self._log_room = orders["memory_bytes"], orders["log_bytes"]

    def copy_output(self) -> None:
        with suppress(BlockingIOError):
            while self._log_room >= 0 and (data := os.read(self._output, 2**16)):
                with suppress(OSError):  # a full disk costs the log, not the run
                    os.write(self._log, data[: self._log_room])
                self._log_room -= len(data)

    def look(self, *, thorough: bool) -> dict[str, Any] | None:
        """Say why the run is over, if it is."""
        self.copy_output()
        self._tree.measure(thorough=thorough)
        for cause, exceeded in (
            ("log", self._log_room < 0),
            ("memory", self._tree.peak_bytes > self._memory_limit),
            ("scratch", self._tree.scratch_bytes >= self._memory_limit),
            ("processes", len(self._tree.members) > MOST_PROCESSES),
        ):
            if exceeded:
                return {"cause": cause}
        while (reaped := os.waitpid(-1, os.WNOHANG))[0]:
            if reaped[0] == self._pid:
                return {"cause": "exit", "status": exit_status(reaped[1], relayed=self._relayed)}
        return None
