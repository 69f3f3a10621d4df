"""What all adapters share: the package's modules, the defaults, the environment and plugins."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from packaging.specifiers import SpecifierSet

import emubench
from emubench.worker.runtime import adapters
from emubench.worker.runtime.adapters import _environment
from emubench.worker.runtime.errors import EnvironmentFault, PackageFault
from linear_case import assert_predicts, inputs
from package_files import python_model, write_files, write_package

LINEAR = python_model("return {'y': x['a'] + 2 * x['b'] + 5, 'z': 3 * x['a'] + 4 * x['b'] + 6}")
CONSTANT = {"model.py": python_model("return {'q_abs': x['k']}")}
ESTIMATOR = {"framework": "sklearn", "entry": "model:load"}


@pytest.mark.parametrize(
    "name", ["model", "torch", "numpy", "random", "code", "errors", "python", "src.net", "my-net"]
)
def test_an_entry_may_have_any_name(load, name):
    files = {f"{name.replace('.', '/')}.py": LINEAR, "model/weights.txt": ""}
    assert_predicts(load("python", files, entry=f"{name}:load"))


def test_the_packages_modules_hide_installed_ones_but_not_the_standard_library(tmp_path):
    files = {
        "model.py": "import colorsys, errors, rich\n"
        + python_model("return {'q_abs': x['k'] * rich.OWN * errors.OWN * colorsys.ONE_THIRD}"),
        "rich.py": "OWN = 1",
        "errors.py": "OWN = 1",
        "colorsys.py": "raise SystemExit",
    }
    assert emubench.check(write_package(tmp_path, files)).shapes == {"q_abs": (11,)}


def test_a_wrong_entry_is_explained(load):
    with pytest.raises(PackageFault, match=r"no function 'lode'\. It has: Model, load"):
        load("python", {"model.py": LINEAR}, entry="model:lode")
    with pytest.raises(PackageFault, match="NoneType, which has no method `predict`"):
        load("python", {"other.py": "def load(package_dir): ..."}, entry="other:load")


def test_several_maps_are_not_stacked_on_a_guess(load):
    with pytest.raises(PackageFault, match=r"a \[batch\], b \[batch, 4, 5\]\. Add `preprocess`"):
        load(files={"model.py": LINEAR}, inputs={"a": (), "b": (4, 5)}, **ESTIMATOR)


@pytest.mark.parametrize(
    ("output", "targets"),
    [
        ("x.T", {"y": (), "z": ()}),
        ("x[:, 0], x[:, 1]", {"y": (), "z": ()}),
        ("x[:, 0]", {"y": (), "z": ()}),
        ("x[:, :, None]", {"y": (2,)}),
        ("np.ones((3, 20))", {"y": (4, 5)}),
        ("np.ones((3, 2, 4, 5))", {"y": (4, 5), "z": (4, 5)}),
    ],
)
def test_outputs_are_not_reshaped_on_a_guess(load, output, targets):
    model = load(files={"model.py": python_model(f"return {output}")}, targets=targets, **ESTIMATOR)
    with pytest.raises(PackageFault, match=r"unnamed output.*`postprocess`"):
        model.predict(inputs())


def test_a_data_frame_goes_by_its_names(load):
    code = python_model("import pandas", "return pandas.DataFrame(x, columns=['z', 'y'])")
    assert load(files={"model.py": code}, **ESTIMATOR).predict(inputs())["z"].tolist() == [1, 0, -2]


def test_postprocess_gets_the_inputs(load):
    code = python_model("return x + 1") + (
        "def before(x): return x.pop('a')\ndef after(out, x): return {'y': out * x['a']}"
    )
    functions = {"preprocess": "model:before", "postprocess": "model:after"}
    model = load(files={"model.py": code}, **functions, **ESTIMATOR)
    assert model.predict(inputs())["y"].tolist() == [2, 0, 2]


def test_requirements(load):
    met = ["NumPy>=1.20,<99", "absent-library; python_version < '3'"]
    model = load("python", {"model.py": LINEAR}, entry="model:load", requirements=met)
    assert model.versions["numpy"] == np.__version__
    with pytest.raises(PackageFault) as caught:
        load("python", entry="model:load", requirements=["numpy<1", "absent-library"])
    assert f"numpy<1 ({np.__version__} is installed), absent-library (not installed)" in str(
        caught.value
    )
    assert "--python" in str(caught.value)


@pytest.mark.parametrize("installed", ["1.9", "2", "2.1.0", "2.1.3+cpu", "2.10", "3.0"])
def test_bounds_without_packaging_agree_with_it(installed):
    bounds = [
        f"{op} {v}" for op in ("<", "<=", ">", ">=", "==", "!=", "~=") for v in ("2.1", "2.1.3")
    ]
    for bound in ("", "==2.*", "!=2.1.*", ">=2,<3", *bounds):
        expected = SpecifierSet(bound).contains(installed)
        assert _environment._meets_plain_bounds(f"a-b[c] {bound}", installed) is expected, bound
    assert _environment._meets_plain_bounds("a>=2rc1", installed) is None


@pytest.fixture(scope="module")
def numpy_only(tmp_path_factory):
    """Options for an environment that has NumPy and nothing else."""
    folder = tmp_path_factory.mktemp("environment")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    (site,) = folder.glob("lib/python*/site-packages")
    for part in Path(np.__file__).parents[1].glob("numpy*"):
        subprocess.run(["cp", "-R", part, site], check=True)
    return emubench.RunOptions(python=folder / "bin" / "python")


@pytest.mark.parametrize("framework", ["torch", "keras", "onnx"])
def test_a_missing_framework_says_what_to_install(tmp_path, numpy_only, framework):
    folder = write_package(tmp_path, {"w": "x"}, framework=framework, weights="w")
    with pytest.raises(emubench.UsageError, match=rf"Run `pip install {framework}.* there"):
        emubench.check(folder, options=numpy_only)


@pytest.mark.parametrize("library", ["", "raise TypeError('built for another NumPy')"])
def test_a_library_that_we_cannot_use_is_not_blamed_on_the_model(tmp_path, numpy_only, library):
    (site,) = numpy_only.python.parents[1].glob("lib/python*/site-packages")
    folder = write_package(tmp_path, {"w": "x"}, framework="onnx", weights="w")
    (site / "onnxruntime.py").write_text(library)
    try:
        with pytest.raises(emubench.UsageError, match="no fault of the model"):
            emubench.check(folder, options=numpy_only)
    finally:
        (site / "onnxruntime.py").unlink()


def test_requirements_are_checked_where_the_model_runs(tmp_path, numpy_only):
    folder = write_package(tmp_path, CONSTANT, top={"requirements": ["scipy"]})
    with pytest.raises(emubench.SubmissionError, match=r"scipy \(not installed\)"):
        emubench.check(folder, options=numpy_only)
    folder = write_package(tmp_path, CONSTANT, top={"requirements": ["numpy<1"]})
    with pytest.raises(emubench.SubmissionError, match=r"numpy<1 \(.* is installed\)"):
        emubench.check(folder, options=numpy_only)


@pytest.mark.skipif(Path("/dev/nvidiactl").exists(), reason="there is a GPU")
@pytest.mark.parametrize("model", [{}, {"framework": "onnx", "weights": "model.py"}])
def test_no_gpu(tmp_path, model):
    with pytest.raises(emubench.UsageError, match="there is no GPU"):
        folder = write_package(tmp_path, CONSTANT, **model)
        emubench.check(folder, options=emubench.RunOptions(device="cuda"))


def test_a_python_model_never_stays_on_the_cpu_in_silence(load, monkeypatch):
    from emubench.worker.runtime.adapters import python

    monkeypatch.setattr(python, "gpu_name", lambda: "Some GPU")
    with pytest.raises(EnvironmentFault, match="would stay on the CPU"):
        load("python", {"model.py": LINEAR}, entry="model:load", device="cuda")


def test_a_plugin_is_one_file_and_an_entry_point(tmp_path, monkeypatch):
    plugin = {
        "npy_adapter.py": """
            import numpy as np
            from . import Network

            def load(spec):
                matrix = np.load(spec.weights_path)
                return Network(lambda x: x @ matrix, matrix.size)
        """,
        "npy_adapter-1.dist-info/METADATA": "Name: npy-adapter\nVersion: 1",
        "npy_adapter-1.dist-info/entry_points.txt": "[emubench.adapters]\nnpy = npy_adapter",
    }
    monkeypatch.syspath_prepend(write_files(tmp_path / "site", plugin))
    folder = write_package(tmp_path / "p", {}, framework="NPY", weights="m.npy")
    np.save(folder / "m.npy", np.ones((5, 1)))
    report = emubench.check(folder)
    assert (report.framework, report.parameters, report.shapes) == ("npy", 5, {"q_abs": (11,)})


def test_adapters_are_python_3_9_and_import_nothing_of_emubench():
    for path in Path(adapters.__file__).parent.glob("*.py"):
        tree = ast.parse(path.read_text(), feature_version=(3, 9))
        imports = [n for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
        assert not any("emubench" in ast.unparse(node) for node in imports), path
