"""Run a submission's model in a process of its own, and trust nothing that comes back."""

import math
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import BaseModel

from emubench.arrays import Array, Arrays, Shapes
from emubench.core.extras import install_advice
from emubench.core.storage import home
from emubench.errors import Code, EmubenchError, SubmissionError, UsageError
from emubench.submission.manifest import adapter_file
from emubench.submission.package import Submission

from . import replies
from .environment import available_cores, create_gpu_devices, find_interpreter, model_variables
from .options import RunOptions
from .runtime.channel import encode
from .sandbox.policy import make_policy, python_paths
from .shared_inputs import SharedInputs
from .supervisor_client import Supervisor, describe_ending, ending_code

_Reply = TypeVar("_Reply", bound=BaseModel)

_RUNTIME = Path(__file__).resolve().parent / "runtime"
_EXTRAS = ("torch", "keras", "onnx")
_SPARE_OUTPUT_VALUES = 2**26
# Handing the outputs over is free up to this generous allowance, and timed beyond it, so that
# a model gains little by announcing that it has finished before it has.
_HANDOVER_SECONDS, _HANDOVER_BYTES_PER_SECOND = 0.02, 100e6


@dataclass(frozen=True)
class Prediction:
    """A model's outputs, in the evaluator's own memory, and how long the call took."""

    arrays: dict[str, Array]
    seconds: float
    labels: Mapping[str, replies.AxisLabels] = field(default_factory=dict)


class ModelFacts:
    """What a result records of a model. It is known once the model has been loaded."""

    def __init__(self, options: RunOptions) -> None:
        self.threads = options.threads or available_cores()
        self.load_seconds = 0.0
        self.parameters: int | None = None
        self.versions: dict[str, str] = {}
        self.accelerator = ""
        self.precision = ""
        self.warnings: list[str] = []


