"""What the harness adds to a model's own time. The ClimART files take 11 GB of scratch space."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import timeit

import pytest

import emubench
import synthetic_climart
from scoring_cases import command, write_model
from synthetic_maps import write_monthly

COLUMNS = 983_040

# Each runs in a new process, and so pays for its own imports. The bare loop has our own reader,
# which is faster than h5py, and scores nothing unless it is asked to confirm the answer.
BARE = """
import json, sys
from pathlib import Path
import numpy as np, safetensors.torch, torch
import emubench
package, data, confirm = Path(sys.argv[1]), sys.argv[2], len(sys.argv) > 3
sys.path.insert(0, str(package))
import networks
network = networks.build(package).eval()
safetensors.torch.load_model(network, package / "weights.safetensors")
squares = []
with torch.inference_mode():
    for batch in emubench.load_task("climart-pristine-sw", data=data).batches("test"):
        fluxes = network(**{name: torch.from_numpy(v) for name, v in batch.inputs.items()})
        if confirm:
            errors = [fluxes[name].numpy() - np.float64(v) for name, v in batch.targets.items()]
            squares.append([len(errors[0]), *(np.sum(error**2) / 50 for error in errors)])
if confirm:
    years = np.reshape(squares, (8, -1, 3)).sum(axis=1)
    print(json.dumps({"rmse": np.sqrt(years[:, 1:] / years[:, :1]).mean()}))
"""
PEAK_MEMORY = """
import sys, emubench
emubench.score(sys.argv[1], data=sys.argv[2], track=False)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(int(peak.split()[1]) // 1024)
"""


def python(*words):
    done = subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def climart(tmp_path_factory):
    folder = tmp_path_factory.mktemp("climart")
    synthetic_climart.write(folder / "small")
    synthetic_climart.untrained_package(folder / "mlp")
    for name, columns in (("whole", COLUMNS), ("tenth", COLUMNS // 10)):
        synthetic_climart.tile(folder / "small", folder / name, columns)
    os.sync()
    yield folder
    shutil.rmtree(folder)


@pytest.mark.benchmark(group="the paper's MLP on ClimART's test split")
@pytest.mark.parametrize("size", ["whole", "tenth"])
def test_whole_scoring(benchmark, climart, size):
    places = climart / "mlp", climart / size
    # This first scoring also verifies the data, which is then cached.
    scoring = command("score", places[0], "--data", places[1], "--json")[1:]
    rmse = json.loads(python(*scoring))["metrics"]["test/rmse"]
    confirmed = json.loads(python("-c", BARE, *places, "confirm"))
    assert rmse == pytest.approx(confirmed["rmse"], rel=1e-6)

    # The two take turns, so that a drift in the machine's speed falls on both.
    bare = []

    def run_bare_loop():
        bare.append(timeit.timeit(lambda: python("-c", BARE, *places), number=1))
        return scoring, {}

    output = json.loads(benchmark.pedantic(python, setup=run_bare_loop, rounds=5))
    assert output["metrics"]["test/rmse"] == rmse
    if benchmark.stats:
        ratios = [
            ours / theirs for ours, theirs in zip(benchmark.stats.stats.data, bare, strict=True)
        ]
        print(
            f"\n{size}: the bare loop takes {statistics.median(bare):.1f} s, and the command "
            f"{statistics.median(ratios):.2f} times that ({min(ratios):.2f} to {max(ratios):.2f}). "
            f"The evaluator's peak memory is {python('-c', PEAK_MEMORY, *places).strip()} MiB."
        )


@pytest.mark.benchmark(group="start-up")
@pytest.mark.parametrize("words", [command("--help")[1:], ["-c", "import xarray"]], ids=str)
def test_start_up(benchmark, words):
    output = benchmark.pedantic(python, words, rounds=10, warmup_rounds=1)
    assert ("Usage" in output) == ("--help" in words)


@pytest.mark.benchmark(group="the competition's CSV, 829,440 rows")
def test_csv(benchmark, tmp_path):
    card = write_monthly(tmp_path / "data", grid=(48, 72))
    card.write_text(card.read_text().replace("[2019, 2024]", "[2015, 2024]"))
    task, model = emubench.load_task(card, data=card.parent), write_model(tmp_path / "model")
    file = emubench.predict(model, task=task, out=tmp_path / "p.csv")
    expected = emubench.score(model, task=task)
    result = benchmark.pedantic(emubench.score, (file,), {"task": task}, rounds=3)
    assert result.metrics == expected.metrics
