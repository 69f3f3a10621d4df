"""The calls that `score` makes beyond the real batches: for timing, and for `check`'s findings."""

import numpy as np
import pandas as pd
import pytest

import emubench
from package_files import python_model, write_package
from scoring_cases import write_model
from synthetic_maps import write_monthly


@pytest.fixture
def score(tmp_path):
    """Score the lines of a `predict` on 24 rows, in which tas = 280 + month + forcing."""
    month, forcing = np.arange(24) % 12 + 1, np.tile([2.6, 4.5, 8.5], 8)
    table = pd.DataFrame({"month": month, "forcing": forcing, "tas": 280 + month + forcing})
    table.to_csv(tmp_path / "all.csv", index=False)
    (tmp_path / "task.toml").write_text(
        'id = "rows"\nreader = "dataset"\ntargets = ["tas"]\nbatch_size = 24\n[options]\n'
        'inputs = ["month", "forcing"]\n[splits.test]\nwhere = { row = { from = 0 } }\n'
    )
    task = emubench.load_task(tmp_path / "task.toml", data=tmp_path / "all.csv")

    def score(*lines, top="", files=None):
        code = top + python_model(*lines, "return {'tas': 280 + x['month'] + x['forcing'] + OFF}")
        files = {"model.py": f"OFF = 0\n{code}", **(files or {})}
        folder = write_package(tmp_path / "model", files, task="rows")
        return emubench.score(folder, task=task, track=False)

    return score


def test_timing_alters_fractions_but_no_whole_number(score):
    result = score(
        "assert set(x['month']) <= set(range(1, 13))",
        "self.calls += 1",
        "assert (x['forcing'][0] == np.float32(2.6)) == (self.calls == 1) or self.calls > 12",
    )
    assert result.timing.passes == 10 and result.warnings == []


def test_a_model_that_fails_on_altered_inputs_is_scored_but_not_timed(score):
    result = score("assert set(x['forcing']) <= set(np.float32([2.6, 4.5, 8.5])), 'no scenario'")
    assert result.metrics["test/tas/rmse"] < 1e-4 and result.timing is None
    (warning,) = result.warnings
    assert "not timed" in warning and warning.endswith("AssertionError: no scenario")


def test_a_model_that_fails_on_a_batch_of_one_is_scored_with_a_warning(score):
    result = score("assert len(x['month']) > 1")
    assert result.metrics["test/tas/rmse"] < 1e-4 and result.timing
    (warning,) = result.warnings
    assert "works on a batch of 24, but not of 1" in warning


def test_a_model_that_is_another_each_time_it_is_loaded_is_warned_of(score):
    result = score(top="import os\nOFF = int.from_bytes(os.urandom(4), 'big')\n")
    assert any("changes between runs" in warning for warning in result.warnings)


@pytest.mark.parametrize("line", ["open('table.txt')", "np.loadtxt('table.txt')"])
def test_a_file_that_is_sought_in_the_working_directory(score, line):
    assert "holds table.txt, but is not" in score(line, files={"table.txt": "1"}).error
    assert "working directory" not in score(line.replace("table", "other")).error


def test_with_a_history_one_output_for_each_step_or_each_sample_will_do(tmp_path):
    task = emubench.load_task(write_monthly(tmp_path / "data"), data=tmp_path / "data")

    def scored(first):
        body = f"tas = 255 + inputs['rsdt'][{first}:] / 10\nreturn {{'tas': tas, 'pr': tas / 99}}"
        folder = write_model(tmp_path / str(first), body, history=9)
        return emubench.score(folder, task=task, track=False)

    each_step = scored(0)
    assert each_step.status == "scored" and each_step.metrics == scored(9).metrics
    assert "With its `history`, the model got" in scored(4).error
