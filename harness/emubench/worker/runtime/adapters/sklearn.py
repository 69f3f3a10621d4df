"""scikit-learn: an estimator saved by skops, joblib or pickle, or one that `entry` returns."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import EnvironmentFault, PackageFault
from . import Network, Spec
from ._environment import check_framework
from ._network import OTHER_PYTHON, head, reading_weights
from ._reachable import reachable

LIBRARIES = ("sklearn",)
INSTALL = "scikit-learn"

_FITTED = (
    *("coef_", "intercept_", "coefs_", "intercepts_", "components_", "constant_"),
    *("dual_coef_", "support_vectors_", "X_fit_", "X_train_", "_fit_X", "_y"),
)


def load(spec: Spec) -> Network:
    """Read the estimator, and hold it to the number of threads."""
    if spec.device != "cpu":
        raise EnvironmentFault("scikit-learn cannot use a GPU. Use --device cpu.")
    import joblib
    import sklearn
    from threadpoolctl import threadpool_limits

    source = spec.weights or spec.entry
    library, saved_by = f"scikit-learn {sklearn.__version__}", _saved_by(spec)
    with reading_weights(spec, library, saved_by), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator = spec.call_entry() if spec.entry else _read(spec)
    for warning in caught:
        if version := getattr(warning.message, "original_sklearn_version", None):
            saved_by = f"scikit-learn {version}"
    if not callable(getattr(estimator, "predict", None)):
        raise PackageFault(
            f"{source} gives {type(estimator).__name__}, which has no method `predict`. "
            "It must give the fitted estimator itself."
        )
    mismatch = ""
    if saved_by not in (None, library):
        mismatch = f"{source} was saved by {saved_by}, but runs on {library}."
        spec.warnings.append(f"{mismatch} To use that version, {OTHER_PYTHON}.")

    threadpool_limits(spec.threads)
    joblib.parallel_backend("threading", n_jobs=1)
    for part in _parts(estimator, set()):
        if vars(part).get("n_jobs") not in (None, 1):
            part.n_jobs = spec.threads
    return adapt(estimator, spec, mismatch)


def adapt(estimator: Any, spec: Spec, mismatch: str = "") -> Network:
    """Give an estimator the columns and the precision that it was fitted on."""
    fitted = [part for part in reachable([estimator]) if _is_estimator(part)]
    columns, outputs = _columns(estimator, fitted, spec)
    single = any(
        isinstance(array, np.ndarray) and array.dtype == np.float32
        for part in fitted
        for value in vars(part).values()
        for array in (value if isinstance(value, list) else [value])
    )
    categories = _categories(fitted)
    # A Gaussian process predicts its mean, and draws through another method.
    draws = spec.stochastic and hasattr(estimator, "sample_y")

    def run(features: Any) -> Any:
        if isinstance(features, Mapping):
            import pandas as pd

            features = pd.DataFrame(features)
        if hasattr(features, "iloc") and set(getattr(features, "columns", [0])) == set(columns):
            features = features[columns]
        if not single:
            features = _in_double(features, categories)
        try:
            if draws:
                return estimator.sample_y(features, random_state=None)[..., 0]
            return estimator.predict(features)
        except (AttributeError, TypeError) as error:
            if not mismatch:
                raise
            raise PackageFault(f"{mismatch} It fails: {error}. So {OTHER_PYTHON}.") from None

    count = count_parameters(estimator)
    return Network(run, count, input_names=columns, output_names=outputs, model=estimator)


def _is_estimator(value: Any) -> bool:
    return hasattr(type(value), "fit") and hasattr(value, "__dict__")


def _columns(estimator: Any, fitted: list[Any], spec: Spec) -> tuple[list[str], list[str]]:
    """The names of the columns that go in, and of those that come out, as far as they are known.

    A pipeline that starts with "passthrough", or a wrapper, leaves them to the parts within.
    """
    found = [[str(name) for name in vars(part).get("feature_names_in_", ())] for part in fitted]
    of_targets = [n for n in found if n and all(spec.variable(name, spec.targets) for name in n)]
    outputs = of_targets[0] if of_targets else []  # those of a scaler of the targets
    if hasattr(estimator, "feature_names_in_"):
        return [str(name) for name in estimator.feature_names_in_], outputs
    if hasattr(estimator, "n_features_in_") and not _is_foreign(estimator):
        return [], outputs  # It was fitted on an array, whatever its later steps were given.
    inner = list(dict.fromkeys(name for n in found if n not in of_targets for name in n))
    columns = [name for name in inner if spec.variable(name, spec.inputs)]
    meant = [spec.variable(name, spec.inputs) for name in columns]
    if columns and len(columns) < len(inner):  # The others are derived, from any of the inputs.
        columns += [name for name in spec.inputs if name not in meant]
    hidden = _is_foreign(estimator) or any(map(_is_foreign, fitted))
    if inner and not spec.preprocess and (not columns or (hidden and meant != [*spec.inputs])):
        spec.warn(
            f"A part of the estimator was fitted on the columns {', '.join(inner[:20])}. The "
            f"estimator was given {', '.join(columns or spec.inputs)}, in that order. If it takes "
            "others, add `preprocess`."
        )
    return columns, outputs


def _is_foreign(part: Any) -> bool:
    return not type(part).__module__.startswith("sklearn.")


def _categories(fitted: list[Any]) -> Any:
    """The floats that an encoder knows, sorted. To it, 2.6 in float32 is not its own 2.6."""
    known = [np.asarray(each) for part in fitted for each in vars(part).get("categories_", ())]
    floats = np.concatenate([[], *(each for each in known if each.dtype.kind == "f")])
    return np.unique(floats[np.isfinite(floats)])


def _in_double(features: Any, categories: Any) -> Any:
    """scikit-learn computes in the type that it is given, and powers or kernels need float64."""
    if hasattr(features, "select_dtypes"):
        features = features.copy()
        for name in features.select_dtypes("float32"):
            features[name] = _in_double(features[name].to_numpy(), categories)
        return features
    if not isinstance(features, np.ndarray) or features.dtype != np.float32:
        return features
    if not categories.size:
        return features.astype(np.float64)
    rounded = categories.astype(np.float32)
    nearest = np.searchsorted(rounded, features).clip(max=categories.size - 1)
    return np.where(rounded[nearest] == features, categories[nearest], features)


def count_parameters(estimator: Any) -> int | None:
    """The fitted numbers that prediction uses, or None if a part is of an unknown kind.

    These are coefficients, components, stored training points, and a tree's thresholds and leaf
    values. Scalers are left out, like a network's normalisation.
    """
    if isinstance(declared := getattr(estimator, "parameters", None), int):
        return declared
    total = 0
    for part in _parts(estimator, set()):
        state = vars(part)
        if "tree_" in state:
            tree = state["tree_"]
            count = tree.node_count - tree.n_leaves + tree.n_leaves * tree.value[0].size
        elif "_predictors" in state:
            count = 1 + sum(len(tree.nodes) for step in state["_predictors"] for tree in step)
        else:
            keys = {*_FITTED, "alpha_"} if "X_train_" in state else {*_FITTED}
            count = sum(_size(state[key]) for key in keys & state.keys())
        fitted = any(key.endswith("_") for key in state)
        if hasattr(type(part), "predict") and fitted:
            if _is_foreign(part) or (not count and len(list(_parts(part, set()))) == 1):
                return None
        elif _is_foreign(part):
            others = (value for key, value in state.items() if key not in _FITTED)
            if any(getattr(value, "ndim", 0) > 1 for value in others):  # more than a scaler's
                return None
        total += count
    return int(total) or None


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, list) else int(np.size(value))


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """Each estimator in a pipeline or ensemble, once."""
    if id(value) in seen or isinstance(value, type):
        return
    children: Any = ()
    if hasattr(value, "get_params") and hasattr(value, "__dict__"):
        seen.add(id(value))
        yield value
        children = vars(value).values()
    elif isinstance(value, Mapping):
        children = value.values()
    elif isinstance(value, (list, tuple)):
        children = value
    elif isinstance(value, np.ndarray) and value.dtype == object:
        children = value.flat
    for child in children:
        yield from _parts(child, seen)


def _read(spec: Spec) -> Any:
    path = spec.weights_path
    if not head(path).startswith(b"PK"):
        import joblib

        return joblib.load(path)
    check_framework(spec, ["skops"])
    import skops.io

    # This process runs the package's code anyway, so its own classes are as trusted as any.
    return skops.io.load(path, trusted=skops.io.get_untrusted_types(file=path))


def _saved_by(spec: Spec) -> str | None:
    """The version in the file, found without loading it, since loading may be what fails."""
    with suppress(OSError, KeyError, zipfile.BadZipFile):
        if zipfile.is_zipfile(spec.weights_path):
            text = zipfile.Path(spec.weights_path, "schema.json").read_bytes()
        else:
            with spec.weights_path.open("rb") as file:
                text = file.read(2**24)
        if found := re.search(rb"_sklearn_version.{0,400}?(\d+\.\d+\.[0-9a-z]+)", text, re.DOTALL):
            return f"scikit-learn {found[1].decode()}"
    return None
