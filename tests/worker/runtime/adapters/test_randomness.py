"""Ensembles and random models: a call depends on its seed, and on nothing that came before."""

import warnings

import joblib
import keras
import numpy as np
import onnx
import pytest
import tensorflow as tf
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from torch import nn

from emubench.worker.runtime.errors import PackageFault
from linear_case import inputs
from package_files import python_model

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

ONES = {"a": np.ones(200, "f4"), "b": np.ones(200, "f4")}
RANDOM = {"stochastic": True, "ensemble_size": 4}


def draw(model, seed):
    model.seed(seed)
    return np.array(model.predict({name: values.copy() for name, values in ONES.items()})["y"])


def assert_seeded(model):
    first, other, _, again = (draw(model, seed) for seed in (1, 2, 3, 1))
    np.testing.assert_array_equal(first, again)
    assert (first != other).mean() > 0.2
    return first


@pytest.mark.parametrize(
    ("at_import", "noise"),
    [
        ("import random", "[random.random() for _ in range(200)]"),
        ("", "np.random.normal(size=201)[1:]"),
        ("", "np.random.default_rng().normal(size=200)"),
        ("RNG = np.random.default_rng(0)", "RNG.normal(size=200)"),
        ("RNG = {'k': [np.random.RandomState(0)]}", "RNG['k'][0].normal(size=201)[1:]"),
        ("Model.rng = np.random.default_rng()", "self.rng.normal(size=200)"),
        ("", "vars(self).setdefault('rng', np.random.default_rng(5)).normal(size=200)"),
        ("import random; RNG = random.Random(0)", "[RNG.random() for _ in range(200)]"),
        ("import noise", "noise.RNG.normal(size=200)"),
        ("from scipy import stats", "stats.norm.rvs(size=200)"),
        ("import torch", "torch.randn(200).numpy()"),
        ("import torch; RNG = torch.Generator()", "torch.randn(200, generator=RNG).numpy()"),
        ("import tensorflow as tf", "tf.random.normal([200])"),
        ("import tensorflow as tf; RNG = tf.random.Generator.from_seed(0)", "RNG.normal([200])"),
        ("import tensorflow as tf", "tf.random.get_global_generator().normal([200])"),
        ("import keras", "keras.random.normal([200])"),
    ],
)
def test_every_kind_of_generator_is_seeded(load, at_import, noise):
    files = {
        "model.py": python_model("x['a'] += 1", f"return {{'y': x['a'] + {noise}}}") + at_import,
        "noise.py": "import numpy as np\nRNG = np.random.default_rng(1)",
    }
    assert_seeded(load("python", files, entry="model:load", **RANDOM))


def test_two_generators_of_one_model_stay_independent(load):
    code = python_model("return {'y': A.normal(size=200) - B.normal(size=200)}")
    code += "A, B = np.random.default_rng(1), np.random.default_rng(2)"
    difference = draw(load("python", {"model.py": code}, entry="model:load"), 1)
    assert difference.std() == pytest.approx(2**0.5, rel=0.15)


def test_what_a_model_draws_once_and_keeps_comes_from_its_own_seed(load):
    code = python_model(
        "self.kept = self.kept if hasattr(self, 'kept') else RNG.normal(size=200)",
        "return {'y': self.kept}",
    )
    model = load(
        "python", {"model.py": f"{code}RNG = np.random.default_rng(7)"}, entry="model:load"
    )
    np.testing.assert_array_equal(draw(model, 1), np.random.default_rng(7).normal(size=200))


TORCH = """
    import torch
    from torch import nn

    class Net(nn.Sequential):
        def forward(self, x):
            return super().forward(x) + {noise} * torch.rand_like(x)

    def build(package_dir):
        net = Net(nn.BatchNorm1d(2, eps=1e-12), nn.Dropout(0.5))
        {switch}
        return net
"""


@pytest.mark.parametrize(
    ("switch", "noise", "spec", "dropout"),
    [
        ("net.eval(); net[1].train()", 0.01, RANDOM, True),
        ("net[1].train()", 0.01, RANDOM, True),
        ("net.train()", 0.01, RANDOM, True),
        ("net.eval(); net[1].train()", 0.01, {"ensemble_size": 4}, True),
        ("pass", 0, RANDOM, True),
        ("pass", 0.01, RANDOM, False),
        ("net.eval()", 0.01, RANDOM, False),
        ("net.train()", 0.01, {}, False),
    ],
)
def test_dropout_in_pytorch(load, switch, noise, spec, dropout):
    files = {"model.py": TORCH.format(switch=switch, noise=noise)}
    values = assert_seeded(load("torch", files, entry="model:build", **spec))
    # Batch norm in training mode would turn the ones into zeros.
    assert set(values.round()) == ({0, 2} if dropout else {1})


class Noise(keras.layers.Layer):
    def call(self, x):
        return x + tf.random.uniform(tf.shape(x), 0, 0.01, seed=3)


@pytest.mark.parametrize("name", ["m.keras", "saved"])
def test_dropout_that_a_keras_model_switches_on(package, load, name):
    given = keras.Input((2,))
    unchosen = keras.layers.Dropout(0.9)(keras.layers.BatchNormalization()(given))
    model = keras.Model(given, keras.layers.Dropout(0.5)(unchosen, training=True))
    if name == "saved":
        archive = keras.export.ExportArchive()
        archive.track(model)
        archive.add_endpoint("serve", lambda x: model(x), [tf.TensorSpec([None, 2])])
        archive.write_out(str(package / name), verbose=False)
        with pytest.raises(PackageFault, match=r"training mode: Dropout.*stochastic = true"):
            load("keras", weights=name)
    else:
        model.save(package / name)
    assert set(assert_seeded(load("keras", weights=name, **RANDOM)).round()) == {0, 2}


