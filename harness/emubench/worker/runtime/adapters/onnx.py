"""ONNX, run by ONNX Runtime."""

from __future__ import annotations

from typing import Any

from ..errors import EnvironmentFault, PackageFault
from . import Network, Spec
from ._gpu import gpu_name
from ._network import by_input_name, converted, reading_weights
from ._onnx_graph import Graph

LIBRARIES = ("onnxruntime",)
INSTALL = "onnxruntime onnx"

_TYPES = {
    "tensor(float)": "float32",
    **{f"tensor({name})": name for name in ("double", "float16", "int64", "int32", "bool")},
}


def load(spec: Spec) -> Network:
    """Open a session. One output comes as an array; several, as a tuple in the graph's order."""
    import onnxruntime

    accelerator = gpu_name() if spec.device == "cuda" else ""
    if accelerator and hasattr(onnxruntime, "preload_dlls"):
        onnxruntime.preload_dlls()  # CUDA and cuDNN from pip are not on the loader's path.
    graph = Graph.read(spec.weights_path)
    random_graph = graph if graph and graph.is_random() else None
    source = random_graph.without_seeds() if random_graph else str(spec.weights_path)
    if graph:
        graph.verify_mode(spec)
    session = _session(source, spec, spec.seed)
    inputs = {node.name: node for node in session.get_inputs()}

    def seed(number: int) -> None:
        # A random node takes its seed when the session is made, and cannot be given another.
        nonlocal session
        session = _session(source, spec, number)

    def run(features: Any) -> Any:
        feed = by_input_name(features, list(inputs))
        for name, array in feed.items():
            node = inputs[name]
            if node.shape and isinstance(node.shape[0], int) and node.shape[0] != len(array):
                raise PackageFault(
                    f"{spec.weights} takes batches of exactly {node.shape[0]}, not {len(array)}. "
                    f"Export it with a dynamic first axis for '{name}'."
                )
            if array.ndim == 1 and node.shape[1:] == [1]:  # as converters write a table's column
                array = array[:, None]
            feed[name] = converted(array, _TYPES.get(node.type, array.dtype), name, spec)
        outputs = session.run(None, feed)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    return Network(
        run,
        graph.count_parameters() if graph else None,
        accelerator,
        input_names=list(inputs),
        output_names=[node.name for node in session.get_outputs()],
        seed=seed if random_graph else None,
    )


def _session(source: bytes | str, spec: Spec, seed: int) -> Any:
    import onnxruntime

    provider, settings = "CPUExecutionProvider", {}
    if spec.device == "cuda":
        provider, settings = "CUDAExecutionProvider", {"use_tf32": "0"}
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.inter_op_num_threads = spec.threads, 1
    onnxruntime.set_seed(seed)
    with reading_weights(spec, f"ONNX Runtime {onnxruntime.__version__}"):
        session = onnxruntime.InferenceSession(source, options, [(provider, settings)])
    # ONNX Runtime turns to the CPU with no more than a warning.
    session.disable_fallback()
    if provider not in session.get_providers():
        raise EnvironmentFault(
            "This ONNX Runtime cannot use the GPU. Install 'onnxruntime-gpu[cuda,cudnn]' in place "
            "of onnxruntime, or use --device cpu."
        )
    return session
