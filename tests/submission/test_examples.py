import re
from pathlib import Path

import pytest

import emubench

FOLDER = Path(__file__).parents[2] / "submissions"


@pytest.mark.parametrize("framework", ["python", "torch", "keras", "sklearn", "onnx", "mlflow"])
def test_an_example_scores_what_its_readme_says(framework):
    row = re.search(rf"^\| `example-{framework}` .*", (FOLDER / "README.md").read_text(), re.M)
    *_, parameters, score, _ = row[0].split("|")
    result = emubench.score(FOLDER / f"example-{framework}", options=emubench.RunOptions(threads=1))
    assert (result.status, result.error, result.submission.framework) == ("scored", None, framework)
    assert result.submission.parameters == int(parameters)
    assert result.score == pytest.approx(float(score), rel=0.005)
