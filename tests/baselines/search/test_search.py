import csv
import shutil
import tomllib
from collections import Counter

import pytest
import typer
from filelock import FileLock
from typer.testing import CliRunner

import emubench
from emubench.errors import UsageError
from emubench.result import MetricSpec
from emubench_baselines import search_baselines
from emubench_baselines.job import DivergenceError
from emubench_baselines.search.cli import command
from emubench_baselines.search.records import Folder, Trial
from emubench_baselines.search.report import Search, verdict
from emubench_baselines.search.running import Runner
from emubench_baselines.search.spaces import AerosolSpace, spaces_of
from synthetic_maps import write_annual

pytest.importorskip("tensorflow")

from emubench_baselines.aerosol_ann.training import PRESETS, Settings, draw_wiring

SMALL = {"budget": 4000, "epochs": 2, "depths": "2,3"}


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    card = write_annual(tmp_path_factory.mktemp("annual"), targets=["tas"])
    return emubench.load_task(card, data=card.parent)


@pytest.fixture(scope="module")
def finished(task, tmp_path_factory):
    """A search of four trials, interrupted in its third and then resumed."""
    out, started, run = tmp_path_factory.mktemp("search"), [], Runner.run

    def watched(self, trial):
        started.append(trial.number)
        if started == [0, 1, 2]:
            raise KeyboardInterrupt
        return run(self, trial)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Runner, "run", watched)
        with pytest.raises(KeyboardInterrupt):
            search_baselines(task, out=out, trials=4, settings=SMALL)
        found = search_baselines(task, out=out, trials=4, settings=SMALL)
    assert started == [0, 1, 2, 2, 3]
    return found


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "copy")


def test_the_best_on_validation_is_exported_and_the_rest_tabled(finished):
    with (finished.folder / "trials.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["baseline"], row["depth"]) for row in rows] == [
        (name, depth) for depth in "23" for name in ("mlp", "randdense-mlp")
    ]
    assert all(int(row["parameters"]) == pytest.approx(4000, rel=0.1) for row in rows)
    best = min(rows, key=lambda row: float(row["score"]))
    manifest = tomllib.loads((finished.submission / "submission.toml").read_text())
    assert manifest["name"].startswith(best["baseline"]) and manifest["seed"] == int(best["seed"])
    assert [path.name for path in finished.folder.glob("trials/*/")] == [best["number"].zfill(4)]
    assert (finished.folder / "search.png").read_bytes().startswith(b"\x89PNG")


def test_trials_are_nested_under_one_run_across_the_interruption(finished):
    client = emubench.ResultStore().client
    runs = [client.get_run(trial.run_id) for trial in finished.trials]
    (parent,) = {run.data.tags["mlflow.parentRunId"] for run in runs}
    assert [run.data.metrics["score"] for run in runs] == [t.score for t in finished.trials]
    assert client.get_run(parent).info.status == "FINISHED"
    assert client.get_run(parent).data.metrics["best_score"] == finished.best.score


def test_the_command_restores_a_deleted_package_with_the_same_score(task, finished, copied):
    for package in (copied / "best", *copied.glob("trials/*/")):
        shutil.rmtree(package)
    app = typer.Typer()
    app.command()(command)
    arguments = ["--task", task.card_path, "--data", task.data, "--out", copied, "--trials", 4]
    arguments += [f"--set={key}={value}" for key, value in SMALL.items()]
    outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert f"Best: trial {finished.best.number}," in outcome.stdout
    assert f"{finished.best.score:.4g}" in outcome.stdout
    assert (copied / "best" / "model.keras").is_file()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0, and is now 1"),
        ({"settings": SMALL | {"epochs": 3}}, "epochs was 2, and is now 3"),
        ({"settings": {"netwrok": "cnn"}}, "Did you mean 'network'"),
        ({"settings": {"depth": 3}}, "Did you mean 'depths'"),
        ({"settings": {"depths": "0"}}, "Wrong setting depths"),
        ({"trials": 0}, "at least 1 trial"),
        ({"preset": "fast"}, "Unknown preset"),
        ({"task": "climate-monthly-open"}, "no search for climate-monthly-open"),
    ],
)
def test_wrong_requests_are_refused(task, copied, change, message):
    request = {"task": task, "out": copied, "trials": 4, "settings": SMALL}
    with pytest.raises(UsageError, match=message):
        search_baselines(**request | change)


def test_other_data_and_the_users_files_are_never_mixed_in(task, copied, tmp_path):
    def refused(message, **change):
        with pytest.raises(UsageError, match=message):
            search_baselines(task, **{"out": copied, "trials": 4, "settings": SMALL} | change)

    refused("data was", data=write_annual(tmp_path / "other", seed=1).parent)
    refused("holds no search", out=tmp_path / "other")
    with FileLock(copied / ".lock"):
        refused("Another search is running")
    (copied / "best" / "notes.txt").write_text("mine")
    refused("notes.txt")
    (copied / "best" / "notes.txt").unlink()
    (copied / "trials" / "0001.json").write_text("{")
    refused(r"0001\.json is damaged")


