import numpy as np
import pytest
import xarray as xr

import emubench
from emubench_baselines import train_baseline
from synthetic_maps import write_monthly

pytest.importorskip("torch")


def scores(name, task, job, **settings):
    train_baseline(name, task=task, out=job.out, settings=settings, store=job.store)
    result = emubench.score(job.out, task=task, track=False)
    assert result.status == "scored", result.error
    return result.metrics


def test_untrained_it_is_pattern_scaling(tiny_task, new_job):
    untrained = scores("line-net", tiny_task, new_job(), epochs=1, learning_rate=1e-12)
    assert untrained == pytest.approx(scores("pattern-scaling", tiny_task, new_job()), rel=1e-3)


def test_it_learns_a_response_that_a_line_cannot_follow(new_job, tmp_path):
    card = write_monthly(tmp_path / "data")
    (store,) = card.parent.glob("*.zarr")
    data = xr.open_zarr(store, chunks=None).load()
    co2 = data.CO2.sel(ssp=["ssp126", "ssp585"])
    bend = 2 * ((data.CO2 - co2.mean()) / co2.std()) ** 2
    data["tas"] = (data.tas + bend * (data.tas > 0)).astype(np.float32)
    data.to_zarr(store, mode="w", zarr_format=2)
    task = emubench.load_task(card, data=card.parent)

    line = scores("pattern-scaling", task, new_job())["test/tas/rmse"]
    network = scores("line-net", task, new_job(), epochs=30, learning_rate=0.01)["test/tas/rmse"]
    assert network < 0.6 < line / 2  # The synthetic noise is 0.5 K.
