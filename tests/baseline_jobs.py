"""Jobs on a small synthetic task, for the tests of the frame that baselines train in."""

import pytest

import emubench
from emubench_baselines import Baseline
from emubench_baselines.job import Job
from synthetic_maps import write_monthly

TOY = Baseline("toy", "climate-monthly", "python", "A toy.", "nowhere:train")


def monthly_task(folder):
    card = write_monthly(folder)
    return emubench.load_task(card, data=card.parent)


def curve(job, key):
    history = job.store.client.get_metric_history(job.run_id, key)
    return {point.step: point.value for point in history}


@pytest.fixture(scope="session")
def tiny_task(tmp_path_factory):
    return monthly_task(tmp_path_factory.mktemp("monthly"))


@pytest.fixture
def new_job(tiny_task, tmp_path, session_home, fresh_home):
    """Checkpoints go to a home of the test's own. The store is shared, as making one is slow."""
    store = emubench.ResultStore(f"sqlite:///{session_home / 'curves.db'}")

    def new_job(baseline=TOY, task=tiny_task, out=tmp_path / "out", **options):
        return Job(baseline, task, out, **{"store": store} | options)

    return new_job
