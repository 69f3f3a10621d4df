"""Run a model that is in the caller's memory, through the same adapters as a package."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from emubench.arrays import Array, Arrays, Shapes
from emubench.core.variables import History
from emubench.errors import Code, EmubenchError, SubmissionError, UsageError
from emubench.result import IN_PROCESS

from .options import RunOptions
from .process import ModelFacts, Prediction
from .replies import AxisLabels
from .runtime.errors import EnvironmentFault, OutputFault, PackageFault


def is_live_model(candidate: object) -> bool:
    """Whether this is a function or a model, and not a path or predictions."""
    return _framework(candidate) is not None


@dataclass(frozen=True)
class LiveModel:
    """A model in memory, with what a manifest would say about it.

    Raises:
        UsageError: If `model` is of no known kind, or another field is wrong.
    """

    model: Any
    preprocess: Callable[..., Any] | None = None
    postprocess: Callable[..., Any] | None = None
    _: KW_ONLY
    history: History = 0
    stochastic: bool = False
    seed: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.model, type):
            raise UsageError(f"{self.model.__name__} is a class. Give an instance of it.")
        if not is_live_model(self.model):
            raise UsageError(
                f"A {type(self.model).__name__} is no model. Give a function from inputs to "
                "targets, an object with `predict`, or a PyTorch, Keras or scikit-learn model."
            )
        for name in ("preprocess", "postprocess"):
            if (given := getattr(self, name)) is not None and not callable(given):
                raise UsageError(f"`{name}` must be a function, not {given!r}.")
        if self.history != "all" and not _is_count(self.history):
            raise UsageError(
                f'`history` must be a number of steps from 0 up, or "all", not {self.history!r}.'
            )
        if self.seed is not None and not (_is_count(self.seed) and self.seed < 2**32):
            raise UsageError(f"`seed` must be a whole number from 0 to 2**32 - 1: {self.seed!r}.")

    @property
    def framework(self) -> str:
        """The adapter that runs it: `python`, `torch`, `keras` or `sklearn`."""
        return str(_framework(self.model))

    @property
    def name(self) -> str:
        """The name of the function, or of the model's class."""
        name = getattr(self.model, "__name__", None)
        return name.strip("<>") if isinstance(name, str) else type(self.model).__name__