class ModelProcess(ModelFacts):
    """A model behind a process boundary. Entering starts and loads it; leaving ends it.

    `inputs` and `targets` are the shapes of one sample. `hidden` names files and folders that
    must stay unreadable even if they lie inside the Python environment; emubench's home always
    does. A fault of the model raises SubmissionError and ends the process. One thread at a time
    may use an instance.
    """

    def __init__(
        self,
        submission: Submission,
        options: RunOptions,
        *,
        inputs: Shapes,
        targets: Shapes,
        ensemble_size: int | None = None,
        aliases: Mapping[str, Sequence[str]] | None = None,
        hidden: Sequence[Path] = (),
    ) -> None:
        super().__init__(options)
        self._submission, self._options = submission, options
        self._inputs, self._targets, self._hidden = inputs, targets, hidden
        self._ensemble_size, self._aliases = ensemble_size, aliases
        self._earlier_log = ""
        self._supervisor = Supervisor()
        self._shared = SharedInputs()
        self._seconds_left = options.limits.timeout_seconds
        self._failure: EmubenchError | None = UsageError("The model has not been started.")

    @property
    def isolation(self) -> str:
        """The mechanisms in force, joined by `+`, or `none`."""
        return self._supervisor.isolation

    @property
    def log(self) -> str:
        """What the model has printed."""
        return self._earlier_log + self._supervisor.log

    def __enter__(self) -> Self:
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End the model and every process that it started."""
        self._failure = self._failure or UsageError("The model has been stopped.")
        self._supervisor.stop()
        self._shared.release()

    def restart(self) -> None:
        """Load the model in a new process, which has what is left of the time limit."""
        self.close()
        self._earlier_log, self._supervisor = self.log, Supervisor()
        self.__enter__()

    def interrupt(self) -> None:
        """Kill the model from another thread, so that a call in progress fails at once."""
        self._supervisor.interrupt()

    def predict(self, inputs: Arrays, *, seed: int | None = None) -> Prediction:
        """Run the model on one batch. The clock covers its call, not the copying around it.

        With a `seed`, the model's random generators are seeded with it first.
        """
        if self._failure is not None:
            raise self._failure
        if seed is not None:
            # Before the inputs are there, so that no work on them can be done off the clock.
            with self._exchange("while predicting"):
                self._channel.send({"seed": seed})
                self._receive(replies.Seeded)
        layout, descriptors = self._shared.write(inputs)
        call = secrets.randbits(48)  # so that no answer can be sent ahead of its question
        request = encode({"call": call, "inputs": layout})
        with self._exchange("while predicting"):
            started = time.perf_counter()
            self._channel.send_encoded(request, descriptors)
            self._channel.wait()
            returned = time.perf_counter()
            if self._receive(replies.Predicted).call != call:
                raise ValueError("an answer to another request")
            outputs = self._receive(replies.Outputs)
            arrays = self._receive_arrays(outputs.shapes, max(map(len, inputs.values()), default=0))
            finished = self._receive(replies.Finished)
            if finished.kept_inputs:
                self._shared.release()  # what the model remembers must not change under it
            handover = time.perf_counter() - returned
        self._take_warnings(finished.warnings)
        size = sum(array.nbytes for array in arrays.values())
        allowance = _HANDOVER_SECONDS + size / _HANDOVER_BYTES_PER_SECOND
        seconds = returned - started + max(0.0, handover - allowance)
        return Prediction(arrays, seconds, outputs.labels)

    def peak_memory_bytes(self) -> int:
        """The most resident memory that the model's processes have held so far."""
        self._supervisor.check(thorough=True)
        return self._supervisor.peak_bytes

    def _start(self) -> None:
        options, spec = self._options, self._spec()
        python = find_interpreter(options.python)
        if options.device == "cuda":
            create_gpu_devices()
        needed = [python.executable, str(_RUNTIME), spec["root"], spec["adapter_file"] or ""]
        needed += python_paths(python.prefixes, python.import_paths)
        self._channel = self._supervisor.start(
            [python.executable, str(_RUNTIME / "__main__.py")],
            model_variables(python, options.device, self.threads),
            make_policy(needed, [home(), *self._hidden], gpu=options.device == "cuda"),
            options,
        )
        if self.isolation == "none":
            self.warnings.append(
                f"The model ran without isolation ({'; '.join(self._supervisor.obstacles)}), "
                "so it could read the targets and your files. --require-isolation refuses that."
            )
        self._failure = None
        with self._exchange("while starting"):
            try:
                self._channel.send(spec)
                self._receive(replies.Started)
            except (EOFError, ConnectionError):
                self._supervisor.wait(5)
                if (self._supervisor.ending or {}).get("cause") != "exit":
                    raise
                last_line = self.log.strip().rpartition("\n")[2]
                raise UsageError(
                    f"{python.executable} cannot run a model: {last_line}\nIt needs NumPy. If it "
                    "keeps libraries outside its own folders, list those in EMUBENCH_READABLE."
                ) from None
        with self._exchange("while loading"):
            started = time.perf_counter()
            loaded = self._receive(replies.Loaded)
            self.load_seconds = time.perf_counter() - started
        self.parameters, self.versions = loaded.parameters, loaded.versions
        self.accelerator, self.precision = loaded.accelerator, loaded.precision
        self._take_warnings(loaded.warnings)

    def _take_warnings(self, warnings: list[str]) -> None:
        """Add the new ones. The total is bounded, since each call could bring different ones."""
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))[: replies.MOST_WARNINGS]

    def _spec(self) -> dict[str, Any]:
        manifest = self._submission.manifest
        framework = manifest.model.framework
        adapter = adapter_file(framework)
        has_extra = framework in _EXTRAS and self._options.python is None
        return {
            **manifest.model.model_dump(mode="json"),
            "root": str(self._submission.root.resolve()),
            "requirements": list(manifest.requirements),
            "seed": manifest.seed,
            "ensemble_size": self._ensemble_size,
            "aliases": self._aliases,
            "device": self._options.device,
            "threads": self.threads,
            "install_advice": install_advice(framework) if has_extra else "",
            "inputs": {name: list(map(int, shape)) for name, shape in self._inputs.items()},
            "targets": {name: list(map(int, shape)) for name, shape in self._targets.items()},
            "adapter_file": adapter and str(Path(adapter).resolve()),
        }

    @contextmanager
    def _exchange(self, activity: str) -> Iterator[None]:
        """Charge a conversation to the time limit, and turn any break in it into its cause."""
        self._activity = activity
        self._channel.deadline = time.monotonic() + self._seconds_left
        try:
            yield
            self._seconds_left = self._channel.deadline - time.monotonic()
            if not self._supervisor.check():
                raise EOFError
        except EmubenchError as error:
            self._failure = error
        except (EOFError, OSError, ValueError) as error:
            self._failure = self._diagnose(error)
        except BaseException:
            self.close()
            raise
        if self._failure is not None:
            self.close()
            raise self._failure

    def _diagnose(self, error: Exception) -> SubmissionError:
        limits = self._options.limits
        if isinstance(error, TimeoutError):
            return SubmissionError(
                f"The model timed out {self._activity}: it exceeded the time limit of "
                f"{limits.timeout_seconds:g} s. If it is only slow, raise --timeout.",
                code="timeout",
            )
        self._supervisor.wait(0 if isinstance(error, ValueError) else 5)
        if (ending := self._supervisor.ending) is None:
            return SubmissionError(
                f"The model broke its connection to the evaluator {self._activity}. "
                "It must not close or write to files that it did not open.",
                code="crashed",
            )
        message = describe_ending(ending, limits, self._activity)
        if ending["cause"] == "exit" and (tail := _last_words(self.log)):
            message += f"\nIts last output:\n{tail}"
        return SubmissionError(message, code=ending_code(ending))

    def _receive(self, kind: type[_Reply]) -> _Reply:
        message = self._channel.receive()
        if message.get("kind") != "fault":
            return kind.model_validate(message)
        fault = replies.Fault.model_validate(message)
        if not self._supervisor.check(thorough=True):
            raise EOFError  # a limit was passed, and the exception is likely its effect
        if fault.cause == "environment" and kind is replies.Loaded:
            raise UsageError(fault.text)
        lead = {
            "exception": f"The model raised an exception {self._activity}:\n",
            "memory": f"The model ran out of memory {self._activity}:\n",
        }
        # Once it has seen inputs, a model cannot put the blame on its environment.
        code: Code = "package" if fault.cause == "environment" else fault.cause
        raise SubmissionError(lead.get(code, "") + fault.text, code=code)

    def _receive_arrays(self, shapes: dict[str, list[int]], samples: int) -> dict[str, Array]:
        expected = {name: (samples, *shape) for name, shape in self._targets.items()}
        members = self._ensemble_size or 1
        room = 2 * members * sum(map(math.prod, expected.values())) + _SPARE_OUTPUT_VALUES
        if sum(map(math.prod, shapes.values())) > room:
            name = max(shapes, key=lambda name: math.prod(shapes[name]))
            raise SubmissionError(
                f"The output {name[:200]!r} has the shape {tuple(shapes[name])}, which is far too "
                f"large. The shapes of the targets are {expected}.",
                code="predictions",
            )
        arrays = {}
        for name, shape in shapes.items():
            # A name is kept exact if it is printable: cleaning it could make it a target's.
            key = name if name.isprintable() and len(name) <= 200 else ascii(name[:200])
            arrays[key] = array = np.empty(shape, np.float32)
            self._channel.receive_into(array.reshape(-1).view(np.uint8).data)
        return arrays


def _last_words(log: str) -> str:
    """The end of a log, without the frames of ours that a crash report lists."""
    ours = (str(_RUNTIME), "Extension modules:")
    lines = [line for line in log[-8000:].splitlines() if not any(text in line for text in ours)]
    return "\n".join(line[:300] for line in lines[-15:]).strip()
