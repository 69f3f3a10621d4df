"""Adam's steps on a small tanh network, compiled by Numba.

The published recipe is 19 million steps on batches of 64, where TensorFlow spends much of its time
between operations. This takes the same steps, on the weights and moments of the Keras objects.

Activations are (unit, sample), so that joining layers is stacking rows. A layer's input ends with a
row of ones, and its matrix with the biases.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from numpy.polynomial import Polynomial

from emubench.arrays import Array
from emubench_baselines.keras_training import TakeSteps, keras
from emubench_baselines.wiring import Wiring, layer_name

_ONE = np.float32(1)
_SATURATED = np.float32(9)
"""Beyond this, tanh is 1 in single precision."""

# Sums may be reordered, but a diverged loss must stay NaN.
_compiled: Callable = numba.njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc"})


class _Graph(NamedTuple):
    """A wiring as arrays. Layer 0 reads the features, and the last gives the outputs."""

    width: int
    fan_in: Array
    units: Array
    start: Array
    """Where each layer's matrix begins among the weights."""
    row: Array
    """Entry (i, j) is the first row of layer i's input that node j is added to, or -1."""


def stepper(
    wiring: Wiring, loss: str, network: keras.Model, optimiser: keras.optimizers.Adam
) -> TakeSteps:
    """What `keras_training.fit` calls in place of its own steps. `loss` is `mse` or `mae`."""
    layers = [network.get_layer(layer_name(node)) for node in range(wiring.depth + 1)]
    graph = _graph(wiring, [layer.kernel.shape for layer in layers])
    weights = [variable for layer in layers for variable in (layer.kernel, layer.bias)]
    place = {id(variable): index for index, variable in enumerate(network.trainable_variables)}
    # The optimiser's variables are its count, its rate, and then two moments for each weight.
    means = [optimiser.variables[2 + 2 * place[id(variable)]] for variable in weights]
    squares = [optimiser.variables[3 + 2 * place[id(variable)]] for variable in weights]
    groups = weights, means, squares
    adam = np.array([1 - optimiser.beta_1, 1 - optimiser.beta_2, optimiser.epsilon], np.float32)

    def take_steps(inputs: Array, targets: Array, rates: Array, count: np.int32) -> float:
        steps = int(optimiser.iterations) + np.arange(1, count + 1)
        unbiased = np.sqrt(1 - optimiser.beta_2**steps) / (1 - optimiser.beta_1**steps)
        sizes = (rates[:count] * unbiased).astype(np.float32)
        state = np.array([np.concatenate([np.ravel(each) for each in group]) for group in groups])
        total = _take_steps(graph, state, inputs, targets, sizes, adam, loss == "mse")
        for group, values in zip(groups, state, strict=True):
            _assign(group, values)
        optimiser.iterations.assign(steps[-1])
        optimiser.learning_rate = rates[count - 1]
        return total

    return take_steps


def _graph(wiring: Wiring, shapes: list[tuple[int, int]]) -> _Graph:
    fan_in, units = np.array(shapes).T.copy()
    row = np.full((wiring.depth + 1, wiring.depth), -1)
    for layer, node in enumerate(wiring.nodes, 1):
        for position, source in enumerate(node.sources):
            row[layer, source] = position * wiring.width if node.merge == "concatenate" else 0
    start = np.cumsum([0, *((fan_in + 1) * units)])
    return _Graph(wiring.width, fan_in, units, start, row)


def _assign(variables: list[keras.Variable], values: Array) -> None:
    ends = np.cumsum([np.prod(variable.shape) for variable in variables])
    for variable, part in zip(variables, np.split(values, ends[:-1]), strict=True):
        variable.assign(part.reshape(variable.shape))


def _lambert(terms: int) -> list[tuple[np.float32, ...]]:
    """P and Q, highest power first, of x P(x²) / Q(x²) = x / (1 + x² / (3 + x² / (5 + ...)))."""
    above, below = Polynomial([0]), Polynomial([1])
    for odd in range(2 * terms - 1, 0, -2):
        above, below = below, odd * below + Polynomial([0, 1]) * above
    scaled = [part.coef[::-1] / below.coef[0] for part in (above, below)]
    return [tuple(coefficients.astype(np.float32)) for coefficients in scaled]


_ABOVE, _BELOW = _lambert(14)


@_compiled
def tanh(values: Array) -> None:
    """In place, within 5e-7. The C library's tanh takes one value at a time, and is far slower."""
    for index in range(len(values)):
        x = values[index]
        x = _SATURATED if x > _SATURATED else x
        x = -_SATURATED if x < -_SATURATED else x
        square, above, below = x * x, np.float32(0), np.float32(0)
        for power in range(len(_ABOVE)):
            above = above * square + _ABOVE[power]
        for power in range(len(_BELOW)):
            below = below * square + _BELOW[power]
        values[index] = x * above / below


