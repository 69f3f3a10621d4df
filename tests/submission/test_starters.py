import runpy
import sys

import numpy as np
import pytest

import emubench
from emubench.scoring.local import LocalRunner
from emubench.submission.package import open_submission
from package_files import write_files


@pytest.fixture(scope="module")
def small_task(tmp_path_factory):
    card = """
        id = "small-optics"
        extends = "aerosol-optics-lw"
        [splits.train]
        table = "1e6"
    """
    return emubench.load_task(write_files(tmp_path_factory.mktemp("card"), {"task.toml": card}))


def train(folder, *arguments):
    """Run train.py in this process, which spares it the import of its framework."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(sys, "argv", ["train.py", *map(str, arguments)])
        try:
            runpy.run_path(str(folder / "train.py"), run_name="__main__")
        finally:
            for name in ("features", "model"):
                sys.modules.pop(name, None)


def error(folder, task):
    """The first target's RMSE on validation data, over that of the best constant."""
    split, options = task.split("validation"), emubench.RunOptions(threads=1)
    spans = list(split.spans(50_000))
    with (
        open_submission(folder, options.limits) as package,
        LocalRunner(package, task, split.shapes, options) as runner,
    ):
        name = task.targets[0].name
        predicted = [runner.predict(split.inputs(*span), span, "")[0][name] for span in spans]
    true = np.concatenate([split.targets(*span)[name] for span in spans])
    return np.sqrt(np.mean((np.concatenate(predicted) - true) ** 2)) / true.std()


@pytest.mark.parametrize("framework", ["python", "scikit-learn", "PyTorch", "keras"])
def test_a_starter_runs_as_written_and_learns(tmp_path, small_task, framework):
    folder = emubench.new_submission(tmp_path / "my model", task=small_task, framework=framework)
    assert 'name = "my model"\ntask = "small-optics"' in (folder / "submission.toml").read_text()
    assert error(folder, small_task) > 0.9
    train(folder)
    assert error(folder, small_task) < (0.8 if framework == "python" else 0.6)


@pytest.mark.parametrize("task", emubench.list_tasks())
def test_every_task_has_a_starter(tmp_path, fresh_home, task):
    report = emubench.check(emubench.new_submission(tmp_path / "p", task=task, framework="python"))
    assert report.shapes == {v.name: (11, *v.shape) for v in emubench.load_task(task).targets}
    assert report.warnings == []


@pytest.mark.realdata
def test_a_starter_fits_an_organisers_grid(tmp_path, real_data):
    data = real_data / "cmip6-annual"
    folder = emubench.new_submission(tmp_path, task=data / "task.toml", framework="python")
    task = emubench.load_task(data / "task.toml", data=data)
    before = error(folder, task)
    train(folder, "--data", data)
    assert error(folder, task) < before / 2


def test_nothing_is_overwritten(tmp_path):
    write_files(tmp_path, {"train.py": "mine"})
    with pytest.raises(emubench.UsageError, match=r"already has train\.py"):
        emubench.new_submission(tmp_path, task="aerosol-optics-sw", framework="torch")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("train.py", "mine")]


def test_a_framework_without_a_starter(tmp_path):
    with pytest.raises(emubench.UsageError, match="keras, python, sklearn, torch"):
        emubench.new_submission(tmp_path, task="aerosol-optics-sw", framework="onnx")