def test_a_diverged_trial_is_recorded_and_the_search_goes_on(task, tmp_path):
    with pytest.raises(DivergenceError, match="Every trial diverged"):
        search_baselines(task, out=tmp_path, trials=2, settings=SMALL | {"learning_rate": 1e30})
    with (tmp_path / "trials.csv").open() as file:
        assert [row["score"] for row in csv.DictReader(file)] == ["", ""]


def test_a_dask_cluster_gives_the_local_scores(task, finished, tmp_path):
    pytest.importorskip("distributed")
    from dask_cluster import running_cluster

    with running_cluster(tmp_path, workers=1) as cluster:
        found = search_baselines(
            task, out=tmp_path / "out", trials=2, settings=SMALL, scheduler=cluster.address
        )
    expected = [trial.score for trial in finished.trials[:2]]
    assert [trial.score for trial in found.trials] == pytest.approx(expected, rel=1e-5)
    assert (tmp_path / "dask.log").read_text().count("Kept epoch") == 2
    client = emubench.ResultStore().client
    assert all("mlflow.parentRunId" in client.get_run(t.run_id).data.tags for t in found.trials)


@pytest.mark.parametrize(("band", "preset"), [("sw", "paper"), ("lw", "quick")])
def test_aerosol_pairs_are_of_one_size_and_span_the_papers_depths(band, preset):
    task = emubench.load_task(f"aerosol-optics-{band}")
    space, outputs = spaces_of(task)[preset], len(task.targets)
    trials = [space.trial(number, 0, task) for number in range(300)]
    sizes = []
    for trial in trials:
        settings = Settings(**vars(PRESETS[trial.baseline][preset]) | trial.settings)
        sizes.append(
            draw_wiring(trial.baseline, settings, outputs, trial.seed).parameters(9, outputs)
        )
    assert sizes[::2] == pytest.approx(sizes[1::2], rel=0.1)
    assert (max(sizes[1::2]) <= 20_000) == (preset == "quick")
    assert {trial.depth for trial in trials[::2]} == set(range(2, 7))
    assert {trial.depth for trial in trials[1::2]} == set(range(2, 13))


def test_an_aerosol_search_can_keep_to_one_size():
    task = emubench.load_task("aerosol-optics-sw")
    space = AerosolSpace(min_parameters=9000, max_parameters=11_000)
    assert all(9000 <= space.trial(2 * i, 0, task).settings["budget"] <= 11_000 for i in range(9))
    with pytest.raises(ValueError, match="20% above"):
        AerosolSpace(min_parameters=9000, max_parameters=9001)


def test_a_search_from_before_a_setting_existed_resumes(tmp_path):
    folder = Folder(tmp_path)
    with folder.claim({"seed": 0}):
        folder.add(Trial(number=0, baseline="serial-ann", wiring="serial", seed=0, settings={}))
    with folder.claim({"seed": 0, "min_parameters": None}):
        assert len(folder.trials()) == 1
    with pytest.raises(UsageError, match="another search"), folder.claim({"seed": 0, "new": 1}):
        pass


def test_the_paper_search_has_fifty_networks_per_depth_and_wiring(task):
    space = spaces_of(task)["paper"]
    trials = [space.trial(number, 0, task) for number in range(space.default_trials["paper"])]
    counts = Counter((trial.wiring, trial.depth) for trial in trials)
    assert counts == {(wiring, d): 50 for wiring in ("serial", "random") for d in range(2, 11)}


@pytest.mark.parametrize(
    ("random_scores", "words"),
    [
        # The logs of these ratios are 0 and +-ln 2, and t(2) is 4.303: exp(4.303 ln 2 / sqrt 3).
        ([1, 2, 4], "cannot be told apart: random / serial is 1.000 (95% interval 0.179 to 5.595)"),
        ([1.0, 1.1, 0.9], "Random wiring has the lower error"),
        ([3.0, 3.1, 2.9], "Serial wiring has the lower error"),
        ([1.0, None, 0.9], "at least 6 trials"),
    ],
)
def test_the_verdict_allows_for_noise(random_scores, words, tmp_path):
    scores = [score for random in random_scores for score in (2, random)]
    trials = [
        Trial(
            number=i,
            baseline="",
            wiring=("serial", "random")[i % 2],
            seed=0,
            settings={},
            score=score,
        )
        for i, score in enumerate(scores)
    ]
    metric = MetricSpec(key="score", title="Score")
    assert words in verdict(Search(tmp_path, "task", "custom", metric, "depth", trials))
