import pickle
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn.base
import skops.io
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LinearRegression
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from emubench.worker.runtime.adapters.sklearn import count_parameters
from emubench.worker.runtime.errors import EnvironmentFault, PackageFault
from linear_case import BIAS, WEIGHT, assert_predicts
from package_files import write_files

X = np.random.default_rng(0).normal(size=(40, 2))
Y = X @ WEIGHT.T + BIAS


@pytest.mark.parametrize(
    "save",
    [
        skops.io.dump,
        joblib.dump,
        lambda estimator, path: joblib.dump(estimator, path, compress=3),
        lambda estimator, path: path.write_bytes(pickle.dumps(estimator)),
    ],
)
def test_each_format(package, load, save):
    save(MultiOutputRegressor(LinearRegression(), n_jobs=-1).fit(X, Y), package / "m")
    model = load("sklearn", weights="m")
    assert_predicts(model)
    assert (model.parameters, model.warnings) == (6, [])


def test_columns_go_by_the_names_that_were_fitted(package, load):
    frame = pd.DataFrame({"b": X[:, 1], "a": X[:, 0]})
    joblib.dump(LinearRegression().fit(frame, Y), package / "m")
    assert_predicts(load("sklearn", weights="m"))
    joblib.dump(LinearRegression().fit(frame.add_prefix("log_"), Y), package / "m")
    with pytest.raises(PackageFault, match=r"takes log_b, log_a.*`preprocess`"):
        load("sklearn", weights="m")


@pytest.mark.parametrize("save", [skops.io.dump, joblib.dump])
def test_a_class_of_the_package(package, load, save):
    code = "from sklearn.linear_model import LinearRegression\nclass Own(LinearRegression): ..."
    write_files(package, {"own.py": code})
    sys.path.insert(0, str(package))
    save(__import__("own").Own().fit(X, Y), package / "m")
    del sys.path[0], sys.modules["own"]
    assert_predicts(load("sklearn", weights="m"))


@pytest.mark.parametrize("save", [skops.io.dump, joblib.dump])
def test_another_version_is_warned_of(package, load, save):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sklearn.base, "__version__", "1.0.2")
        save(LinearRegression().fit(X, Y), package / "m")
    (warning,) = load("sklearn", weights="m").warnings
    assert "saved by scikit-learn 1.0.2" in warning and "--python" in warning


def test_another_version_that_cannot_load(package, load):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sklearn.base, "__version__", "0.21.3")
        stored = pickle.dumps(LinearRegression().fit(X, Y))
    with pytest.raises(PackageFault, match=r"saved by scikit-learn 0\.21\.3.*--python"):
        load("sklearn", {"m": stored.replace(b"._base", b"._gone")}, weights="m")


@pytest.mark.parametrize(
    ("estimator", "count"),
    [
        (make_pipeline(StandardScaler(), PCA(1), LinearRegression()), 2 + 1 + 1),
        (RandomForestRegressor(3, max_depth=1), 3 * (1 + 2)),
        (HistGradientBoostingRegressor(max_iter=4, max_depth=1), 1 + 4 * (1 + 2)),
        (GaussianProcessRegressor(alpha=0.1), 40 * 2 + 40),
        (KNeighborsRegressor(), 40 * 2 + 40),
        (make_pipeline(PCA(1), IsotonicRegression()), None),
    ],
)
def test_parameter_counts(estimator, count):
    assert count_parameters(estimator.fit(X, Y[:, 0])) == count


def test_a_gpu_is_refused(load):
    with pytest.raises(EnvironmentFault, match="cannot use a GPU"):
        load("sklearn", weights="m", device="cuda")


WRAPPER = """
    import pandas as pd
    from sklearn.linear_model import LinearRegression
    from sklearn.preprocessing import StandardScaler

    class Scaled:
        def fit(self, x, y):
            self.scaler = StandardScaler().fit(y)
            self.line = LinearRegression().fit(x.assign(ab=x.a * x.b), self.scaler.transform(y))
            return self

        def predict(self, x):
            return self.scaler.inverse_transform(self.line.predict(x.assign(ab=x.a * x.b)))

    def load(folder):
        x = pd.DataFrame({"b": [0.0, 1, 0, 2, 5], "a": [0.0, 0, 1, 3, 1]})
        return Scaled().fit(x, pd.DataFrame({"z": 3 * x.a + 4 * x.b + 6, "y": x.a + 2 * x.b + 5}))
"""


def test_names_behind_a_wrapper_decide_and_the_result_says_so(load):
    model = load("sklearn", {"own.py": WRAPPER}, entry="own:load")
    assert_predicts(model)
    (warning,) = model.warnings
    assert "was given b, a" in warning and model.parameters is None


def test_names_that_a_pipeline_made_up_for_an_array_do_not_decide(package, load):
    scaler = StandardScaler().set_output(transform="pandas")
    joblib.dump(make_pipeline(scaler, LinearRegression()).fit(X, Y), package / "m")
    model = load("sklearn", weights="m")
    assert_predicts(model)
    assert model.warnings == []


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_an_estimator_gets_the_precision_that_it_was_fitted_in(package, load, precision):
    joblib.dump(LinearRegression().fit(X.astype(precision), Y.astype(precision)), package / "m")
    ones = np.ones(2, "float32")
    assert load("sklearn", weights="m").predict({"a": ones, "b": ones})["y"].dtype == precision


def test_a_column_may_have_an_alias(package, load):
    frame = pd.DataFrame({"Beta": X[:, 1], "A": X[:, 0]})
    joblib.dump(LinearRegression().fit(frame, Y), package / "m")
    assert_predicts(load("sklearn", weights="m", aliases={"b": ["beta"]}))


@pytest.mark.parametrize("form", [pd.DataFrame.copy, pd.DataFrame.to_numpy])
def test_an_encoder_knows_its_categories_after_their_way_through_float32(package, load, form):
    table = pd.DataFrame({"a": [2.6, 4.5, 1.9], "b": [0.1, 0.1, 0.1]})
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    pipeline = make_pipeline(encoder, LinearRegression()).fit(form(table), [[1, 2], [3, 4], [9, 9]])
    joblib.dump(pipeline, package / "m")
    given = {name: values.to_numpy("float32") for name, values in table.items()}
    assert load("sklearn", weights="m").predict(given)["y"] == pytest.approx([1, 3, 9])
