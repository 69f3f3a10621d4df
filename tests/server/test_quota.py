"""The quota goes by a failure's code, whatever its message says."""

import json

import pytest
import xarray as xr

import emubench
from server.hosted import Server, package, write_config
from worker_models import KILL_WORDS


@pytest.fixture(scope="module")
def server(tmp_path_factory, card):
    top = "daily_limit = 50\nprediction_files = true"
    with Server(write_config(tmp_path_factory.mktemp("quota"), card, top, table="")) as running:
        (running.team,) = running.add_teams("owls")
        yield running


def faults(server, entry):
    """How many tries of a submission ended without a verdict."""
    identifier = json.dumps(entry["id"])
    return server.python(f"print(Submission.objects.get(id={identifier}).faults)")


@pytest.mark.parametrize(
    ("failure", "code"),
    [(f"raise RuntimeError({KILL_WORDS!r})", "exception"), ("os._exit(137)", "crashed")],
    ids=["words", "status"],
)
def test_a_model_that_poses_as_killed_is_charged_and_not_tried_again(server, failure, code):
    before = server.team.left()
    entry = server.team.result(package(body=f"if len(rsdt) > 11: {failure}"))
    assert (entry["status"], entry["code"], entry["uses_quota"]) == ("failed", code, True)
    assert (server.team.left(), faults(server, entry)) == (before - 1, 0)


def test_a_model_that_is_killed_is_tried_three_times_for_free(server):
    entry = server.team.result(package(body="if len(rsdt) > 11: os.kill(os.getpid(), 9)"))
    assert (entry["status"], entry["code"], entry["uses_quota"]) == ("failed", "killed", False)
    assert faults(server, entry) == 3


def test_a_faulty_file_is_charged_only_if_the_truth_showed_its_fault(server, card, tmp_path):
    (tmp_path / "model.zip").write_bytes(package())
    out = emubench.predict(
        tmp_path / "model.zip", out=tmp_path / "p.nc", task=card, data=card.parent
    )
    clean, ood = xr.load_dataset(out), xr.load_dataset(out, group="ood-between")
    celsius = clean.assign(tas=(clean.tas - 273.15).drop_attrs(deep=False))
    # Our message quotes the names that a file holds.
    wordy = clean.rename(tas=f"states no unit. {KILL_WORDS}")
    for dataset, code, charged in [(celsius, "units", True), (wordy, "predictions", False)]:
        dataset.to_netcdf(tmp_path / "sent.nc")
        ood.to_netcdf(tmp_path / "sent.nc", "a", group="ood-between")
        sent = server.team.submit((tmp_path / "sent.nc").read_bytes(), "sent.nc")
        entry = server.team.wait(sent)
        assert "states no unit" in entry["error"]
        assert (entry["code"], entry["uses_quota"], faults(server, entry)) == (code, charged, 0)
