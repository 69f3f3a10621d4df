import h5py
import numpy as np
import pytest
import torch

import emubench
import synthetic_climart
from emubench.tasks.readers.climart import stand_in
from emubench_baselines import train_baseline
from emubench_baselines.climart import adjacency, networks, training
from emubench_baselines.climart.presets import PRESETS
from emubench_baselines.climart.stream import Stream
from rrtmg_check import require_rrtmg

TASK = "climart-pristine-sw"


def linear(inputs, outputs):
    return (inputs + 1) * outputs


HEAD = linear(128, 128) + linear(128, 100)
GCN = (
    sum(linear(n, 128) + 2 * 256 + linear(128, 128) for n in (82, 4, 14))
    + 3 * linear(128, 128)
    + HEAD
)
UPDATES = [linear(n * 128, 128) + linear(128, 128) for n in (4, 4, 4, 3, 3, 3, 3, 3)]
PARAMETERS = {
    "mlp": linear(968, 512) + linear(512, 256) + linear(256, 256) + linear(256, 100) + 2 * 1024,
    "cnn": linear(100 * 20, 200) + linear(200 * 10, 400) + linear(400 * 5, 100),
    "gcn": GCN,
    "l-gcn": GCN + 2 * (100 * 50 + linear(50, 50)),
    "graphnet": sum(linear(n, 128) for n in (82, 4, 14)) + sum(UPDATES) + HEAD,
}


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    return emubench.load_task(TASK, data=synthetic_climart.write(tmp_path_factory.mktemp("data")))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return emubench.ResultStore(f"sqlite:///{tmp_path_factory.mktemp('store')}/mlflow.db")


def with_small_batches(task, folder):
    """Timing passes at the real batch sizes would be most of the work."""
    text = f'id = "small"\nextends = "{task.id}"\nbatch_size = 32\ntiming_sweep = [4]\n'
    (folder / "task.toml").write_text(text)
    return emubench.load_task(folder / "task.toml", data=task.data)


def tensors(arrays):
    return {name: torch.from_numpy(values) for name, values in arrays.items()}


@pytest.mark.parametrize("name", PARAMETERS)
def test_a_paper_preset_has_its_size_and_takes_a_step(task, name):
    settings, split = PRESETS[name]["paper"], task.split("train")
    moments = Stream(split, False).moments(None)
    torch.manual_seed(0)
    network = training._build(training.architecture(name, task, settings), moments, task, False)
    assert sum(p.numel() for p in network.parameters()) == PARAMETERS[name]

    inputs, targets = tensors(split.inputs(0, 8)), tensors(split.targets(0, 8))
    assert {k: v.shape for k, v in network(**inputs).items()} == {"rsdc": (8, 50), "rsuc": (8, 50)}
    optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate)
    before = training._squared_error(network(**inputs), targets)
    before.backward()
    assert all(p.grad.any() for p in network.parameters())
    optimiser.step()
    assert training._squared_error(network(**inputs), targets) < before


@pytest.mark.parametrize("name", PARAMETERS)
def test_a_column_does_not_depend_on_its_batch(name):
    task = emubench.load_task("climart-clear-lw")
    network = networks.Emulator(**training.architecture(name, task, PRESETS[name]["quick"])).eval()
    inputs = {k: torch.randn(7, *v.shape[1:]) for k, v in task.reader.example(1).items()}
    whole = network(**inputs)
    network.columns_in_cache = 3
    torch.testing.assert_close(network(**inputs), whole)


def test_the_chain_joins_neighbours_and_the_global_node():
    edges = networks.Chain()()
    assert edges[40].nonzero().flatten().tolist() == [0, 39, 40, 41]
    assert edges[0].all() and torch.equal(edges, edges.T)


def test_learned_edges_are_the_strongest_with_self_loops():
    module = networks.LearnedEdges(size=8, edges=300)
    with torch.no_grad():
        module.embeddings *= 20
        maps = zip((module.sender, module.receiver), module.embeddings, strict=True)
        first, second = (np.tanh(0.1 * linear(values).numpy()) for linear, values in maps)
        expected = 1 / (1 + np.exp(-2 * first @ second.T))
        expected[expected < np.sort(expected, None)[-300]] = 0
        np.fill_diagonal(expected, np.maximum(expected.diagonal(), 0.5))
        np.testing.assert_allclose(module(), expected, atol=1e-6)


