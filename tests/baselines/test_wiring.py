from graphlib import TopologicalSorter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emubench.errors import UsageError
from emubench_baselines.wiring import Node, Wiring, build, draw, weight_seeds

wirings = st.builds(
    lambda style, depth, seed, width: draw(style, depth, np.random.default_rng(seed), width=width),
    st.sampled_from(["serial", "geiss", "randdense"]),
    st.integers(1, 12),
    st.integers(0, 2**32),
    st.integers(1, 40),
)


def model_of(wiring, inputs, outputs, activation="relu"):
    keras = pytest.importorskip("keras")
    features = keras.Input((inputs,))
    return keras.Model(
        features, build(wiring, features, outputs, weight_seeds(0), activation=activation)
    )


def reachable(start, edges):
    seen, waiting = {start}, [start]
    while waiting:
        node = waiting.pop()
        new = {b for a, b in edges if a == node} - seen
        seen |= new
        waiting += new
    return seen


@settings(max_examples=300)
@given(wirings)
def test_no_cycles_and_every_node_lies_between_input_and_output(wiring):
    graph = {number: node.sources for number, node in enumerate(wiring.nodes, 1)}
    TopologicalSorter(graph).prepare()
    edges = [(source, number) for number, sources in graph.items() for source in sources]
    everything = set(range(wiring.depth + 1))
    assert reachable(0, edges) == everything
    assert reachable(wiring.depth, [(b, a) for a, b in edges]) == everything


@given(wirings, st.integers(1, 25), st.integers(1, 5))
def test_predicted_parameters_equal_the_built_models(wiring, inputs, outputs):
    model = model_of(wiring, inputs, outputs)
    assert model.count_params() == wiring.parameters(inputs, outputs)
    assert model.output_shape == (None, outputs)


@given(wirings, st.integers(10_000, 2_000_000))
def test_sizing_keeps_the_graph_and_meets_the_budget(wiring, budget):
    sized = wiring.sized(budget, 12, 100, others=500)
    assert sized.nodes == wiring.nodes
    assert sized.parameters(12, 100) + 500 == pytest.approx(budget, rel=0.1)


def test_a_budget_below_the_output_layer_is_refused():
    with pytest.raises(UsageError, match="larger budget"):
        draw("serial", 2, np.random.default_rng(0)).sized(1000, 12, 96 * 144)


def test_graphs_range_from_sparse_to_full_and_repeat_with_the_seed():
    drawn = [draw("geiss", 4, np.random.default_rng(seed)) for seed in range(300)]
    edges = [sum(len(node.sources) for node in wiring.nodes) for wiring in drawn]
    assert (min(edges), max(edges)) == (4, 10)  # a chain; the whole lower triangle
    assert {node.merge for wiring in drawn for node in wiring.nodes} == {"add", "concatenate"}
    assert drawn[7] == draw("geiss", 4, np.random.default_rng(7))


def test_randdense_computes_the_papers_node_and_loads_without_our_code(tmp_path):
    keras = pytest.importorskip("keras")
    nodes = (Node((0,), "weighted"), Node((0, 1), "weighted"), Node((0, 2), "mean"))
    model = model_of(Wiring("randdense", 5, nodes), 2, 3)
    rng = np.random.default_rng(0)
    values = [rng.normal(size=weight.shape) for weight in model.get_weights()]
    model.set_weights(values)
    model.save(tmp_path / "model.keras")

    (gates,) = [value for value in values if value.shape == (1, 2)]
    w0, b0, w1, b1, w2, b2, w3, b3 = [value for value in values if value is not gates]
    share = 1 / (1 + np.exp(-gates[0]))
    x = rng.normal(size=(4, 2)).astype("f4")
    first = np.hstack([x, x @ w0 + b0])
    second = np.maximum(first, 0) @ w1 + b1
    third = np.maximum(share[0] * first + share[1] * second, 0) @ w2 + b2
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(loaded(x), (first + third) / 2 @ w3 + b3, rtol=1e-4, atol=1e-5)