def test_tensorflows_own_random_operations_in_a_keras_model(package, load):
    model = keras.Sequential([keras.Input((2,)), Noise()])
    model.save(package / "m.keras")
    with keras.saving.custom_object_scope({"Noise": Noise}):
        assert_seeded(load("keras", weights="m.keras", **RANDOM))
    model.export(package / "saved", verbose=False)
    saved = load("keras", weights="saved", **RANDOM)
    assert "cannot be seeded" in saved.warnings[0]
    assert (draw(saved, 1) != draw(saved, 2)).all()


@pytest.mark.parametrize("attribute", ["", "<seed = 3.0>"])
def test_random_onnx_nodes(load, attribute):
    text = f"""<ir_version: 8, opset_import: ["" : 17]>
        noise (float[N, 2] x) => (float[N, 2] out) {{ out = RandomNormalLike {attribute} (x) }}"""
    files = {"m.onnx": onnx.parser.parse_model(text).SerializeToString()}
    assert_seeded(load("onnx", files, weights="m.onnx", **RANDOM))


def test_a_stochastic_gaussian_process_draws_from_its_posterior(package, load):
    # Far from its one training point, the posterior is the prior: a standard normal.
    joblib.dump(GaussianProcessRegressor(optimizer=None).fit([[99, 99]], [[0, 0]]), package / "m")
    model = load("sklearn", weights="m", **RANDOM)
    assert_seeded(model)
    one = []
    for seed in range(300):
        model.seed(seed)
        one.append(model.predict(inputs(1))["y"][0])
    assert np.std(one) == pytest.approx(1, abs=0.15)


def trace(network, path):
    torch.jit.trace(network, torch.randn(4, 2), check_trace=False).save(str(path))


def export(network, path):
    shapes = ({0: torch.export.Dim("batch", min=2)},)
    with path.open("wb") as file:
        program = torch.export.export(network, (torch.randn(4, 2),), dynamic_shapes=shapes)
        torch.export.save(program, file)


def to_onnx(network, path):
    torch.onnx.export(
        network,
        (torch.randn(4, 2),),
        str(path),
        dynamo=False,
        input_names=["x"],
        dynamic_axes={"x": {0: "batch"}},
        training=torch.onnx.TrainingMode.PRESERVE,
        do_constant_folding=False,
    )


@pytest.fixture(params=[trace, export, to_onnx])
def load_graph(request, package, load):
    def load_graph(network, **spec):
        with warnings.catch_warnings(action="ignore"):
            request.param(network, package / "w")
        return load("onnx" if request.param is to_onnx else "torch", weights="w", **spec)

    return load_graph


def test_a_graph_with_batch_norm_in_training_mode_is_refused(load_graph):
    with pytest.raises(PackageFault, match=r"training mode: .* statistics of each batch.*eval\(\)"):
        load_graph(nn.Sequential(nn.BatchNorm1d(2)), **RANDOM)


def test_a_graph_with_active_dropout_must_say_that_it_is_random(load_graph):
    with pytest.raises(PackageFault, match=r"training mode: .*ropout is active"):
        load_graph(nn.Sequential(nn.Dropout(0.5)))
    assert set(assert_seeded(load_graph(nn.Sequential(nn.Dropout(0.5)), **RANDOM))) == {0, 2}


def test_a_graph_whose_mode_changes_nothing_passes(load_graph):
    network = nn.Sequential(nn.BatchNorm1d(2, eps=1e-12).eval(), nn.Dropout(0.0))
    network[0].train = lambda mode=True: network[0]
    np.testing.assert_allclose(draw(load_graph(network), 1), 1)


def test_a_saved_model_with_batch_norm_in_training_mode_is_refused(package, load):
    model = keras.Sequential([keras.Input((2,)), keras.layers.BatchNormalization()])
    archive = keras.export.ExportArchive()
    archive.track(model)
    archive.add_endpoint("serve", lambda x: model(x, training=True), [tf.TensorSpec([None, 2])])
    archive.write_out(str(package / "saved"), verbose=False)
    with pytest.raises(PackageFault, match="statistics of each batch"):
        load("keras", weights="saved", **RANDOM)


@pytest.mark.parametrize(
    ("shape", "targets", "expected"),
    [
        ((3, 4), {"y": ()}, (3, 4)),
        ((3, 4, 1), {"y": ()}, (3, 4)),
        ((3, 4, 2), {"y": (), "z": ()}, (3, 4)),
        ((3, 4, 5, 6), {"y": (5, 6)}, (3, 4, 5, 6)),
        ((3, 5, 6), {"y": (5, 6)}, (3, 5, 6)),
        ((3, 4), dict.fromkeys("yzuv", ()), (3,)),
        ((3, 2, 4), {"y": (), "z": ()}, None),
        ((3, 7, 5, 6), {"y": (5, 6)}, None),
    ],
)
def test_unnamed_outputs_with_a_member_axis(load, shape, targets, expected):
    files = {"model.py": python_model(f"return np.ones({shape})")}
    model = load("sklearn", files, entry="model:load", targets=targets, ensemble_size=4)
    if expected is None:
        with pytest.raises(PackageFault, match="4 members after the batch axis"):
            model.predict(inputs())
    else:
        assert model.predict(inputs())["y"].shape == expected
