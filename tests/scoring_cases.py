"""Small submissions and results for the tests of the pipeline, the store and the commands."""

import subprocess
import sys
import textwrap
import uuid
from datetime import UTC, datetime

import emubench
from emubench.result import DataInfo, Replicates, Result, SubmissionInfo

# Depends on CO2, the month and the place, so that any mix-up of steps or cells changes its score.
WARMING = """
    season = np.cos(inputs["month"] * np.pi / 6)[:, None, None]
    cells = np.arange(inputs["rsdt"][0].size).reshape(inputs["rsdt"].shape[1:]) / 40
    tas = 255 + inputs["rsdt"] / 10 + inputs["CO2"][:, None, None] / 1000 + cells + season
    return {"tas": tas, "pr": (tas - 250) / 10}
"""


def write_model(folder, body=WARMING, task="tiny-monthly", history=0, name="small"):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "submission.toml").write_text(
        f'name = "{name}"\ntask = "{task}"\n'
        f'[model]\nframework = "python"\nentry = "model:load"\nhistory = {history!r}\n'
    )
    (folder / "model.py").write_text(
        "import numpy as np\n\nclass Model:\n    seen = []\n    def predict(self, inputs):\n"
        + textwrap.indent(textwrap.dedent(body), " " * 8)
        + "\n\ndef load(package):\n    print('loading the small model')\n    return Model()\n"
    )
    return folder


def made_up(score=0.5, replicates=None, method="jackknife", name="entry", **changes):
    fields = {
        "id": uuid.uuid4().hex,
        "created": datetime.now(UTC),
        "status": "scored",
        "official": True,
        "task": emubench.load_task("climate-monthly-open").info,
        "data": DataInfo(kind="custom", fingerprint="f" * 64),
        "submission": SubmissionInfo(name=name, sha256="0" * 64, framework="python"),
        "splits": ["test"],
        "metrics": {"test/score": score},
        "isolation": "none",
        "command": "emubench score entry",
    }
    if replicates is not None:
        fields["replicates"] = Replicates(method=method, blocks=len(replicates), values=replicates)
    return Result(**(fields | changes))


def command(*words):
    return [sys.executable, "-m", "emubench", *map(str, words)]


def run(*words, **options):
    return subprocess.run(command(*words), capture_output=True, text=True, **options)
