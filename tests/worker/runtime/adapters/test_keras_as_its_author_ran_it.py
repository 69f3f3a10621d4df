"""A Keras model gives what its `predict` gives, and a live one is handed back as it was."""

import json
import runpy

import h5py
import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from emubench import RunOptions, SubmissionError
from emubench.worker.live import InProcessModel, LiveModel
from emubench.worker.runtime.errors import PackageFault
from linear_case import assert_predicts, inputs
from package_files import write_files

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

X = np.stack(list(inputs().values()), axis=1)


def running(model, *functions, **settings):
    shapes = {"inputs": {"a": (), "b": ()}, "targets": {"y": (), "z": ()}}
    return InProcessModel(LiveModel(model, *functions, **settings), RunOptions(), **shapes)


def columns(outputs):
    return np.stack([np.ravel(outputs["y"]), np.ravel(outputs["z"])], axis=1)


def live(model, *functions, seed=1, **settings):
    with running(model, *functions, **settings) as started:
        return columns(started.predict(inputs(), seed=seed).arrays)


def stack(*parts, **options):
    return keras.Sequential([keras.Input((2,), **options), *parts])


class Line(keras.Model):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.line = layers.Dense(2)

    def call(self, x):
        return self.line(x)


class OwnStep(Line):
    def predict_step(self, batch):
        return 3 + 2 * super().predict_step(batch)


class OwnPredict(Line):
    def predict(self, x, **options):
        return np.exp(super().predict(x - x.dtype.type(1), **options))


@pytest.mark.parametrize("kind", [OwnStep, OwnPredict])
@pytest.mark.parametrize("stochastic", [False, True])
def test_a_models_own_way_to_predict_comes_first(kind, stochastic):
    (model := kind())(X)
    predicted = live(model, stochastic=stochastic)
    assert (model.predict_function, model.run_eagerly) == (None, False)
    np.testing.assert_allclose(predicted, model.predict(X, verbose=0), rtol=1e-5)


def test_a_predict_that_needs_more_than_inputs_is_passed_over_with_a_warning():
    (model := Line())(X)
    model.predict = lambda x, draws: None
    with running(model) as started:
        np.testing.assert_allclose(columns(started.predict(inputs()).arrays), model(X), rtol=1e-5)
    assert "also needs draws" in started.warnings[0]


def test_a_subclass_gets_its_inputs_by_name():
    class Keyed(keras.Model):
        def call(self, x):
            return {"z": x["b"], "y": x["a"]}

    class Arguments(keras.Model):
        def call(self, b, a, training=None):
            return {"z": b, "y": a}

    (keyed := Keyed())(inputs())
    np.testing.assert_array_equal(live(keyed), X)
    np.testing.assert_array_equal(live(Arguments()), X)


@pytest.mark.parametrize("name", ["m.keras", "saved"])
@pytest.mark.parametrize(
    ("dtype", "policies", "warning"),
    [
        ("float16", ["float32"], "float16"),
        ("float32", ["mixed_bfloat16"], "bfloat16"),
        ("float32", ["float32", "mixed_float16"], None),
    ],
)
def test_narrowed_inputs_are_reported(package, load, name, dtype, policies, warning):
    model = stack(*(layers.Dense(2, dtype=policy) for policy in policies), dtype=dtype)
    model.save(package / name) if "." in name else model.export(package / name, verbose=False)
    loaded = load("keras", weights=name)
    expected = model.predict(X, verbose=0).astype("f4")
    np.testing.assert_allclose(columns(loaded.predict(inputs())), expected, atol=0.03)
    assert [f"only {warning}," in text for text in loaded.warnings] == [True] * bool(warning)


@pytest.mark.parametrize("name", ["m.keras", "saved"])
def test_a_fraction_is_not_cut_to_an_integer_input(package, load, name):
    model = stack(layers.Rescaling(1), dtype="int32")
    model.save(package / name) if "." in name else model.export(package / name, verbose=False)
    loaded = load("keras", weights=name)
    np.testing.assert_array_equal(columns(loaded.predict(inputs(2))), X[:2])
    with pytest.raises(PackageFault, match=r"int32, but is given 0\.5"):
        loaded.predict(inputs(3))


def built(package, code, name):
    """The model of a package's module, which is then saved in the package."""
    write_files(package, {"net.py": f"import keras\nimport numpy as np\n{code}"})
    parts = runpy.run_path(package / "net.py", run_name="net")["parts"]()
    (model := stack(*parts)).save(package / name)
    return model.predict(X, verbose=0)


LEAKY = "def leaky_relu(x):\n    return keras.ops.maximum(x, 0.01 * x)\n"


