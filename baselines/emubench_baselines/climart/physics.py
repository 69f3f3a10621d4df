"""Exporting RRTMG as a package that needs only NumPy and climt."""

import json
from pathlib import Path

from emubench.errors import UsageError
from emubench.physics import rrtmg, rrtmg_features, solver_sources
from emubench_baselines.climart import rrtmg_model
from emubench_baselines.export import export
from emubench_baselines.job import Job


def export_rrtmg(job: Job) -> None:
    """There is nothing to train, so this needs no data."""
    try:
        rrtmg.require()
    except rrtmg.UnavailableError as error:
        raise UsageError(str(error)) from None
    sources = {f"radiation/{path.name}": path for path in solver_sources("rrtmg")}
    sources["model.py"] = Path(rrtmg_model.__file__)
    targets = [target.name for target in job.task.targets]
    band = next(band for band, names in rrtmg_features.BANDS.items() if targets[0] in names)
    with export(
        job, {"entry": "model:load"}, sources=sources, requirements=["climt"], marks=["reference"]
    ) as folder:
        (folder / "radiation" / "__init__.py").touch()
        (folder / rrtmg_model.FILE).write_text(json.dumps({"band": band, "targets": targets}))
