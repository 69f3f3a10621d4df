"""Made-up results for the leaderboard's tests, and a browser to read their site with."""

import itertools
import os
import shutil
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from emubench.result import (
    DataInfo,
    Hardware,
    MetricSpec,
    Published,
    Reference,
    Replicates,
    Result,
    SubmissionInfo,
    TaskInfo,
    Timing,
)
from emubench.results.bundle import write_bundle

LAPTOP = Hardware(processor="Laptop CPU", cores=8, threads=1, system="Linux")
SERVER = Hardware(processor="Server CPU", cores=64, threads=1, system="Linux")
REFERENCE = Reference(
    name="Another member", description="Not a lower bound.", metrics={"test/score": 1.5}
)
MAPS = TaskInfo(
    id="toy-maps",
    version=1,
    title="Toy maps",
    figures="maps",
    primary="score",
    metrics=[
        MetricSpec(key="score", title="Score"),
        MetricSpec(key="tas/rmse", title="tas RMSE", unit="K"),
        MetricSpec(key="tas/bias", title="tas bias", unit="K", direction="zero"),
        MetricSpec(key="tas/skill", title="tas skill", direction="higher"),
    ],
    units={"tas": "K"},
    splits={"train": "train", "validation": "validation", "test": "test", "ood-hot": "ood"},
    published=[Published(name="Paper net", source="A paper", metrics={"test/score": 0.25})],
)
COLUMNS = MAPS.model_copy(
    update={"id": "toy-columns", "figures": "columns", "units": {"rsdc": "W m-2"}}
)
OPTICS = MAPS.model_copy(update={"id": "toy-optics", "figures": "optics", "units": {"g": "1"}})
ENSEMBLE = MAPS.model_copy(update={"id": "toy-ensemble", "ensemble_size": 4})
DATASET = MAPS.model_copy(
    update={
        "id": "toy-dataset",
        "figures": "dataset",
        "units": {"soil (top) °": "K", "dT": "K/s", "constructor": "K"},
    }
)

_minutes = itertools.count()


def timing(speed, hardware=LAPTOP):
    return Timing(
        batch_size=100,
        passes=10,
        median_seconds=100 / speed,
        iqr_seconds=1 / speed,
        samples_per_second=speed,
        load_seconds=0.5,
        peak_memory_bytes=2**27,
        hardware=hardware,
    )


def result(name, score, *, metrics=None, noise=None, about=None, seed=None, **fields):
    """Each result is a minute newer than the last. `noise` spreads its replicates."""
    minute = next(_minutes)
    replicates = None
    if noise is not None:
        values = score + noise * np.random.default_rng(list(name.encode())).normal(size=64) / 8
        replicates = Replicates(method="jackknife", blocks=64, values=values.tolist())
    about = {"name": name, "sha256": f"{minute:064x}", "framework": "torch"} | (about or {})
    defaults = {
        "id": f"result{minute}",
        "created": datetime(2025, 1, 1, tzinfo=UTC) + timedelta(minutes=minute),
        "status": "failed" if score is None else "scored",
        "official": True,
        "task": MAPS,
        "data": DataInfo(kind="stand-in", fingerprint="abcdef0123456789"),
        "submission": SubmissionInfo(seed=seed, **about),
        "splits": ["test", "ood-hot"],
        "metrics": {} if score is None else {"test/score": score} | (metrics or {}),
        "replicates": replicates,
        "isolation": "landlock",
        "command": "emubench score my-model",
    }
    return Result(**defaults | fields)


def map_details(lat=None, lon=None):
    """The truth is the latitude. The error is +1 east of Greenwich and -1 to its west, and is
    insignificant south of the equator."""
    lat = np.arange(-87.5, 90, 5) if lat is None else lat
    lon = np.arange(2.5, 360, 5) if lon is None else lon
    east, north = np.meshgrid(lon, lat)
    arrays = {
        "lat": lat,
        "lon": lon,
        "years": np.arange(2090, 2100),
        "tas/truth": north,
        "tas/prediction": north + np.where(east % 360 < 180, 1, -1),
        "tas/p_value": np.where(north < 0, 0.5, 0.001),
        "tas/truth_series": np.linspace(287, 288, 10),
        "tas/prediction_series": np.linspace(287.123, 288.5, 10),
    }
    return {"test": arrays}