@_compiled
def _take_steps(
    graph: _Graph,
    state: Array,
    inputs: Array,
    targets: Array,
    sizes: Array,
    adam: Array,
    squared: bool,
) -> float:
    """One step for each of `sizes`. `state` holds the weights and their two moments."""
    layers, batch = len(graph.units), inputs.shape[1]
    joined = np.ones((layers, graph.fan_in.max() + 1, batch), np.float32)
    values = np.zeros((layers, max(graph.width, graph.units[-1]), batch), np.float32)
    slopes, gradient = np.zeros_like(values), np.zeros_like(state[0])
    spare = np.zeros_like(joined[0])
    total = 0.0
    for step in range(len(sizes)):
        _forward(graph, state[0], inputs[step], joined, values)
        total += _loss(values[-1], targets[step], squared, slopes[-1])
        _backward(graph, state[0], joined, values, slopes, spare, gradient)
        _adam(state[0], state[1], state[2], gradient, sizes[step], adam)
    return total


@_compiled
def _forward(graph: _Graph, weights: Array, features: Array, joined: Array, values: Array) -> None:
    """Fill in each layer's input and output. The last output is left before its sigmoid."""
    padded = graph.units[0] < graph.width
    for feature in range(features.shape[1]):
        for sample in range(len(features)):
            joined[0, feature, sample] = features[sample, feature]
    if padded:
        _copy(joined[0, : graph.fan_in[0]], values[0, : graph.fan_in[0]])
    for layer in range(len(graph.units)):
        first = True
        for source in range(layer):
            row = graph.row[layer, source]
            if row > 0 or (row == 0 and first):
                _copy(values[source, : graph.width], joined[layer, row : row + graph.width])
                first = False
            elif row == 0:
                _add(values[source, : graph.width], joined[layer, : graph.width])
        output = _own_rows(graph, values, layer)
        np.dot(_matrix(graph, weights, layer).T, joined[layer, : graph.fan_in[layer] + 1], output)
        if layer < len(graph.units) - 1:
            tanh(output.ravel())


@_compiled
def _loss(logits: Array, targets: Array, squared: bool, slopes: Array) -> float:
    """The mean error of sigmoid(logits). `slopes` gets its derivative by the logits."""
    total, share = 0.0, np.float32(1 / targets.size)
    for output in range(targets.shape[1]):
        for sample in range(len(targets)):
            value = _ONE / (_ONE + np.exp(-logits[output, sample]))
            error = value - targets[sample, output]
            total += error * error if squared else abs(error)
            slope = error + error if squared else np.sign(error)
            slopes[output, sample] = share * slope * value * (_ONE - value)
    return total / targets.size


@_compiled
def _backward(
    graph: _Graph,
    weights: Array,
    joined: Array,
    values: Array,
    slopes: Array,
    spare: Array,
    gradient: Array,
) -> None:
    """From the last layer's `slopes`, the loss's derivative by every weight."""
    last = len(graph.units) - 1
    slopes[:last].ravel()[:] = 0
    for layer in range(last, -1, -1):
        slope, fan_in = _own_rows(graph, slopes, layer), graph.fan_in[layer]
        if layer < last:
            flat, output = slope.ravel(), _own_rows(graph, values, layer).ravel()
            for index in range(len(flat)):
                flat[index] *= _ONE - output[index] * output[index]  # tanh' = 1 - tanh²
        np.dot(joined[layer, : fan_in + 1], slope.T, _matrix(graph, gradient, layer))
        if layer > 0:
            np.dot(_matrix(graph, weights, layer)[:fan_in], slope, spare[:fan_in])
        for source in range(layer):
            row = graph.row[layer, source]
            if row >= 0:
                _add(spare[row : row + graph.width], slopes[source, : graph.width])


@_compiled
def _adam(
    weights: Array, mean: Array, square: Array, gradient: Array, size: np.float32, adam: Array
) -> None:
    """As Keras has it: `size` holds the correction of bias, and epsilon is outside the root."""
    mean_share, square_share, epsilon = adam[0], adam[1], adam[2]
    for index in range(len(weights)):
        slope = gradient[index]
        mean[index] += (slope - mean[index]) * mean_share
        square[index] += (slope * slope - square[index]) * square_share
        weights[index] -= size * mean[index] / (np.sqrt(square[index]) + epsilon)


@_compiled
def _matrix(graph: _Graph, flat: Array, layer: int) -> Array:
    part = flat[graph.start[layer] : graph.start[layer + 1]]
    return part.reshape(graph.fan_in[layer] + 1, graph.units[layer])


@_compiled
def _own_rows(graph: _Graph, nodes: Array, layer: int) -> Array:
    """The rows that a layer computes. In a padded node 0, they follow the features."""
    first = graph.width - graph.units[0] if layer == 0 else 0
    return nodes[layer, first : first + graph.units[layer]]


@_compiled
def _copy(source: Array, target: Array) -> None:
    """Numba's own assignment of slices is several times slower."""
    flat_source, flat_target = source.ravel(), target.ravel()
    for index in range(len(flat_source)):
        flat_target[index] = flat_source[index]


@_compiled
def _add(source: Array, target: Array) -> None:
    flat_source, flat_target = source.ravel(), target.ravel()
    for index in range(len(flat_source)):
        flat_target[index] += flat_source[index]
