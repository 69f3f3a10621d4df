"""TensorFlow under Keras: its devices, tracing a model, and what a traced graph does."""

from __future__ import annotations

import os
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from ._gpu import no_gpu
from ._network import Spec, map_arrays, replaced
from ._reachable import is_a, is_own_module
from ._training_mode import refuse_training_mode

# These keep a counter inside their kernel, which no seed reaches once the graph is made.
_RANDOM_WITH_STATE = ("Random", "TruncatedNormal", "ParameterizedTruncatedNormal", "Multinomial")
_RANDOM_FUNCTIONS = (
    *("random_standard_normal", "random_uniform", "random_uniform_int", "random_shuffle"),
    *("truncated_normal", "parameterized_truncated_normal", "multinomial"),
    *("random_gamma", "random_poisson_v2"),
)
_ASSIGNMENTS = ("AssignVariableOp", "AssignSubVariableOp", "AssignAddVariableOp")


def start(spec: Spec) -> str:
    """Import TensorFlow with the threads and the device of `spec`. Returns the GPU's name."""
    os.environ["TF_NUM_INTRAOP_THREADS"] = str(spec.threads)
    # One operation at a time, or a branched network would use more threads than are recorded.
    os.environ["TF_NUM_INTEROP_THREADS"] = "1"
    import tensorflow as tf

    tf.random.set_seed(spec.seed)
    if spec.device != "cuda":
        tf.config.set_visible_devices([], "GPU")
        return ""
    gpus = tf.config.list_physical_devices("GPU")
    if not gpus:
        raise no_gpu(
            f"TensorFlow {tf.__version__} finds none. On Linux it needs the CUDA libraries that "
            "`pip install 'tensorflow[and-cuda]'` brings"
        )
    tf.config.set_visible_devices(gpus[0], "GPU")
    return tf.config.experimental.get_device_details(gpus[0]).get("device_name", "GPU")


def nodes_of(graph: Any) -> list[Any]:
    """The nodes of a graph, and of the functions that it calls."""
    definition = graph.as_graph_def()
    called = [node for function in definition.library.function for node in function.node_def]
    return [*definition.node, *called]


def has_unseedable_nodes(nodes: Iterable[Any]) -> bool:
    """Whether a graph's random numbers depend on how often it has run."""
    return any(node.op.startswith(_RANDOM_WITH_STATE) for node in nodes)


@contextmanager
def random_state_set_aside(context: Any, parts: Iterable[Any]) -> Iterator[None]:
    """Let `tf.random` be seeded and drawn from, and yet go on afterwards from where it was.

    Each random operation counts its draws inside a cached kernel, where the count can be neither
    read nor set, and `tf.random.set_seed` drops every kernel of the process. So meanwhile, eager
    operations get kernels of their own, which draw the same numbers, and a seed drops only those.
    """
    import tensorflow as tf

    operations = import_module("tensorflow.python.ops.gen_random_ops")
    kernels: dict[Any, Any] = {}

    def set_seed(seed: Any) -> None:
        context._seed, context._rng = seed, random.Random(None if seed is None else int(seed))
        kernels.clear()

    def draw(operation: Any, *arguments: Any, **options: Any) -> Any:
        if not tf.executing_eagerly():
            return operation(*arguments, **options)
        if operation not in kernels:
            kernels[operation] = tf.function(operation, autograph=False)
        kernel = kernels[operation].get_concrete_function(*arguments, **options)
        return kernel(*filter(tf.is_tensor, arguments))

    with ExitStack() as stack:
        stack.callback(setattr, context, "_rng", getattr(context, "_rng", None))
        stack.callback(setattr, context, "_seed", context._seed)
        stack.enter_context(replaced(context, "_set_global_seed", set_seed))
        set_seed(context._seed)
        for name in _RANDOM_FUNCTIONS:
            own_kernel = partial(draw, getattr(operations, name))
            stack.enter_context(replaced(operations, name, own_kernel))
        stack.callback(tf.config.run_functions_eagerly, tf.config.functions_run_eagerly())
        # One that is traced now would keep the scoring's seed.
        run_random_functions_eagerly(parts, or_untraced=True)
        yield


def run_random_functions_eagerly(parts: Iterable[Any], *, or_untraced: bool = False) -> bool:
    """No seed reaches an author's `tf.function` that draws. Returns whether there is one."""
    for part in parts:
        function = is_a(part, "tensorflow.Function") and getattr(part, "python_function", None)
        if not (function and is_own_module(getattr(function, "__module__", None))):
            continue
        traced = part.experimental_get_tracing_count()
        traces = part._list_all_concrete_functions() if traced else ()
        draws = any(has_unseedable_nodes(nodes_of(trace.graph)) for trace in traces)
        if draws or (or_untraced and not traced):
            import_module("tensorflow").config.run_functions_eagerly(True)
            return True
    return False


def verify_mode(nodes: list[Any], spec: Spec, *, saved: bool) -> None:
    """Refuse batch norm that updates itself, and the active dropout of a `saved` graph."""
    import tensorflow as tf

    updates = any(
        node.op in _ASSIGNMENTS and tf.as_dtype(node.attr["dtype"].type).is_floating
        for node in nodes
    )
    normalises = any("/moments/" in n.name or n.op.startswith("FusedBatchNorm") for n in nodes)
    drops = any("Random" in node.op and "dropout/" in node.name for node in nodes)
    refuse_training_mode(
        spec,
        batch_norm=["BatchNormalization"] if updates and normalises else [],
        dropout=["Dropout"] if drops and saved else [],
        remedy="Call its layers with training=False, and save it again",
    )


class Traced:
    """A call that is traced once, for any batch size. `Model.predict` costs milliseconds a call."""

    def __init__(self, call: Callable[[Any], Any], spec: Spec) -> None:
        self._call, self._spec = call, spec
        self._functions: dict[Any, Callable[[Any], Any]] = {}
        self._draws_eagerly = False

    def seed(self, seed: int) -> None:
        """Seed TensorFlow's own operations, if the model has any."""
        import tensorflow as tf

        if self._draws_eagerly:
            tf.random.set_seed(seed)

    def __call__(self, features: Any) -> Any:
        import tensorflow as tf

        key = tuple((array.shape[1:], array.dtype) for array in tf.nest.flatten(features))
        if key not in self._functions:
            self._functions[key] = self._trace(features)
        return self._functions[key](map_arrays(tf.convert_to_tensor, features))

    def _trace(self, features: Any) -> Callable[[Any], Any]:
        import tensorflow as tf

        def any_batch(array: Any) -> Any:
            return tf.TensorSpec((None, *array.shape[1:]) if array.ndim else (), array.dtype)

        try:
            traced = tf.function(self._call).get_concrete_function(map_arrays(any_batch, features))
        except Exception:
            # Run eagerly, a faulty model shows its own error, and a merely untraceable one works.
            print("The Keras model cannot be traced, so it runs eagerly, which is slower.")
            return self._call
        nodes = nodes_of(traced.graph)
        verify_mode(nodes, self._spec, saved=False)
        if has_unseedable_nodes(nodes):
            print("The Keras model runs eagerly, which is slower, so that tf.random can be seeded.")
            self._draws_eagerly = True
            return self._call
        return traced
