"""A pass over a `dataset` card's test split against xarray with Dask, and its memory by size.

Each figure is from a new process. Times leave out imports and compiling, and include opening.
"""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from own_data import write_card

FILES = 40
LAYOUTS = {
    "maps": ({"time": 120, "lat": 96, "lon": 144}, ["time"], "latitude"),
    "columns": ({"time": 72, "lev": 60, "ncol": 384}, ["time", "ncol"], "area"),
}

# The model is x + 1. Both sides give RMSE, MAE, bias and R2, weighted and without the gaps.
OURS = """
import emubench
from emubench.scoring.pipeline import read_ahead

def scores(folder, data):
    task = emubench.load_task(f"{folder}/task.toml", data=f"{folder}/{data}")
    split = task.split("test")
    metric = task.metric(split)
    sums = metric.empty()
    for batch in read_ahead(split.batch, split.spans(task.card.batch_size)):
        metric.add(sums, batch, {"y": batch.inputs["x"] + 1})
    found = metric.scores(sums)
    return [found[f"y/{name}"] for name in ("rmse", "mae", "bias", "r2")]
"""
THEIRS = """
import dask, numpy as np, xarray as xr

def scores(folder, data):
    how = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    with xr.open_mfdataset(f"{folder}/{data}/*.nc", **how) as ds:
        weights = ds["area"].load() if "area" in ds else np.cos(np.radians(ds.lat))
        truth = ds.y.astype(float)
        error = (ds.x + 1) - truth
        terms = (error**2, abs(error), error, truth, truth**2)
        means = dask.compute(*(term.weighted(weights).mean() for term in terms))
    squared, absolute, bias, mean, square = map(float, means)
    return [squared**0.5, absolute, bias, 1 - squared / (square - mean**2)]
"""
MEASURE = """
import json, sys, time
scores(sys.argv[1], "one")
wall, cpu = time.perf_counter(), time.process_time()
values = scores(*sys.argv[1:])
wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps({"values": values, "wall": wall, "cpu": cpu, "MiB": int(peak.split()[1]) // 1024}))
"""


def measure(program, folder, data):
    command = [sys.executable, "-c", program + MEASURE, folder, data]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(params=LAYOUTS)
def folder(request, tmp_path):
    """All the files, a tenth of them, and one. Maps are NaN at 30% of their cells."""
    sizes, samples, area = LAYOUTS[request.param]
    random, shape = np.random.default_rng(0), tuple(sizes.values())
    x = 280 + 10 * random.standard_normal(shape, np.float32)
    y = x + random.standard_normal(shape, np.float32)
    coordinates = {"area": ("ncol", random.uniform(1, 2, 384))}
    if request.param == "maps":
        y[:, random.random(shape[1:]) < 0.3] = np.nan
        coordinates = {"lat": np.linspace(-89, 89, 96), "lon": np.arange(144) * 2.5}
    dataset = xr.Dataset({"x": (tuple(sizes), x), "y": (tuple(sizes), y)}, coordinates)
    time = xr.date_range("1700", periods=FILES * shape[0], freq="MS", calendar="noleap")
    folder = tmp_path / request.param
    for name in ("whole", "tenth", "one"):
        (folder / name).mkdir(parents=True)
    for index, steps in enumerate(np.split(time.values, FILES)):
        path = folder / "whole" / f"{index:02d}.nc"
        dataset.assign_coords(time=steps).to_netcdf(path)
        for name, count in (("tenth", FILES // 10), ("one", 1)):
            if index < count:
                (folder / name / path.name).hardlink_to(path)
    write_card(folder, ["y"], splits={"test": {}}, inputs=["x"], samples=samples, area=area)
    yield folder
    shutil.rmtree(folder)


def test_a_pass_against_xarray_with_dask(folder, capsys):
    size = sum(path.stat().st_size for path in (folder / "whole").iterdir()) / 1e6
    runs = {
        "emubench, a tenth": measure(OURS, folder, "tenth"),
        "emubench": measure(OURS, folder, "whole"),
        "xarray with Dask": measure(THEIRS, folder, "whole"),
    }
    with capsys.disabled():
        print(f"\n{folder.name}: {FILES} NetCDF files, {size:.0f} MB")
        for name, run in runs.items():
            print(
                f"  {name:<18} {run['wall']:6.2f} s, {run['cpu']:6.2f} s of CPU, {run['MiB']} MiB"
            )
    assert runs["emubench"]["values"] == pytest.approx(runs["xarray with Dask"]["values"], rel=1e-6)
