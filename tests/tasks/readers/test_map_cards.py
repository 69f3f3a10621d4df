import pytest

import emubench
from emubench.errors import UsageError

ANNUAL, MONTHLY = 'extends = "climatebench"\n', 'extends = "climate-monthly-open"\n'
TEST = '[splits.test]\nexperiments = ["ssp126"]\n'


def load(folder, text):
    (folder / "task.toml").write_text(f'id = "mine"\n{text}')
    return emubench.load_task(folder / "task.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ANNUAL + TEST + "years = [2082, 2089]", "'train' and 'test' overlap in ssp126, 2082 to"),
        (ANNUAL + TEST + "years = [2080, 2081]", "'validation' and 'test' overlap"),
        (ANNUAL + TEST, "'train' and 'test' overlap in ssp126. "),
        (ANNUAL + '[splits.ood-x]\nexperiments = ["hist-aer"]', "'train' and 'ood-x' overlap"),
        (MONTHLY + '[splits.validation]\nexperiments = ["ssp126"]', "'validation' overlap"),
        (MONTHLY + TEST + 'months = ["2099-12", "2099-12"]', "overlap in ssp126, 2099-12\\."),
        (MONTHLY + '[splits.train]\nexperiments = ["ssp126"]', "takes ssp585 from the training"),
        (MONTHLY + 'drop_splits = ["train"]', "needs a separate"),
        (ANNUAL + TEST + "year = [2080, 2090]", "Did you mean 'years'"),
        (ANNUAL + TEST + "years = [2090, 2080]", "runs backwards"),
        (ANNUAL + TEST + "years = [2080, 2081, 2082]", "first and the last"),
        (ANNUAL + TEST + 'months = ["2080-01", "2080-12"]', "annual"),
        (ANNUAL + "[splits.test]\nyears = [2080, 2090]", "at least one experiment"),
        (ANNUAL + 'targets = ["tos"]', "Did you mean 'tas'"),
        (ANNUAL + 'targets = ["dtr", "diurnal_temperature_range"]', "twice"),
        (ANNUAL + 'targets = ["tas"]\n[weights]\npr = 2', "from: tas, tas/nrmse_global, tas/nrm"),
        (MONTHLY + '[weights]\n"tas/rsme" = 2', "Did you mean 'tas/rmse'"),
        (MONTHLY + "[weights]\ntas = -1", "negative"),
        (MONTHLY + "[weights]\ntas = 0\npr = 0", "every term"),
        (MONTHLY + "[options]\nmembers = 1", "Did you mean 'member'"),
    ],
)
def test_a_wrong_card_is_refused_without_data(tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        load(tmp_path, text)


def test_one_experiment_may_be_divided_in_time(tmp_path):
    train = '[splits.train]\nexperiments = ["ssp126"]\nyears = [2015, 2079]\n'
    rules = load(tmp_path, ANNUAL + train + TEST + "years = [2080, 2100]").reader.rules
    assert rules.period("validation") == (2015, 2079)


@pytest.mark.parametrize("name", ["climate-monthly", "climate-monthly-open", "climatebench"])
def test_published_figures_use_the_tasks_own_keys(name):
    info = emubench.load_task(name).info
    keys = {f"{split}/{spec.key}" for split in info.splits for spec in info.metrics}
    assert {key for row in info.published for key in row.metrics} <= keys
    assert bool(info.published) == (name != "climate-monthly-open")
