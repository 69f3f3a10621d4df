import dataclasses

import emubench
from emubench_baselines.baseline import Baseline
from emubench_baselines.demo import sklearn_model, torch_model, tour


def test_the_tour_trains_scores_and_ranks_with_the_frameworks_present(tmp_path, monkeypatch):
    monkeypatch.setattr(sklearn_model, "_EPOCHS", 2)
    short = dataclasses.replace(torch_model._SETTINGS, epochs=1)
    monkeypatch.setattr(torch_model, "_SETTINGS", short)
    absent = property(lambda self: "keras" if self.framework == "keras" else None)
    monkeypatch.setattr(Baseline, "missing_extra", absent)

    index, results = tour.run_demo(tmp_path)
    scores = {result.submission.name: result.score for result in results}
    assert list(scores) == ["chebyshev", "demo-sklearn", "demo-torch"]
    # The paper's Chebyshev scheme has a mean error of 0.081, and any trained network beats it.
    assert max(scores["demo-sklearn"], scores["demo-torch"]) < 0.081
    assert all(result in emubench.ResultStore().results(tour.TASK) for result in results)
    assert index == tmp_path / "site" / "index.html"
    assert any("demo-torch" in page.read_text() for page in index.parent.rglob("*.html"))
