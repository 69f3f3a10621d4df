"""Strangers' archives and prediction files, read in the sandbox."""

import threading
import zipfile

import numpy as np
import pytest
import xarray as xr

import emubench
from emubench.errors import CancelledError, SubmissionError
from emubench.scoring.predictions import file as prediction_file
from server.hosted import TASK, package, zipped

ISOLATED = emubench.RunOptions(require_isolation=True)


def unpack(tmp_path, content, **options):
    (tmp_path / "upload.zip").write_bytes(content)
    options = {"options": ISOLATED} | options
    return emubench.unpack(tmp_path / "upload.zip", tmp_path / "out", **options)


def test_a_zip_is_unpacked_without_this_process_reading_it(tmp_path, monkeypatch):
    weights = np.random.default_rng(0).bytes(3 * 2**20 + 5)
    manifest = f'name = "né"\ntask = "{TASK}"\n[model]\nframework = "python"\nentry = "m:f"'
    files = {"submission.toml": manifest, "m.py": "", "a b/weights": weights, ".DS_Store": ""}
    content = zipped({f"my entry/{k}": v for k, v in files.items()}, zipfile.ZIP_DEFLATED)
    monkeypatch.delattr(zipfile, "ZipFile")
    found = unpack(tmp_path, content)
    assert (found.name, found.task, found.predictions_only) == ("né", TASK, False)
    assert sorted(file.name for file in found.path.iterdir()) == ["a b", "m.py", "submission.toml"]
    assert (found.path / "a b" / "weights").read_bytes() == weights


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"/etc/model.py": ""}, "leads out"),
        ({"inner.zip": package()}, "only another zip"),
        ({"model.py": ""}, "neither a package nor a prediction file"),
        ({"submission.toml": 'nmae = "x"'}, "Did you mean 'name'"),
        ({"submission.toml": "#" * 40_000}, "Shorten it"),
        ({"x" * 300: ""}, "too long"),
        ({str(number): "" for number in range(11)}, "10 files"),
    ],
    ids=["absolute", "nested", "loose", "manifest", "wordy", "long", "many"],
)
def test_a_faulty_zip_is_the_submissions_fault(tmp_path, files, cause):
    options = emubench.RunOptions(require_isolation=True, limits=emubench.Limits(package_files=10))
    with pytest.raises(SubmissionError, match=cause) as raised:
        unpack(tmp_path, zipped(files), options=options)
    assert raised.value.code == ("size" if cause == "10 files" else "package")


def test_unpacking_can_be_cancelled(tmp_path):
    cancel = threading.Event()
    cancel.set()
    with pytest.raises(CancelledError):
        unpack(tmp_path, package(), cancel=cancel)


@pytest.fixture(scope="module")
def task(card):
    return emubench.load_task(card, data=card.parent)


@pytest.fixture(scope="module")
def predictions(tmp_path_factory, task):
    folder = tmp_path_factory.mktemp("predictions")
    (folder / "model.zip").write_bytes(package())
    return emubench.predict(folder / "model.zip", out=folder / "p.nc", task=task, split="test")


def test_a_file_scores_the_same_from_the_sandbox(task, predictions, tmp_path, monkeypatch):
    with xr.open_dataset(predictions) as dataset:
        dataset["tas"] = (dataset.tas - 273.15).assign_attrs(units="degC")
        dataset.isel(time=slice(None, None, -1)).to_netcdf(tmp_path / "celsius.nc")
    arguments = {"task": task, "split": "test", "track": False}
    plain = emubench.score(tmp_path / "celsius.nc", **arguments)
    monkeypatch.delattr(prediction_file.PredictionFile, "all_parts")
    isolated = emubench.score(tmp_path / "celsius.nc", options=ISOLATED, **arguments)
    assert plain.status == "scored" and isolated.metrics == plain.metrics


def test_a_damaged_file_fails_with_its_cause(task, predictions, tmp_path):
    (tmp_path / "cut.nc").write_bytes(predictions.read_bytes()[:5000])
    arguments = {"task": task, "split": "test", "track": False}
    plain = emubench.score(tmp_path / "cut.nc", **arguments)
    isolated = emubench.score(tmp_path / "cut.nc", options=ISOLATED, **arguments)
    assert "cut.nc" in plain.error and isolated.error == plain.error
    assert isolated.code == plain.code == "predictions"
