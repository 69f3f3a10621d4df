"""A card's timing sweep, taken on the batches of the scoring itself."""

import pytest

import emubench
from emubench.results.bundle import LOG
from emubench.scoring.timing import scoring_spans
from scoring_cases import write_model
from synthetic_maps import write_monthly

NOISY = """
print("batch", len(inputs["CO2"]))
noise = np.random.default_rng().normal(size=inputs["SO2"].shape)
return {"tas": 288 + noise, "pr": 3 + noise**2}
"""


def swept_task(folder, batch_size, sweep):
    """A task whose test split has 72 months, and its training split runs of 120, 36 and 60."""
    card = write_monthly(folder)
    card.write_text(f"batch_size = {batch_size}\ntiming_sweep = {sweep}\n{card.read_text()}")
    return emubench.load_task(card, data=folder)


@pytest.mark.parametrize(
    ("batch_size", "sweep", "sizes"),
    [
        (50, [], [50, 50, 20, 36, 50, 10]),
        (50, [2], [50, 50, 20, 36, 50, 10]),
        (9, [2, 5], [9] * 12 + [5, 5, 2] + [5] * 7 + [1] + [5] * 3 + [2] * 12 + [9, 9, 3]),
    ],
)
def test_batches_cover_the_split_and_count_only_when_full(tmp_path, batch_size, sweep, sizes):
    task = swept_task(tmp_path, batch_size, sweep)
    starts, stops = zip(*scoring_spans(task, task.split("train")), strict=True)
    assert starts == (0, *stops[:-1])
    assert [stop - start for start, stop in zip(starts, stops, strict=True)] == sizes


def test_a_long_split_is_predicted_once_and_predict_agrees(tmp_path):
    task = swept_task(tmp_path / "data", batch_size=3, sweep=[1])
    model, store = write_model(tmp_path / "model", NOISY), emubench.ResultStore()
    result = emubench.score(model, task=task, store=store)
    assert [(each.batch_size, each.passes) for each in result.timing.sweep] == [(1, 10), (3, 10)]

    (log,) = store.export([result], tmp_path / "out", packages=True).rglob(LOG)
    calls = [int(line[6:]) for line in log.read_text().splitlines() if line.startswith("batch ")]
    examined = [3, 3, 1, 1]  # the first batch twice, and its first and last sample alone
    assert calls == [3] * 12 + [1] * 12 + [3] * 8 + examined

    file = emubench.predict(model, task=task, out=tmp_path / "p.nc")
    assert emubench.score(file, task=task, track=False).metrics == result.metrics


def test_explain_starts_from_the_score_of_a_seeded_random_model(tmp_path):
    task = swept_task(tmp_path / "data", batch_size=1, sweep=[2])
    model = write_model(tmp_path / "model", NOISY)
    scored = emubench.score(model, task=task, split="validation", track=False)
    assert emubench.explain(model, task=task, repeats=1).baseline == scored.primary_score
