"""The networks of the ClimART paper (Cachay et al., 2021), in plain PyTorch.

This file is copied into each package, so it imports nothing from emubench.
"""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

FILE = "network.json"
LEVELS, LAYERS = 50, 49
NODES = 1 + LEVELS + LAYERS
"""The global node, then levels and layers in turn from the top down."""


def dense(sizes: Sequence[int], *, norm: bool = False) -> nn.Sequential:
    """Linear maps through `sizes`, with GELU between them."""
    modules: list[nn.Module] = []
    for index in range(1, len(sizes) - 1):
        modules.append(nn.Linear(sizes[index - 1], sizes[index]))
        modules += [nn.LayerNorm(sizes[index]), nn.GELU()] if norm else [nn.GELU()]
    return nn.Sequential(*modules, nn.Linear(sizes[-2], sizes[-1]))


class MLP(nn.Module):
    """Every body takes the feature counts of globals, levels and layers, and the output's size."""

    def __init__(self, features: Sequence[int], outputs: int, *, widths: Sequence[int]) -> None:
        super().__init__()
        inputs = features[0] + LEVELS * features[1] + LAYERS * features[2]
        self.dense = dense([inputs, *widths, outputs], norm=True)

    def forward(self, shared: Tensor, levels: Tensor, layers: Tensor) -> Tensor:
        return self.dense(torch.cat([shared, levels.flatten(1), layers.flatten(1)], 1))


class CNN(nn.Module):
    """The last convolution has a channel for each output value."""

    def __init__(self, features: Sequence[int], outputs: int, *, widths: Sequence[int]) -> None:
        super().__init__()
        first, second = widths
        self.convolutions = nn.Sequential(
            nn.Conv1d(sum(features), first, 20, stride=2),
            nn.GELU(),
            nn.Conv1d(first, second, 10, stride=2),
            nn.GELU(),
            # The paper's strides leave four positions, one fewer than its last kernel needs.
            nn.Conv1d(second, outputs, 5, padding=1),
        )

    def forward(self, shared: Tensor, levels: Tensor, layers: Tensor) -> Tensor:
        parts = [
            shared[:, None].expand(-1, LEVELS, -1),
            levels,
            functional.pad(layers, (0, 0, 0, 1)),
        ]
        return self.convolutions(torch.cat(parts, 2).transpose(1, 2)).mean(2)


class Chain(nn.Module):
    """The fixed adjacency: each node with itself, its two neighbours and the global node."""

    def __init__(self) -> None:
        super().__init__()
        index = torch.arange(NODES)
        edges = (index[:, None] - index).abs() <= 1
        edges[0] = edges[:, 0] = True
        self.edges: Tensor
        self.register_buffer("edges", edges.float(), persistent=False)

    def forward(self) -> Tensor:
        return self.edges


class LearnedEdges(nn.Module):
    """A learned adjacency. Entry (i, j) is the strength of the edge from node i to node j."""

    def __init__(self, size: int, edges: int) -> None:
        super().__init__()
        self.embeddings = nn.Parameter(torch.randn(2, NODES, size))
        self.sender, self.receiver = nn.Linear(size, size), nn.Linear(size, size)
        self.edges = edges

    def forward(self) -> Tensor:
        sending = torch.tanh(0.1 * self.sender(self.embeddings[0]))
        receiving = torch.tanh(0.1 * self.receiver(self.embeddings[1]))
        products = (sending @ receiving.T).flatten()
        # Chosen before the sigmoid, which would tie the strongest edges at 1.
        strongest = products.topk(self.edges)
        kept = torch.zeros_like(products).scatter(
            0, strongest.indices, torch.sigmoid(2 * strongest.values)
        )
        return torch.maximum(kept.view(NODES, NODES), torch.eye(NODES, device=kept.device) / 2)


class GCN(nn.Module):
    """Residual graph convolutions. With `edges`, it learns that many edges: the L-GCN.

    As in the authors' code, messages are summed without dividing by the nodes' degrees. That would
    silence a node for sending to many others, which is what the global node has to do.
    """

    def __init__(
        self,
        features: Sequence[int],
        outputs: int,
        *,
        width: int,
        depth: int,
        head: int,
        edges: int = 0,
        embedding: int = 0,
    ) -> None:
        super().__init__()
        self.width = width
        self.adjacency = LearnedEdges(embedding, edges) if edges else Chain()
        self.projectors = nn.ModuleList(
            nn.Sequential(dense([n, width, width], norm=True), nn.LayerNorm(width))
            for n in features
        )
        self.convolutions = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.head = dense([width, head, outputs])

    def forward(self, shared: Tensor, levels: Tensor, layers: Tensor) -> Tensor:
        # Node first, so that passing messages is one matrix product for the whole batch.
        nodes = shared.new_empty(NODES, len(shared), self.width)
        nodes[0] = self.projectors[0](shared)
        nodes[1::2] = self.projectors[1](levels.transpose(0, 1))
        nodes[2::2] = self.projectors[2](layers.transpose(0, 1))
        incoming = self.adjacency().T
        for convolution in self.convolutions:
            messages = (incoming @ nodes.flatten(1)).view_as(nodes)
            nodes = nodes + functional.gelu(convolution(messages))
        return self.head(nodes.mean(0))


