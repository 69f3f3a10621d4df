"""What an ONNX file's graph tells: its size, its mode and whether it is random."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ._network import Spec
from ._training_mode import refuse_training_mode

_RANDOM = ("RandomNormal", "RandomUniform", "Multinomial", "Bernoulli")


class Graph:
    """The nodes and tensors of a model, with those of its branches, loops and functions."""

    def __init__(self, path: Path) -> None:
        import onnx

        self._path = path
        self._model = onnx.load(str(path), format="protobuf", load_external_data=False)
        graphs = [g for top in (self._model.graph, *self._model.functions) for g in _nested(top)]
        self._nodes = [node for graph in graphs for node in graph.node]
        self._initialisers = [t for graph in graphs for t in getattr(graph, "initializer", ())]
        self._sparse = any(getattr(graph, "sparse_initializer", ()) for graph in graphs)
        self._constants = {
            node.output[0]: attribute.t
            for node in self._nodes
            for attribute in node.attribute
            if node.op_type == "Constant" and attribute.name == "value"
        }

    @classmethod
    def read(cls, path: Path) -> Graph | None:
        """None without the onnx library, or for a file that it cannot read, such as .ort."""
        try:
            return cls(path)
        except Exception:  # Running needs neither, and says what is wrong with a broken file.
            return None

    def count_parameters(self) -> int | None:
        """The numbers in initialisers and constant arrays, or None if some are kept elsewhere."""
        from onnx import TensorProto

        in_attributes = any(n.domain == "ai.onnx.ml" and n.op_type != "Scaler" for n in self._nodes)
        if in_attributes or self._sparse:
            return None
        arrays = [tensor for tensor in self._constants.values() if math.prod(tensor.dims) > 1]
        indices = (TensorProto.INT64, TensorProto.INT32, TensorProto.BOOL)
        weights = [t for t in (*self._initialisers, *arrays) if t.data_type not in indices]
        return sum(math.prod(tensor.dims) for tensor in weights) or None

    def verify_mode(self, spec: Spec) -> None:
        """Refuse a graph that was exported in training mode."""
        batch_norm = [
            node.op_type
            for node in self._nodes
            # It gives the updated statistics as further outputs, and only in training mode.
            if node.op_type == "BatchNormalization" and len(node.output) > 1
        ]
        dropout = [node.op_type for node in self._nodes if self._is_active_dropout(node)]
        remedy = "Load the trained weights, call model.eval(), and export it again"
        refuse_training_mode(spec, batch_norm=batch_norm, dropout=dropout, remedy=remedy)

    def is_random(self) -> bool:
        """Whether any node draws random numbers."""
        return any(self._draws(node) for node in self._nodes)

    def without_seeds(self) -> bytes | str:
        """The model with no seeds of its own, which would repeat a member in every session."""
        import onnx

        seeded = [
            (node, attribute)
            for node in filter(self._draws, self._nodes)
            for attribute in node.attribute
            if attribute.name == "seed"
        ]
        if not seeded:
            return str(self._path)
        for node, attribute in seeded:
            node.attribute.remove(attribute)
        onnx.load_external_data_for_model(self._model, str(self._path.parent))
        return self._model.SerializeToString()

    def _draws(self, node: Any) -> bool:
        return node.op_type.startswith(_RANDOM) or self._is_active_dropout(node)

    def _is_active_dropout(self, node: Any) -> bool:
        if node.op_type != "Dropout" or len(node.input) < 3:
            return False
        _, ratio, training_mode = node.input
        return bool(self._scalar(training_mode)) and self._scalar(ratio) != 0

    def _scalar(self, name: str) -> Any:
        """The value of a constant, or None if it is computed."""
        from onnx.numpy_helper import to_array

        for node in self._nodes:
            if node.op_type in ("Identity", "Cast") and name in node.output:
                return self._scalar(node.input[0])
        known = {**self._constants, **{tensor.name: tensor for tensor in self._initialisers}}
        return to_array(known[name], str(self._path.parent)).item() if name in known else None


def _nested(graph: Any) -> Iterator[Any]:
    yield graph
    for node in graph.node:
        for attribute in node.attribute:
            for inner in [attribute.g] if attribute.HasField("g") else attribute.graphs:
                yield from _nested(inner)
