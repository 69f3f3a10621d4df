import subprocess
import sys
from importlib.util import find_spec

import pytest
from typer.testing import CliRunner

from emubench.errors import UsageError
from emubench_baselines import list_baselines, train_baseline
from emubench_baselines.cli import app


def test_names_are_unique_for_each_reader_and_trainers_exist():
    baselines = list_baselines()
    assert len({(each.reader, each.name) for each in baselines}) == len(baselines)
    assert all(find_spec(each.trainer.partition(":")[0]) for each in baselines)


def test_an_organisers_card_gets_the_baselines_of_its_reader(tiny_task):
    assert list_baselines(tiny_task.card_path) == list_baselines("climate-monthly") != []


def test_an_ensemble_task_gets_the_ensemble_baselines_first():
    single, ensemble = (list_baselines(f"climate-monthly-{end}") for end in ("open", "ensemble"))
    assert len(ensemble) > len(single) and ensemble[-len(single) :] == single


def test_an_unknown_name_gets_the_nearest(tiny_task, tmp_path):
    with pytest.raises(UsageError, match="Did you mean 'unet'"):
        train_baseline("u-net", task=tiny_task, out=tmp_path)


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("unet", "torch", "torch"), ("keras-cnn", "tensorflow", "keras")]
)
def test_a_missing_framework_names_its_extra(tiny_task, tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(UsageError, match=rf"pip install '\.\[{extra}\]'"):
        train_baseline(name, task=tiny_task, out=tmp_path)


def test_the_destination_is_checked_before_any_data_is_read(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(UsageError, match="not an exported baseline"):
        train_baseline("climatology", task="climate-monthly", data=tmp_path / "no", out=tmp_path)


def test_listing_loads_no_framework():
    code = (
        "import sys; from emubench_baselines.cli import app; app(['list'], standalone_mode=False); "
        "assert not {'torch', 'tensorflow', 'mlflow'} & set(sys.modules)"
    )
    listed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert listed.returncode == 0, listed.stderr
    assert all(baseline.name in listed.stdout for baseline in list_baselines())


def test_the_command_trains_and_says_how_to_score(tiny_task, tmp_path):
    where = ["--task", str(tiny_task.card_path), "--data", str(tiny_task.data)]
    out = tmp_path / "my model"
    run = CliRunner().invoke(
        app, ["train", "climatology", *where, "--out", str(out), "--seed", "4"]
    )
    assert f"emubench score '{out}' {' '.join(where)}" in run.stdout
    assert "seed = 4" in (out / "submission.toml").read_text()