class Update(nn.Module):
    """A one-layer MLP of several inputs, added to the first.

    It equals an MLP of their concatenation, but maps the global vector once and not per node.
    """

    def __init__(self, width: int, inputs: int) -> None:
        super().__init__()
        self.maps = nn.ModuleList(nn.Linear(width, width, bias=i == 0) for i in range(inputs))
        self.out = nn.Linear(width, width)

    def forward(self, *inputs: Tensor) -> Tensor:
        hidden = self.maps[0](inputs[0])
        for index in range(1, len(inputs)):
            hidden = hidden + self.maps[index](inputs[index])
        return inputs[0] + self.out(functional.gelu(hidden))


class GraphNet(nn.Module):
    """Blocks that update the edges (layers), the nodes (levels) and the global vector in turn."""

    def __init__(
        self, features: Sequence[int], outputs: int, *, width: int, depth: int, head: int
    ) -> None:
        super().__init__()
        self.encoders = nn.ModuleList(nn.Linear(n, width) for n in features)
        self.edge_updates = nn.ModuleList(Update(width, 4) for _ in range(depth))
        self.node_updates = nn.ModuleList(Update(width, 3) for _ in range(depth))
        # The head pools the nodes, so a last global update would reach nothing.
        self.global_updates = nn.ModuleList(Update(width, 3) for _ in range(depth - 1))
        self.head = dense([width, head, outputs])

    def forward(self, shared: Tensor, levels: Tensor, layers: Tensor) -> Tensor:
        state = self.encoders[0](shared)
        nodes = self.encoders[1](levels.transpose(0, 1))
        edges = self.encoders[2](layers.transpose(0, 1))
        for block, update_edges in enumerate(self.edge_updates):
            edges = update_edges(edges, nodes[:-1], nodes[1:], state)
            around = functional.pad(edges, (0, 0, 0, 0, 1, 1))
            nodes = self.node_updates[block](nodes, around[:-1] + around[1:], state)
            if block < len(self.global_updates):
                state = self.global_updates[block](state, nodes.mean(0), edges.mean(0))
        return self.head(nodes.mean(0))


BODIES = {"mlp": MLP, "cnn": CNN, "gcn": GCN, "l-gcn": GCN, "graphnet": GraphNet}


class Scale(nn.Module):
    """A mean and a spread, stored with the weights."""

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.mean: Tensor
        self.spread: Tensor
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("spread", torch.ones(shape))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.mean).div_(self.spread)


class Emulator(nn.Module):
    """A body between the task's raw inputs and its named fluxes in W m-2.

    With `per_sunlight`, the body predicts fluxes divided by the cosine of the zenith angle.
    """

    def __init__(
        self,
        body: str,
        features: Sequence[int],
        targets: Sequence[str],
        per_sunlight: bool,
        sizes: dict[str, Any],
    ) -> None:
        super().__init__()
        self.targets, self.per_sunlight = list(targets), per_sunlight
        self.input_scales = nn.ModuleList(Scale(n) for n in features)
        self.output_scale = Scale(len(targets), LEVELS)
        # On a CPU, a large batch runs faster in pieces whose activations stay in the cache.
        self.columns_in_cache = 512 if body == "mlp" else 64
        self.body = BODIES[body](features, math.prod(self.output_scale.mean.shape), **sizes)

    def forward(self, globals: Tensor, levels: Tensor, layers: Tensor) -> dict[str, Tensor]:
        step = len(globals) if self.training or globals.is_cuda else self.columns_in_cache
        pieces = []
        for start in range(0, len(globals), step):
            raw = [array[start : start + step] for array in (globals, levels, layers)]
            pieces.append(self.body(*(scale(raw[i]) for i, scale in enumerate(self.input_scales))))
        scaled = torch.cat(pieces).view(len(globals), -1, LEVELS)
        fluxes = self.output_scale.mean + self.output_scale.spread * scaled
        if self.per_sunlight:
            fluxes = fluxes * globals[:, :1, None]
        return {name: fluxes[:, index] for index, name in enumerate(self.targets)}


def build(package_dir: Path) -> Emulator:
    """The package's entry: the network without its weights."""
    return Emulator(**json.loads((package_dir / FILE).read_text()))
