"""A TensorFlow SavedModel, called through what it serves."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import PackageFault
from . import _tensorflow
from ._network import Network, Spec, by_input_name, converted, map_arrays, narrowed, reading_weights

_SIGNATURE = "serving_default"


def load(spec: Spec) -> Network:
    """Load the folder that `weights` names."""
    import tensorflow as tf

    with reading_weights(spec, f"TensorFlow {tf.__version__}"):
        try:
            loaded = tf.saved_model.load(str(spec.weights_path))
        except AttributeError as error:
            if "add_slot" not in str(error):
                raise
            # Only Keras 2 can restore its optimiser, which the older loader does not try.
            return _in_session(spec)
    if hasattr(loaded, "serve"):
        # Keras 3's own endpoint keeps the order and nesting of inputs and outputs.
        function = loaded.serve.concrete_functions[0]
        run, names = _endpoint(loaded, function, spec)
    elif _SIGNATURE in loaded.signatures:
        function = loaded.signatures[_SIGNATURE]
        run, names = _signature(loaded, function, spec)
    else:
        raise _no_signature(spec)
    _verify(nodes := _tensorflow.nodes_of(function.graph), spec)
    # An unused scalar belongs to a metric. Keras counts other weights that serving does not read.
    listed = [v for v in tf.nest.flatten(getattr(loaded, "variables", ())) if v.shape.rank]
    variables = {id(v): v for v in (*function.variables, *listed)}.values()
    count = _count([v.shape for v in variables if v.dtype.is_floating], nodes)
    states = [v for v in function.variables if "seed_generator_state" in v.name]

    def seed(number: int) -> None:
        generator = np.random.default_rng([number, 1])
        for state in states:
            state.assign(generator.integers(2**30, size=2).astype(state.dtype.as_numpy_dtype))

    return Network(run, count, input_names=names, model=(), seed=seed if states else None)


def _endpoint(loaded: Any, function: Any, spec: Spec) -> tuple[Callable[[Any], Any], list[str]]:
    import tensorflow as tf

    arguments, _ = function.structured_input_signature
    wanted = arguments[0] if len(arguments) == 1 else arguments
    keyed = isinstance(wanted, Mapping)
    listed = enumerate(tf.nest.flatten(wanted))
    specs = dict(wanted) if keyed else {s.name or f"input_{index}": s for index, s in listed}

    def run(features: Any) -> Any:
        given = _as_tensors(_feed(features, specs, spec, ordered=not keyed))
        if not keyed:
            given = tf.nest.pack_sequence_as(wanted, list(given.values()))
        outputs = loaded.serve(given) if len(arguments) == 1 else loaded.serve(*given)
        return map_arrays(np.asarray, outputs)

    return run, list(specs)


def _signature(loaded: Any, function: Any, spec: Spec) -> tuple[Callable[[Any], Any], list[str]]:
    _, specs = function.structured_input_signature

    def run(features: Any) -> Any:
        # The signature lives only as long as `loaded`, which holds its variables.
        outputs = loaded.signatures[_SIGNATURE](**_as_tensors(_feed(features, specs, spec)))
        return _unless_single(map_arrays(np.asarray, outputs), spec)

    return run, list(specs)


def _in_session(spec: Spec) -> Network:
    import tensorflow as tf

    session = tf.compat.v1.Session(graph=tf.Graph())
    with session.graph.as_default():
        saved = tf.compat.v1.saved_model.load(session, ["serve"], str(spec.weights_path))
    if _SIGNATURE not in saved.signature_def:
        raise _no_signature(spec)
    signature = saved.signature_def[_SIGNATURE]
    inputs, outputs = (
        {name: session.graph.get_tensor_by_name(part[name].name) for name in sorted(part)}
        for part in (signature.inputs, signature.outputs)
    )
    operations = _ancestors(tensor.op for tensor in outputs.values())
    _verify(nodes := _with_called(operations, saved.graph_def.library), spec)

    def run(features: Any) -> Any:
        feed = {inputs[name].name: a for name, a in _feed(features, inputs, spec).items()}
        return _unless_single(session.run(outputs, feed), spec)

    shapes = [
        tf.TensorShape(operation.get_attr("shape"))
        for operation in operations
        if operation.type == "VarHandleOp" and operation.get_attr("dtype").is_floating
    ]
    return Network(run, _count(shapes, nodes), input_names=list(inputs), model=())


def _count(shapes: Iterable[Any], nodes: list[Any]) -> int | None:
    """The size of the variables, unless a matrix of weights may be frozen into the graph."""
    import tensorflow as tf

    for tensor in (node.attr["value"].tensor for node in nodes if node.op == "Const"):
        is_matrix = sum(axis.size > 1 for axis in tensor.tensor_shape.dim) > 1
        if is_matrix and tf.as_dtype(tensor.dtype).is_floating:
            return None
    return sum(shape.num_elements() for shape in shapes) or None


def _ancestors(operations: Iterable[Any]) -> set[Any]:
    """The operations, and all that they need. The optimiser's variables are not among them."""
    found, pending = set(), list(operations)
    while pending:
        if (operation := pending.pop()) not in found:
            found.add(operation)
            pending += [tensor.op for tensor in operation.inputs]
    return found


def _with_called(operations: Iterable[Any], library: Any) -> list[Any]:
    """The nodes of the operations, and of those functions of the library that they call."""
    uncalled = {function.signature.name: function for function in library.function}
    nodes = [operation.node_def for operation in operations]
    for node in nodes:  # which grows
        for attribute in node.attr.values():
            if attribute.func.name in uncalled:
                nodes += uncalled.pop(attribute.func.name).node_def
    return nodes


def _verify(nodes: list[Any], spec: Spec) -> None:
    import tensorflow as tf

    _tensorflow.verify_mode(nodes, spec, saved=True)
    inputs = {node.name for node in nodes if node.op == "Placeholder"}
    for node in nodes:
        if node.op == "Cast" and node.input[0] in inputs:
            dtype = tf.as_dtype(node.attr["DstT"].type)
            if dtype.is_floating and dtype.size < 4:
                spec.warn(narrowed(dtype.name))
    if _tensorflow.has_unseedable_nodes(nodes):
        spec.warn(
            f"{spec.weights} draws from tf.random, which cannot be seeded in a SavedModel, so its "
            "draws depend on the calls before. Submit the .keras or .h5 file, or draw the noise "
            "in `preprocess`."
        )


def _feed(
    features: Any, wanted: Mapping[str, Any], spec: Spec, *, ordered: bool = False
) -> dict[str, Any]:
    arrays = by_input_name(features, list(wanted), ordered=ordered)
    for name, array in arrays.items():
        shape = wanted[name].shape
        # As Keras does for the model that was exported.
        lacks_last_axis = shape.rank == array.ndim + 1 and shape[-1] == 1
        array = array[..., None] if lacks_last_axis else array
        arrays[name] = converted(array, wanted[name].dtype.as_numpy_dtype, name, spec)
    return arrays


def _as_tensors(arrays: Mapping[str, Any]) -> Any:
    import tensorflow as tf

    return map_arrays(tf.convert_to_tensor, arrays)


def _unless_single(outputs: dict[str, Any], spec: Spec) -> Any:
    """A signature names even a single output, after its layer."""
    if len(outputs) == 1 and not outputs.keys() <= spec.targets.keys():
        return next(iter(outputs.values()))
    return outputs


def _no_signature(spec: Spec) -> PackageFault:
    return PackageFault(f"{spec.weights} has no signature to serve. Use model.export(path).")
