import pytest

import emubench
from emubench import SubmissionError
from package_files import python_model, write_package

MAPS = "return dict.fromkeys(['tas', 'pr'], y[:, None, None] + 0 * x['BC'][-len(y):])"


def check(folder, *lines, task="aerosol-optics-lw", **model):
    return emubench.check(
        write_package(folder, {"model.py": python_model(*lines)}, task=task, **model)
    )


def test_a_sound_model_needs_no_data_and_gets_no_warning(tmp_path, fresh_home):
    report = check(
        tmp_path / "p",
        "print('chatter')",
        "x['k'] += 1",
        "return {'q_abs': x['k'] * (1 + 1e-7 * len(x['k']))}",
    )
    assert (report.name, report.task, report.framework) == ("trial", "aerosol-optics-lw", "python")
    assert (report.shapes, report.warnings) == ({"q_abs": (11,)}, [])
    assert [path for path in fresh_home.rglob("*") if path.is_file()] == []


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("y = np.random.rand(len(x['k']))", "changes between runs"),
        ("self.calls += 1; y = x['k'] + self.calls", "changes between runs"),
        (
            "y = x['k'] + vars(self).setdefault('w', np.random.default_rng().random(50)).sum()",
            "runs",
        ),
        ("y = x['n'] - x['n'].mean()", "rest of its batch"),
        ("y = x['n'].cumsum()", "rest of its batch"),
        ("y = x['n'][::-1].cumsum()[::-1]", "rest of its batch"),
    ],
)
def test_an_unsteady_model_is_warned_of(tmp_path, line, warning):
    (found,) = check(tmp_path, line, "return {'q_abs': y}").warnings
    assert warning in found and "'q_abs'" in found


@pytest.mark.parametrize(
    ("history", "line", "honest"),
    [
        (2, "y = x['CO2'][2:] - 0.5 * x['CO2'][:-2]", True),
        (2, "y = x['CO2'].cumsum()[2:]", False),
        ("all", "y = x['CO2'].cumsum()", True),
        ("all", "y = x['CO2'] - x['CO2'].mean()", False),
    ],
)
def test_history_is_allowed_for(tmp_path, fresh_home, history, line, honest):
    report = check(tmp_path / "p", line, MAPS, task="climate-monthly-open", history=history)
    assert report.shapes == {"tas": (11, 48, 72), "pr": (11, 48, 72)}
    assert ["rest of its batch" in text for text in report.warnings] == ([] if honest else [True])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("return {'q_abs': x['k'][:, None]}", r"shape \(11, 1\)"),
        ("return {'q_abs': x['k'].squeeze()}", "batch of 11, but not of 1"),
        ("return {'q_abs': x['kappa']}", r"(?s)model\.py.*KeyError: 'kappa'"),
    ],
)
def test_a_faulty_model_fails(tmp_path, line, message):
    with pytest.raises(SubmissionError, match=message):
        check(tmp_path, line)


def test_data_that_was_named_must_exist(tmp_path):
    folder = write_package(tmp_path / "p", {"model.py": ""}, task="climatebench")
    with pytest.raises(emubench.DataError, match="absent"):
        emubench.check(folder, data=tmp_path / "absent")


@pytest.mark.realdata
def test_an_organisers_grid_and_inputs_are_used(tmp_path, real_data):
    data = real_data / "cmip6-annual"
    task = emubench.load_task(data / "task.toml", data=data)
    names = [target.name for target in task.targets]
    years = [int(year) for batch in task.batches("validation") for year in batch.inputs["year"]]
    model = python_model(
        f"assert set(x['year'].tolist()) <= set({years})", f"return dict.fromkeys({names}, x['BC'])"
    )
    report = emubench.check(write_package(tmp_path, {"model.py": model}), task=task)
    assert {k: shape[1:] for k, shape in report.shapes.items()} == dict.fromkeys(names, (48, 72))
