"""A shuffled prediction CSV of 1.9 million rows against a pandas merge, as whole processes."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from own_data import write_card

STATIONS, DAYS, ROUNDS = 500, 3800, 5
MERGE = """
import sys, pandas as pd
both = pd.read_csv(sys.argv[1]).merge(pd.read_csv(sys.argv[2]), on=["station", "date"])
print(((both.flow_x - both.flow_y) ** 2).mean() ** 0.5)
"""


def timed(*words):
    """What a process prints, its seconds, and its peak memory in MiB."""
    start = time.perf_counter()
    child = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    printed = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, printed
    return printed, time.perf_counter() - start, usage.ru_maxrss / 1024


def test_a_shuffled_csv_against_a_pandas_merge(tmp_path, fresh_home, capsys):
    random, days = np.random.default_rng(0), pd.date_range("2000", periods=DAYS)
    keys = [[f"S{number}" for number in range(STATIONS)], days.strftime("%Y-%m-%d")]
    table = pd.MultiIndex.from_product(keys, names=["station", "date"]).to_frame(index=False)
    table["rain"], table["flow"] = random.gamma(1, 6, (2, len(table))).round(3)
    table.to_csv(data := tmp_path / "data.csv", index=False)
    rows = table[["station", "date"]].assign(flow=table.flow + random.normal(size=len(table)))
    rows.sample(frac=1, random_state=0).to_csv(mine := tmp_path / "mine.csv", index=False)
    options = {"inputs": ["rain"], "samples": ["station", "date"]}
    card = write_card(tmp_path, ["flow"], splits={"test": {}}, **options)

    program = Path(sys.executable).with_name("emubench")
    ours = program, "score", mine, "--task", card, "--data", data, "--json"
    theirs = sys.executable, "-c", MERGE, data, mine
    first = timed(*ours)
    rounds = [(timed(*ours), timed(*theirs)) for _ in range(ROUNDS)]
    seconds, peak = (np.median([[a[i], b[i]] for a, b in rounds], axis=0) for i in (1, 2))
    ratios = [a[1] / b[1] for a, b in rounds]
    with capsys.disabled():
        print(f"\nemubench score {seconds[0]:.2f} s, {peak[0]:.0f} MiB ({first[1]:.1f} s at first)")
        print(f"pandas merge   {seconds[1]:.2f} s, {peak[1]:.0f} MiB")
        print(f"ratio          {np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
    rmse = json.loads(first[0])["metrics"]["test/flow/rmse"]
    assert rmse == pytest.approx(float(rounds[0][1][0]), rel=1e-6)
    assert np.median(ratios) < 5
