import pickle
from pathlib import Path
from typing import get_args

import pytest

from emubench import errors


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (errors.UsageError("why"), "usage"),
        (errors.MissingDataError("why"), "data"),
        (errors.SubmissionError("why"), "package"),
        (errors.SubmissionError("why", code="killed"), "killed"),
    ],
)
def test_a_code_survives_pickling(error, code):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.code) == (type(error), "why", code)


def test_the_manual_explains_every_code():
    page = (Path(__file__).parents[1] / "docs" / "formats.md").read_text()
    table = page.partition("### Failure codes")[2].partition("\n#")[0]
    listed = [row.split("`")[1] for row in table.splitlines() if row.startswith("| `")]
    assert sorted(listed) == sorted(get_args(errors.Code))