@pytest.mark.parametrize("name", ["m.keras", "m.h5"])
def test_an_own_activation_and_its_namesake_in_one_model(package, load, name):
    code = LEAKY + "parts = lambda: map(keras.layers.Activation, [leaky_relu, 'leaky_relu'])"
    expected = built(package, code, name)
    model = load("keras", weights=name)
    np.testing.assert_allclose(columns(model.predict(inputs())), expected, rtol=1e-5)
    assert not model.warnings


def test_a_bare_name_means_the_packages_activation(package, load):
    expected = built(
        package, LEAKY + "parts = lambda: [keras.layers.Activation(leaky_relu)]", "m.h5"
    )
    with h5py.File(package / "m.h5", "r+") as file:
        config = json.loads(file.attrs["model_config"])
        config["config"]["layers"][1]["config"]["activation"] = "leaky_relu"
        file.attrs["model_config"] = json.dumps(config)
    model = load("keras", weights="m.h5")
    np.testing.assert_allclose(columns(model.predict(inputs())), expected, rtol=1e-5)
    assert "leaky_relu is Keras's or the package's. The package's was" in model.warnings[0]


@pytest.mark.parametrize(
    ("name", "body", "argument", "warnings"),
    [
        ("m.keras", "x", "NAME", 0),
        ("m.h5", "np.tanh(np.asarray(x))", "NAME", 1),
        ("m.h5", "x", "'tanh'", 1),
    ],
)
def test_a_namesake_that_the_model_does_not_use(package, load, name, body, argument, warnings):
    code = f"NAME = 'tanh'\ndef tanh(x):\n    return {body}\n"
    expected = built(package, f"{code}parts = lambda: [keras.layers.Activation({argument})]", name)
    model = load("keras", weights=name)
    np.testing.assert_allclose(columns(model.predict(inputs())), expected, rtol=1e-5)
    assert ["Keras's was used" in text for text in model.warnings] == [True] * warnings


@pytest.mark.parametrize("name", ["m.keras", "m.h5"])
def test_each_lambda_gets_the_globals_of_its_own_module(package, load, name):
    script = "import tensorflow as tf\nf = lambda x: tf.exp(x)\nassert __name__ == '<run_path>'"
    write_files(package, {"train.py": script})
    code = f"""import runpy
SCALE = 3.0
def parts():
    script = runpy.run_path({str(package / "train.py")!r})
    return map(keras.layers.Lambda, [script["f"], lambda x: keras.ops.abs(x - SCALE)])
"""
    expected = built(package, code, name)
    predicted = load("keras", weights=name).predict(inputs())
    np.testing.assert_allclose(columns(predicted), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("f = lambda x: keras.ops.exp(x)", "uses keras. Keras saves a lambda without its globals"),
        ("def f(x):\n    return x", "uses f, which the package does not define"),
    ],
)
def test_code_that_the_package_lacks_is_named(package, load, code, message):
    built(package, f"{code}\nparts = lambda: [keras.layers.Lambda(f)]", "m.keras")
    (package / "net.py").unlink()
    with pytest.raises(PackageFault, match=message) as caught:
        load("keras", weights="m.keras")
    assert "--python" not in str(caught.value)


def test_a_count_is_right_or_absent():
    (model := Line())(X)
    model.compile("adam", "mse", metrics=["mae"])
    model.fit(X, X, verbose=0)
    model.predict(X, verbose=0)
    whole = stack(layers.Dense(2), layers.Dense(3))
    part = keras.Model(whole.inputs[0], whole.layers[0].output)
    for counted in (model, part):
        with running(counted) as started:
            assert started.parameters == 6
    hidden = layers.Dense(2)
    hidden(X)
    with running(stack(layers.Dense(2), layers.Lambda(lambda x: hidden(x)))) as started:
        assert started.parameters is None


def test_a_saved_model_with_frozen_weights_has_no_count(package, load):
    module = tf.Module()
    module.bias = tf.Variable([1.0, 2.0])
    function = tf.function(lambda x: x @ np.ones((2, 2), "f4") + module.bias)
    signature = function.get_concrete_function(tf.TensorSpec([None, 2]))
    tf.saved_model.save(module, package / "m", signature)
    assert load("keras", weights="m").parameters is None


def test_a_recurrent_state_is_handed_back():
    memory = layers.GRU(2, stateful=True)
    model = stack(layers.Reshape((2, 1)), memory, batch_size=3)
    model(X)
    before = memory.states[0].numpy()
    with running(model) as started:
        started.predict(inputs(), seed=1)
    np.testing.assert_array_equal(memory.states[0].numpy(), before)
    assert "stateful" in started.warnings[0]
    assert started.parameters == model.count_params()


