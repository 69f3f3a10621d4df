"""`emubench server demo`: a competition that needs no data, in a home of its own."""

import os
import shlex
from pathlib import Path

import emubench

from . import hosting

_TASK = "aerosol-optics-lw"
_COMPETITION = f'''\
title = "Aerosol optics"
description = "A competition to try: emulate how much heat radiation aerosol absorbs."
rules = """
Anyone may sign up. A team has up to three members, and twenty submissions a day.

The targets come from Mie theory, so you can generate all the training data that you like.
"""
signup = "open"
daily_limit = 20

[[tasks]]
task = "{_TASK}"
'''
_MANIFEST = f"""\
name = "saturation-{{depth}}"
task = "{_TASK}"
description = "Absorption that saturates with a sphere's optical depth, times {{depth}}."

[model]
framework = "python"
entry = "model:load"
"""
_MODEL = """\
import numpy as np


class Saturation:
    parameters = 1

    def predict(self, inputs):
        size = 2 * np.pi * inputs["mode_radius"] / inputs["wavelength"]
        return {{"q_abs": -np.expm1(-{depth} * size * inputs["k"])}}


def load(package_dir):
    return Saturation()
"""
_EXAMPLES = {"Example A": 1, "Example B": 3}


def run_demo(bind: str) -> None:
    """Serve the demo. Its users and results never mix with those of a real competition."""
    folder = emubench.home() / "server-demo"
    os.environ["EMUBENCH_HOME"] = str(folder)
    for variable in ("EMUBENCH_DATABASE_URL", "MLFLOW_TRACKING_URI"):
        os.environ.pop(variable, None)
    folder.mkdir(parents=True, exist_ok=True)
    config = folder / "competition.toml"
    if not config.exists():
        config.write_text(_COMPETITION)
    hosting.run(config, bind, on_start=lambda address: _welcome(folder, address))


def _welcome(folder: Path, address: str) -> None:
    from django.utils import timezone

    from . import accounts, admission
    from .db.models import Submission

    for team, depth in _EXAMPLES.items():
        package = folder / f"saturation-{depth}"
        package.mkdir(exist_ok=True)
        (package / "submission.toml").write_text(_MANIFEST.format(depth=depth))
        (package / "model.py").write_text(_MODEL.format(depth=depth))
        user = accounts.find_user(team) or accounts.add_user(team, None, organiser=False)
        if not Submission.objects.filter(user=user).exists():
            file, now = emubench.pack(package), timezone.now()
            admission.accept(user, file, file.name, task=_TASK, environment="", received=now)
    organiser = accounts.find_user("organiser") or accounts.add_user(
        "organiser", None, organiser=True
    )
    token = accounts.issue_token(organiser, "Demo")
    print(
        f"\nOpen {address}, where two example entries are being scored. Sign up as a participant,\n"
        f"or sign in as 'organiser' with the password {token}\n\n"
        f"To submit from another terminal, edit the example's model.py and run:\n\n"
        f"  EMUBENCH_TOKEN={token} \\\n"
        f"    emubench submit {shlex.quote(str(package))} --to {address}\n\nCtrl-C ends the demo.",
        flush=True,
    )
