"""Wirings of dense layers: serial ones, and the random ones of two papers.

Geiss et al. (aerosol optics) and Yik et al. (RandDense, on ClimateBench) draw the same graphs,
and differ in what a node does. Only `build` needs Keras.
"""

from __future__ import annotations

import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from emubench.errors import UsageError

if TYPE_CHECKING:
    from keras import KerasTensor

Style: TypeAlias = Literal["serial", "geiss", "randdense"]
Merge: TypeAlias = Literal["add", "concatenate", "weighted", "mean"]

BUDGET_TOLERANCE = 0.1


@dataclass(frozen=True)
class Node:
    """A dense layer: the earlier nodes that feed it, and how their outputs are joined."""

    sources: tuple[int, ...]
    merge: Merge = "add"


@dataclass(frozen=True)
class Wiring:
    """Hidden layers of one width, and an output layer.

    Node 0 is the first hidden layer, and alone reads the network's input. `nodes[i]` is node
    `i + 1`, and the last of them is the output layer.
    """

    style: Style
    width: int
    nodes: tuple[Node, ...]

    @property
    def depth(self) -> int:
        """The number of hidden layers."""
        return len(self.nodes)

    def first_units(self, inputs: int) -> int:
        """The units of node 0. In a random wiring they pad the input up to the common width."""
        padded = self.style != "serial" and self.width > inputs
        return self.width - inputs if padded else self.width

    def parameters(self, inputs: int, outputs: int) -> int:
        """The number of trainable parameters that `build` creates."""
        count = (inputs + 1) * self.first_units(inputs)
        for number, node in enumerate(self.nodes, 1):
            edges = len(node.sources)
            fan_in = self.width * (edges if node.merge == "concatenate" else 1)
            count += (fan_in + 1) * (outputs if number == self.depth else self.width)
            if node.merge == "weighted" and edges > 1:
                count += edges
        return count

    def sized(self, budget: int, inputs: int, outputs: int, *, others: int = 0) -> Wiring:
        """This graph at the width that comes nearest to `budget` parameters, within 10%.

        `others` counts the parameters of any layers in front of the wiring.
        """

        def excess(width: int) -> int:
            return others + replace(self, width=width).parameters(inputs, outputs) - budget

        widths = [1]
        while excess(widths[-1]) < 0 or widths[-1] <= inputs:
            widths.append(widths[-1] + 1)
        width = min(widths, key=lambda width: abs(excess(width)))
        if abs(excess(width)) > BUDGET_TOLERANCE * budget:
            raise UsageError(
                f"No network of {self.depth} layers and {outputs:,} outputs has {budget:,} "
                f"parameters within 10%: the nearest has {budget + excess(width):,}. "
                "Choose a larger budget."
            )
        return replace(self, width=width)


def draw(style: Style, depth: int, rng: np.random.Generator, *, width: int = 1) -> Wiring:
    """A wiring of `depth` hidden layers. A `serial` one takes nothing from `rng`."""
    if depth < 1 or width < 1:
        raise UsageError(f"A network needs a depth and a width of 1 or more, not {depth}, {width}.")
    if style == "serial":
        return Wiring(style, width, tuple(Node((source,)) for source in range(depth)))

    merges: list[Merge]
    adjacency = _adjacency(depth, rng)
    if style == "geiss":
        merges = ["add" if rng.random() < 0.5 else "concatenate" for _ in range(depth)]
    else:
        merges = ["weighted" if number < depth else "mean" for number in range(1, depth + 1)]
    sources = (tuple(np.flatnonzero(row).tolist()) for row in adjacency)
    return Wiring(style, width, tuple(map(Node, sources, merges)))


def _adjacency(depth: int, rng: np.random.Generator) -> np.ndarray:
    """Entry (i, j) says that node j feeds node i + 1. Being lower triangular, it has no cycle."""
    rows, columns = np.tril_indices(depth)
    active = rng.permutation(len(rows))[: rng.integers(len(rows), endpoint=True)]
    matrix = np.zeros((depth, depth), bool)
    matrix[rows[active], columns[active]] = True
    for index in range(depth):
        if not matrix[index].any():
            matrix[index, rng.integers(index + 1)] = True
        if not matrix[:, index].any():
            matrix[rng.integers(index, depth), index] = True
    return matrix


def weight_seeds(seed: int) -> Iterator[int]:
    """A seed for each initialiser.

    Keras would take them from the global `random`, on which a Dask worker's own threads draw too.
    """
    generator = random.Random(seed)
    while True:
        yield generator.randint(1, 10**9)


def layer_name(number: int) -> str:
    """The name that `build` gives the dense layer of a node."""
    return f"node_{number}"


def build(
    wiring: Wiring,
    features: KerasTensor,
    outputs: int,
    seeds: Iterator[int],
    *,
    activation: str,
    output_activation: str | None = None,
) -> KerasTensor:
    """Apply the wiring to `features`, shaped (batch, inputs), using stock Keras layers alone."""
    from keras import initializers, layers

    def dense(number: int, units: int, activation: str | None) -> layers.Dense:
        start = initializers.GlorotUniform(next(seeds))
        return layers.Dense(units, activation, kernel_initializer=start, name=layer_name(number))

    # RandDense activates before a node's dense layer, so that what it sums has both signs.
    before, after = (activation, None) if wiring.style == "randdense" else (None, activation)
    units = wiring.first_units(features.shape[-1])
    first = dense(0, units, after)(features)
    values = [first if units == wiring.width else layers.Concatenate()([features, first])]
    *hidden, last = wiring.nodes
    for number, node in enumerate(hidden, 1):
        merged = _merge(node, values)
        activated = layers.Activation(before)(merged) if before else merged
        values.append(dense(number, wiring.width, after)(activated))
    return dense(wiring.depth, outputs, output_activation)(_merge(last, values))


def _merge(node: Node, values: list[KerasTensor]) -> KerasTensor:
    from keras import layers, ops

    parts = [values[source] for source in node.sources]
    if len(parts) == 1:
        return parts[0]
    if node.merge != "weighted":
        joins = {"add": layers.Add, "concatenate": layers.Concatenate, "mean": layers.Average}
        return joins[node.merge]()(parts)
    # A dense layer on a constant 1 holds one positive weight per edge. Unlike a custom layer,
    # it lets the saved file load without any code of ours.
    one = ops.ones_like(ops.mean(parts[0], axis=1, keepdims=True))
    weights = layers.Dense(len(parts), "sigmoid", use_bias=False, kernel_initializer="zeros")(one)
    stacked = layers.Reshape((len(parts), -1))(layers.Concatenate()(parts))
    return layers.Dot(axes=1)([weights, stacked])
