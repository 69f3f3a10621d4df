"""Data of every layout keeps the fingerprint, the board and the scores that a release gave it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import emubench

STORED = Path(__file__).parent / "stored" / "v2-boards"
RECORDED = json.loads((STORED / "recorded.json").read_text())


def outcome(task, split):
    """Of a model whose answer depends on a sample's inputs, and differs from cell to cell."""
    shapes = task.split(split or "test").shapes

    def model(inputs):
        first = inputs[task.inputs[0].name].astype(float)
        level = np.nan_to_num(first).reshape(len(first), -1).mean(axis=1)
        level /= 1 + abs(level) / 100
        cells = {t.name: np.indices(shapes[t.name]).sum(axis=0) for t in task.targets}
        return {name: np.add.outer(level, each / 7) for name, each in cells.items()}

    result = emubench.score(model, task=task, split=split, track=False)
    assert result.error is None
    return {
        "fingerprint": result.data.fingerprint,
        "board": list(result.board),
        "metrics": result.metrics,
        "replicates": result.replicates.values if result.replicates else [],
    }


def assert_as_recorded(then, folder):
    card = folder / then["task"] if then["task"].endswith(".toml") else then["task"]
    task = emubench.load_task(card, data=folder / then["data"] if then["data"] else None)
    now = outcome(task, then["split"])
    assert (now["fingerprint"], now["board"]) == (then["fingerprint"], then["board"])
    assert now["metrics"] == pytest.approx(then["metrics"], rel=1e-6)
    assert now["replicates"] == pytest.approx(then["replicates"], rel=1e-6)


@pytest.fixture(scope="module")
def layouts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")
    shutil.unpack_archive(STORED / "layouts.tar.xz", folder)
    return folder


@pytest.mark.parametrize("name", RECORDED["stored"])
def test_stored_data(name, layouts, fresh_home):
    assert_as_recorded(RECORDED["stored"][name], layouts)


@pytest.mark.realdata
@pytest.mark.parametrize("name", RECORDED["real"])
def test_real_data(name, real_data, fresh_home):
    assert_as_recorded(RECORDED["real"][name], real_data)
