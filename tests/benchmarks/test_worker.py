"""The seconds that the evaluator reports, beside the same call made in this process."""

import statistics

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from worker_models import running

ROUNDS = 100
ELEMENTWISE = 'return {"y": np.tanh(np.sin(inputs["x"]) * np.exp(-inputs["x"])).sum(1)}'
DENSE = 'return {"y": np.tanh(inputs["x"] @ inputs["x"][:512].T / 1000).sum(1)}'


@pytest.mark.parametrize(
    ("kind", "megabytes"), [("dense", 4), ("dense", 32), ("elementwise", 20), ("elementwise", 75)]
)
def test_reported_seconds(benchmark, tmp_path, kind, megabytes):
    predict = DENSE if kind == "dense" else ELEMENTWISE
    # Freeing a large block puts glibc's allocator into the state in which a model's starts.
    np.empty(32 * 2**20 - 2**16, np.uint8)
    rows = megabytes * 10**6 // 4000
    batch = {"x": np.random.default_rng(0).random((rows, 1000), np.float32)}
    with running(tmp_path, predict) as model, threadpool_limits(1):
        module = {}
        exec((tmp_path / "package" / "model.py").read_text(), module)
        here = module["load"](None)
        np.testing.assert_array_equal(model.predict(batch).arrays["y"], here.predict(batch)["y"])

        # The two take turns, so that a drift in the machine's speed falls on both.
        reported = []
        benchmark.group = f"seconds per {kind} batch of {megabytes} MB"
        benchmark.pedantic(
            here.predict,
            setup=lambda: reported.append(model.predict(batch).seconds) or ((batch,), {}),
            rounds=ROUNDS,
            warmup_rounds=2,
        )
    if benchmark.stats:
        median = statistics.median(reported[-ROUNDS:])
        ratio = statistics.median(np.divide(reported[-ROUNDS:], benchmark.stats.stats.data))
        benchmark.extra_info |= {"reported_median": median, "reported_over_in_process": ratio}
        print(f"\n{benchmark.group}: reported {median * 1e3:.2f} ms, {ratio:.3f} of in-process")