def column_details():
    pressure = np.geomspace(50, 1e5, 50)

    def split(years, factor):
        arrays = {"pressure": pressure, "layer_pressure": pressure[1:], "years": np.array(years)}
        for name, levels in (("rsdc", 50), ("heating_rate", 49)):
            for measure, low in (("rmse", 0.1), ("mbe", -0.5)):
                arrays[f"{name}/level_{measure}"] = factor * np.linspace(low, 1, levels)
                arrays[f"{name}/year_{measure}"] = factor * np.linspace(low, 1, len(years))
        return arrays

    return {"test": split([2007, 2008, 2009], 1), "ood-hot": split([2097], 2)}


def optics_details():
    arrays = {
        "error_edges": 10.0 ** np.arange(-6, 1),
        "g/error_counts": np.array([1, 10, 500, 80, 0, 9]),
        "g/joint_edges": np.linspace(0, 1, 5),
        "g/joint_counts": np.diag([100, 200, 200, 99]) + np.eye(4, k=3, dtype=int),
    }
    return {"test": arrays}


def ensemble_details(members=4, ratio=1.0):
    """The truth is most often below every member. CRPS over its ideal is `ratio` in the north."""
    arrays = map_details()["test"]
    north = arrays["tas/truth"]
    weather = np.random.default_rng(0).normal(size=(6, *north.shape))
    shares = np.array([3.0] + [1.0] * members)
    arrays |= {
        "tas/rank_histogram": shares / shares.sum(),
        "tas/spread": np.array([0.5, 1.0, 2.0]),
        "tas/spread_error": ratio * np.array([0.6, 1.1, 2.4]),
        "tas/crps": np.abs(north),
        "tas/crps_ratio": np.where(north > 0, ratio, 1.02),
        "tas/example_members": north + weather[: min(members, 3)],
        "tas/example_truth": north + weather[3:],
        "tas/example_mean": north,
        "example_time": np.array([2100, 1]),
    }
    return {"test": arrays}


def dataset_details():
    """A regional map across Greenwich with a sea in its west, a profile, and a plain number."""
    lat, lon = np.arange(35.25, 65, 0.5), np.r_[0.25:30:0.5, 350.25:360:0.5]
    east, north = np.meshgrid(lon, lat)
    truth = np.where(east > 355, np.nan, north)
    arrays = {
        "soil (top) °/lat": lat,
        "soil (top) °/lon": lon,
        "soil (top) °/truth": truth,
        "soil (top) °/prediction": truth + np.where(east < 15, 1, -1),
        "dT/levels": np.array([200.0, 500.0, 850.0, 1000.0]),
        "dT/level_rmse": np.array([4.0, 3.0, np.nan, 1.0]),
        "dT/level_mae": np.array([3.0, 2.0, np.nan, 0.5]),
        "dT/level_mbe": np.array([-1.0, 0.0, np.nan, 0.5]),
        "dT/level_label": np.array("Pressure (hPa)"),
        "dT/level_down": np.array(True),
        "dT/unit": np.array("W m-2"),
        "constructor/joint_edges": np.linspace(287.0, 287.4, 5),
        "constructor/joint_counts": np.diag([1, 20, 300, 4]),
    }
    return {"test": arrays}


def crowd(size):
    """Entries with every metric, replicates and timings."""
    draws = np.random.default_rng(0).lognormal(size=(size, 7)).tolist()
    return [
        result(
            f"model-{index}",
            score,
            metrics={"test/tas/rmse": a, "test/tas/bias": b - 1, "test/tas/skill": c}
            | {"ood-hot/score": score * (1 + d)},
            noise=0.05,
            about={"parameters": int(1e5 * size**2), "size_bytes": 4096},
            timing=timing(1e4 * speed**2),
        )
        for index, (score, a, b, c, d, size, speed) in enumerate(draws)
    ]


def export(folder, results, details=None):
    """Write results, each with the same details, as an export folder."""
    for each in results:
        shutil.rmtree(folder / each.id, ignore_errors=True)
        write_bundle(folder / each.id, each, details)
    return folder


@contextmanager
def chromium():
    path = os.environ.get("EMUBENCH_CHROMIUM") or shutil.which("chromium")
    if not path:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("No Chromium: put `chromium` on PATH, or set EMUBENCH_CHROMIUM")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    quiet += ["--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=quiet)
        yield browser
        browser.close()


@contextmanager
def watched(browser, root, **options):
    """A page that fails the test on any console message or request outside the site."""
    faults = []
    with browser.new_context(**options) as context:
        page = context.new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda sent: sent.url.startswith(root) or faults.append(sent.url))
        yield page
    assert not faults
