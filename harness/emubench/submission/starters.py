"""Working submissions to edit, written from the files in templates/."""

import io
import math
import os
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import tomli_w

from emubench.core.variables import Variable
from emubench.errors import UsageError, unknown_choice
from emubench.submission.manifest import MANIFEST, MAX_NAME_LENGTH, framework_name
from emubench.tasks.task import Task, load_task

_TEMPLATES = Path(__file__).with_name("templates")
_FRAMEWORKS = ("torch", "keras", "sklearn", "python")
_MAP = ("lat", "lon")
_MOST_SAMPLES, _MOST_VALUES = 20_000, 40_000_000


def new_submission(
    directory: str | os.PathLike[str], *, task: str | os.PathLike[str] | Task, framework: str
) -> Path:
    """Write a starter for `torch`, `keras`, `sklearn` or `python`, and return its folder.

    It scores as written, untrained; its train.py fits it. No existing file is overwritten.
    """
    try:
        chosen = framework_name(framework)
    except ValueError:
        chosen = None
    if chosen not in _FRAMEWORKS:
        raise UsageError(unknown_choice("starter framework", framework, _FRAMEWORKS))
    folder = Path(directory).expanduser()
    files = _files(folder.resolve(), load_task(task), str(chosen))
    if taken := [name for name in files if os.path.lexists(folder / name)]:
        raise UsageError(f"{folder} already has {', '.join(taken)}. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            with (folder / name).open("xb") as file:
                file.write(content)
    except OSError as cause:
        raise UsageError(f"Cannot write in {folder}: {cause.strerror}.") from None
    return folder


def _files(folder: Path, task: Task, framework: str) -> dict[str, bytes]:
    # A map counts as one number, so the starter fits whichever grid the data turns out to have.
    grid = next((each.name for each in task.inputs if each.dims == _MAP), None)
    shapes = {each.name: () if grid and each.dims == _MAP else each.shape for each in task.targets}
    maps = [each.name for each in (*task.inputs, *task.targets) if grid and each.dims == _MAP]
    features = sum(1 if each.name in maps else math.prod(each.shape) for each in task.inputs)
    outputs = sum(map(math.prod, shapes.values()))
    per_sample = features + sum(math.prod(each.shape) for each in task.targets)
    card = task.card_path and Path(os.path.relpath(task.card_path, folder)).as_posix()
    name = " ".join(folder.name.split())[:MAX_NAME_LENGTH] or "my-model"
    values = {
        "heading": tomli_w.dumps({"name": name, "task": task.id}).strip(),
        "task_id": task.id,
        "task": f"HERE / {_literal(card)}" if card else _literal(task.id),
        "variables": "\n".join(
            ["Inputs:", *map(_line, task.inputs), "Targets:", *map(_line, task.targets)]
        ),
        "inputs": _literal([each.name for each in task.inputs]),
        "targets": _literal(shapes),
        "maps": _literal(maps),
        "features": features,
        "outputs": outputs,
        "samples": f"{min(_MOST_SAMPLES, _MOST_VALUES // per_sample):_}",
    }

    def render(template: str) -> str:
        return Template((_TEMPLATES / f"{template}.in").read_text("utf-8")).substitute(values)

    for part in ("model.toml", "imports.py", "fit.py"):
        values[part.partition(".")[0]] = render(f"{framework}/{part}").rstrip()
    files = {name: render(name).encode() for name in (MANIFEST, "features.py", "train.py")}
    files["model.py"] = render(f"{framework}/model.py").encode()

    scaling: dict[str, Any] = {"mean": 0.0, "std": 1.0}
    for target in shapes:
        scaling |= {f"{target}_intercept": 0.0, f"{target}_slope": 1.0}
    np.savez(buffer := io.BytesIO(), **scaling)
    files["scaling.npz"] = buffer.getvalue()
    if framework == "python":
        np.save(buffer := io.BytesIO(), np.zeros((features, outputs), np.float32))
        files["coefficients.npy"] = buffer.getvalue()
    return files


def _line(variable: Variable) -> str:
    axes = ", ".join(("batch", *variable.dims))
    unit = "" if variable.unit in ("", "1") else f", in {variable.unit}"
    text = f"    {variable.name} ({axes}){unit}: {variable.description}"
    return text.replace("\\", "/").replace('"', "'")


def _literal(value: object) -> str:
    """Python source for plain values, in the double quotes that the templates use."""
    source = repr(value)
    return source if '"' in source or "\\" in source else source.replace("'", '"')