class InProcessModel(ModelFacts):
    """A live model behind the interface of `ModelProcess`, but with no isolation and no limits.

    Leaving restores the model's training mode, the random generators and the thread counts.
    """

    isolation = IN_PROCESS
    log = ""

    def __init__(
        self,
        live: LiveModel,
        options: RunOptions,
        *,
        inputs: Shapes,
        targets: Shapes,
        ensemble_size: int | None = None,
        aliases: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        if options.python is not None or options.require_isolation:
            raise UsageError(
                "A model in memory runs in this process, so neither in another Python nor in "
                "isolation. Make it a submission with emubench.package_model, and score that."
            )
        super().__init__(options)
        self._live, self._options = live, options
        self._inputs, self._targets, self._ensemble_size = inputs, targets, ensemble_size
        self._aliases, self._cleanup = aliases or {}, ExitStack()
        self._failure: EmubenchError | None = UsageError("The model has not been started.")
        self.framework = live.framework

    def __enter__(self) -> Self:
        from .runtime.adapters import Spec
        from .runtime.adapters._borrowing import borrowed

        live, started = self._live, time.perf_counter()
        spec = Spec(
            root=Path.cwd(),
            framework=self.framework,
            inputs={name: tuple(shape) for name, shape in self._inputs.items()},
            targets={name: tuple(shape) for name, shape in self._targets.items()},
            aliases=self._aliases,
            stochastic=live.stochastic,
            ensemble_size=self._ensemble_size,
            seed=int(live.seed or 0),
            device=self._options.device,
            threads=self.threads,
        )
        with ExitStack() as stack, _faults_explained("while loading"):
            if self._options.threads:
                stack.enter_context(_thread_count(self._options.threads))
            model = borrowed(live.model, spec, live.preprocess, live.postprocess)
            self._model = stack.enter_context(model)
            self._cleanup = stack.pop_all()
        if self.framework == "torch":
            self.threads = sys.modules["torch"].get_num_threads()
        self.load_seconds = time.perf_counter() - started
        self.parameters, self.versions = self._model.parameters, self._model.versions
        self.accelerator, self.precision = self._model.accelerator, self._model.precision
        self.warnings, self._failure = self._model.warnings, None
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Hand the model back as it was."""
        self._failure = self._failure or UsageError("The model has been stopped.")
        self._cleanup.close()

    def restart(self) -> None:
        """A model in memory cannot be loaded anew, and survives its own exceptions."""

    def interrupt(self) -> None:
        """Make the next call fail. One in progress cannot be stopped from another thread."""
        self._failure = SubmissionError("The model was interrupted.")

    def predict(self, inputs: Arrays, *, seed: int | None = None) -> Prediction:
        """Run the model on one batch. The clock covers its call, not the seeding and copying."""
        from .runtime.outputs import axis_labels, named_arrays

        if self._failure is not None:
            raise self._failure
        # The model may change its inputs, and may reuse the memory of its outputs.
        copies = {name: np.array(values, order="C") for name, values in inputs.items()}
        with _faults_explained("while predicting"):
            if seed is not None:
                self._model.seed(seed)
            started = time.perf_counter()
            returned = self._model.predict(copies)
            outputs = named_arrays(returned, list(self._targets))
            seconds = time.perf_counter() - started
        with np.errstate(over="ignore"):  # the evaluator reports the infinity
            arrays: dict[str, Array] = {n: np.array(a, np.float32) for n, a in outputs.items()}
        labels = {name: AxisLabels(**each) for name, each in axis_labels(returned).items()}
        return Prediction(arrays, seconds, labels)

    def peak_memory_bytes(self) -> int:
        """The most resident memory that this whole process has held."""
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else peak * 1024


def _framework(model: object) -> str | None:
    """Told from the classes' modules, so that no framework is imported to find out."""
    if isinstance(model, type):
        return "python"  # so that `LiveModel` can say what is wrong
    libraries = {(base.__module__.partition(".")[0], base.__name__) for base in type(model).__mro__}
    # Keras first: on its PyTorch backend, a model is a torch.nn.Module too.
    if libraries & {("keras", "Model"), ("tf_keras", "Model")}:
        return "keras"
    if ("torch", "Module") in libraries:
        return "torch"
    predicts = callable(getattr(model, "predict", None))
    if predicts and ("sklearn", "BaseEstimator") in libraries:
        return "sklearn"
    return "python" if predicts or callable(model) else None


def _is_count(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and int(value) >= 0


@contextmanager
def _thread_count(threads: int) -> Iterator[None]:
    """Limit BLAS, OpenMP and PyTorch. TensorFlow's count is fixed once it has started."""
    from threadpoolctl import threadpool_limits

    with ExitStack() as stack:
        torch = sys.modules.get("torch")
        if torch:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.enter_context(threadpool_limits(threads))
        if torch:
            torch.set_num_threads(threads)
        yield


@contextmanager
def _faults_explained(activity: str) -> Iterator[None]:
    from .runtime.loop import describe_exception

    try:
        yield
    except EnvironmentFault as fault:
        raise UsageError(_for_a_caller(fault)) from None
    except PackageFault as fault:
        code: Code = "predictions" if isinstance(fault, OutputFault) else "package"
        raise SubmissionError(_for_a_caller(fault), code=code) from None
    except Exception as error:
        text = f"The model raised an exception {activity}:\n{describe_exception(error, __file__)}"
        code = "memory" if isinstance(error, MemoryError) else "exception"
        raise SubmissionError(text, code=code) from error


def _for_a_caller(fault: Exception) -> str:
    """The adapters advise on manifests and flags, for which a call has arguments."""
    text = str(fault).replace("`stochastic = true` under [model]", "stochastic=True")
    text = text.replace(" to [model]", " to the call")
    return text.replace("--device cuda", "device='cuda'").replace("--device cpu", "device='cpu'")