def test_centrality_of_a_star_and_of_a_sender():
    star = np.zeros((5, 5))
    star[0, 1:] = star[1:, 0] = 1
    assert adjacency.centrality(star) == pytest.approx(np.sqrt([1 / 2, *[1 / 8] * 4]))
    # Both send to node 1, and node 1 to node 0. Without strengths, the ratio is golden.
    scores = adjacency.centrality(np.array([[0.01, 0.9], [0.2, 0.5]]))
    assert scores[1] / scores[0] == pytest.approx((1 + np.sqrt(5)) / 2)


def test_a_pass_of_the_stream_has_each_column_once_with_its_targets(task):
    batches = Stream(task.split("train"), False).shuffled(43, np.random.default_rng(0))
    pairs = [next(batches) for _ in range(10)]
    got = np.concatenate([np.c_[x["globals"][:, 1], y["rsdc"]] for x, y in pairs])
    data = task.dataset("train")
    expected = np.c_[data["globals"][:, 1], data["rsdc"]]
    assert not np.array_equal(got, expected)
    np.testing.assert_equal(np.unique(got, axis=0), np.unique(expected, axis=0))


def test_moments_match_numpy_and_spare_a_constant_gas(task, tmp_path):
    one_year = emubench.load_task(task, data=synthetic_climart.write(tmp_path, {1990: 600}))
    moments, data = Stream(one_year.split("train"), True).moments(None), one_year.dataset("train")
    layers = data["layers"].values.astype(float)
    np.testing.assert_allclose(moments["layers"][0], layers.mean((0, 1)))
    np.testing.assert_allclose(moments["layers"][1][:7], layers.std((0, 1))[:7])
    assert moments["layers"][1][7] == pytest.approx(layers[0, 0, 7])
    per_sunlight = np.linalg.lstsq(data["globals"].values[:, :1], data["rsdc"].values)[0][0]
    np.testing.assert_allclose(moments["rsdc"][0], per_sunlight, rtol=1e-6)


def test_nan_in_training_data_is_a_data_fault(tmp_path):
    synthetic_climart.write(tmp_path, {1990: 9})
    with h5py.File(tmp_path / "outputs_pristine/1990.h5", "r+") as file:
        file["rsuc"][4, 7] = np.nan
    with pytest.raises(emubench.DataError, match=r"1990.h5: 'rsuc' has 1 NaN value"):
        Stream(emubench.load_task(TASK, data=tmp_path).split("train"), False).moments(None)


def test_a_trained_l_gcn_scores_as_a_submission_and_shows_its_graph(task, store, tmp_path):
    task = with_small_batches(task, tmp_path)
    settings = {"epochs": 20, "width": 8, "depth": 1, "warmup_steps": 5, "batch_size": 32}
    out = train_baseline("l-gcn", task=task, out=tmp_path / "out", settings=settings, store=store)
    saved = np.load(out / "adjacency.npz")
    assert (saved["adjacency"].shape, saved["centrality"].shape) == ((100, 100), (100,))
    assert (out / "adjacency.png").read_bytes().startswith(b"\x89PNG")

    result = emubench.score(out, task=task, store=store, options=emubench.RunOptions(threads=1))
    assert (result.status, result.data.kind) == ("scored", "stand-in"), result.error
    assert result.not_run == ["ood-preindustrial", "ood-future"]
    data = task.dataset("test")
    sun, truth = data["globals"].values[:, :1], data["rsuc"].values
    best_constant_albedo = np.sqrt(np.mean((truth - sun * (sun.T @ truth) / (sun.T @ sun)) ** 2))
    assert result.metrics["test/rsuc/rmse"] < best_constant_albedo / 2
    assert result.metrics["ood-pinatubo/violations/night"] == 0


@pytest.mark.parametrize("task_id", ["climart-pristine-sw", "climart-clear-lw"])
def test_rrtmg_reproduces_the_stand_in_from_what_a_model_gets(task_id, store, tmp_path):
    require_rrtmg()
    stand_in.write(tmp_path / "data", [1991], 24)
    task = with_small_batches(emubench.load_task(task_id, data=tmp_path / "data"), tmp_path)
    out = train_baseline("rrtmg", task=task, out=tmp_path / "rrtmg")
    result = emubench.score(out, task=task, split="ood-pinatubo", store=store)
    assert result.status == "scored", result.error
    assert result.metrics["ood-pinatubo/rmse"] < 1e-4
