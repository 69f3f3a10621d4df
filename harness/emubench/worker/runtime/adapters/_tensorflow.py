"""TensorFlow under Keras: its devices, tracing a model, and what a traced graph does."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import Any

from ._gpu import no_gpu
from ._network import Spec, map_arrays
from ._training_mode import refuse_training_mode

# These keep a counter inside their kernel, which no seed reaches once the graph is made.
_RANDOM_WITH_STATE = ("Random", "TruncatedNormal", "ParameterizedTruncatedNormal", "Multinomial")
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
