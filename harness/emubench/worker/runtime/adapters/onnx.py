"""ONNX, run by ONNX Runtime."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from ..errors import EnvironmentFault, PackageFault
from . import Network, Spec
from ._environment import gpu_name
from ._network import by_input_name, reading_weights

LIBRARIES = ("onnxruntime",)
INSTALL = "emubench[onnx]"

_PRECISIONS = {"tensor(float)": "f4", "tensor(double)": "f8", "tensor(float16)": "f2"}


def load(spec: Spec) -> Network:
    """Open a session. One output comes as an array; several, as a tuple in the graph's order."""
    import onnxruntime

    accelerator = gpu_name() if spec.device == "cuda" else ""
    provider = "CUDAExecutionProvider" if accelerator else "CPUExecutionProvider"
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.inter_op_num_threads = spec.threads, 1
    onnxruntime.set_seed(spec.seed)
    with reading_weights(spec, f"ONNX Runtime {onnxruntime.__version__}"):
        session = onnxruntime.InferenceSession(str(spec.weights_path), options, [provider])
    # ONNX Runtime turns to the CPU with no more than a warning.
    session.disable_fallback()
    if provider not in session.get_providers():
        raise EnvironmentFault(
            "This ONNX Runtime cannot use the GPU. Install onnxruntime-gpu, or use --device cpu."
        )
    inputs = {node.name: node for node in session.get_inputs()}

    def run(features: Any) -> Any:
        feed = by_input_name(features, list(inputs))
        for name, array in feed.items():
            node = inputs[name]
            if node.shape and isinstance(node.shape[0], int) and node.shape[0] != len(array):
                raise PackageFault(
                    f"{spec.weights} takes batches of exactly {node.shape[0]}, not {len(array)}. "
                    f"Export it with a dynamic first axis for '{name}'."
                )
            feed[name] = array.astype(_PRECISIONS.get(node.type, array.dtype), copy=False)
        outputs = session.run(None, feed)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    names = [node.name for node in session.get_outputs()]
    return Network(run, _count_parameters(spec.weights_path), accelerator, list(inputs), names)


def _count_parameters(path: Path) -> int | None:
    """The numbers in the graph's initialisers, or None if some may be kept elsewhere."""
    try:
        import onnx

        graph = onnx.load(str(path), format="protobuf", load_external_data=False).graph
    except Exception:
        # Running needs neither the onnx library nor a file that it can read, such as .ort.
        return None
    if any(node.domain == "ai.onnx.ml" and node.op_type != "Scaler" for node in graph.node):
        return None
    indices = (onnx.TensorProto.INT64, onnx.TensorProto.INT32, onnx.TensorProto.BOOL)
    return sum(math.prod(t.dims) for t in graph.initializer if t.data_type not in indices) or None