def test_batch_norm_that_learns_is_refused_and_handed_back():
    class Learning(keras.Model):
        def __init__(self):
            super().__init__()
            self.norm = layers.BatchNormalization()

        def call(self, x, training=False):
            return self.norm(x, training=training)

        def predict_step(self, batch):
            return self(batch, training=True)

    (model := Learning())(X)
    with pytest.raises(SubmissionError, match="statistics of each batch"):
        live(model, stochastic=True)
    np.testing.assert_array_equal(model.norm.moving_mean.numpy(), 0)


def noisy(draw):
    return lambda x: {"y": x["a"] + draw(), "z": x["b"] + draw()}


class Noise(layers.Layer):
    def call(self, x):
        return x + tf.random.normal(tf.shape(x), seed=3)


@pytest.mark.parametrize(
    "make",
    [
        lambda step: noisy(lambda: np.random.normal(size=3)),
        lambda step: noisy(lambda: tf.random.normal([3])),
        lambda step: noisy(lambda: tf.random.gamma([3], 2.0)),
        lambda step: noisy(lambda: keras.random.normal([3])),
        lambda step: noisy(step),
        lambda step: stack(Noise()),
    ],
)
def test_scoring_leaves_the_noise_of_training_alone_and_repeats_its_own(make):
    members = []

    def training(scoring):
        keras.utils.set_random_seed(1)
        keras.src.backend.common.global_state.set_global_attribute("global_seed_generator", None)
        step = tf.function(lambda: tf.random.normal([3]))
        model, noise = make(step), []
        for seed in (1, 2, 1):
            if scoring:
                members.append(live(model, seed=seed, stochastic=True))
            eager = tf.random.normal([3]), tf.random.normal([3], seed=3), keras.random.normal([3])
            noise.append([step(), *eager])
        return noise

    np.testing.assert_array_equal(training(scoring=True), training(scoring=False))
    np.testing.assert_array_equal(members[0], members[2])
    assert (members[0] != members[1]).all()


def test_a_live_model_draws_what_tensorflow_draws_for_that_seed():
    model = noisy(lambda: tf.random.normal([3]) + tf.random.uniform([3], seed=3))
    tf.random.set_seed(7)
    expected = columns(model(inputs()))
    np.testing.assert_allclose(live(model, seed=7, stochastic=True), expected, rtol=1e-6)


def test_an_ensemble_that_runs_wholly_in_training_mode_says_so():
    class Training(keras.Model):
        def call(self, x, training=True):
            return x + float(training)

    np.testing.assert_array_equal(live(Training()), X)
    with running(Training(), stochastic=True) as started:
        assert "training=True as its default" in started.warnings[0]


def test_a_packages_own_tf_function_is_seeded(load):
    code = """
        import tensorflow as tf

        noise = tf.function(lambda: tf.random.normal([3]))
        noise()

        def load(package_dir):
            return lambda x: {"y": noise(), "z": x["b"]}
    """
    model = load("python", {"model.py": code}, entry="model:load", stochastic=True)
    for seed in (1, 2, 1):
        model.seed(seed)
        drawn = model.predict(inputs())["y"]
        tf.random.set_seed(seed)
        np.testing.assert_array_equal(drawn, tf.random.normal([3]))


def test_a_saved_model_takes_one_column_for_each_input(package, load):
    b, a = keras.Input((1,), name="b"), keras.Input((1,), name="a")
    model = keras.Model([b, a], layers.Concatenate()([a, b]))
    model.export(package / "m", verbose=False)
    np.testing.assert_array_equal(columns(load("keras", weights="m").predict(inputs())), X)


def test_named_heads_of_one_unit_are_targets(load):
    code = """
        import keras

        def build(folder):
            x = keras.Input((2,))
            z, y = (keras.layers.Dense(1, name=name) for name in "zy")
            model = keras.Model(x, [z(x), y(x)])
            z.set_weights([keras.ops.array([[3.0], [4.0]]), keras.ops.array([6.0])])
            y.set_weights([keras.ops.array([[1.0], [2.0]]), keras.ops.array([5.0])])
            return model
    """
    assert_predicts(load("keras", {"model.py": code}, entry="model:build"))


def test_a_postprocess_that_repeats_predict_step_is_not_applied_twice(load):
    code = """
        import keras

        class Doubling(keras.Model):
            def call(self, x):
                return x

            def predict_step(self, x):
                return 2 * super().predict_step(x)

        def build(folder):
            return Doubling()

        def doubled(outputs, inputs):
            return {"y": 2 * outputs[:, 0], "z": 2 * outputs[:, 1]}
    """
    model = load("keras", {"model.py": code}, entry="model:build", postprocess="model:doubled")
    assert model.predict(inputs())["y"].tolist() == [2, 0, -4]
    assert "`call` was scored, and not the model's `predict_step`" in model.warnings[0]
