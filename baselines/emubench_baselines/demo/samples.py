"""What the demo's own two networks share: the paper's scaling, in training and in the package."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from emubench.arrays import Array
from emubench_baselines.aerosol_ann import scaling
from emubench_baselines.export import export
from emubench_baselines.job import Job


def read(job: Job, split: str, size: int) -> tuple[Array, Array]:
    """Scaled inputs and targets of a split's first samples, whose order is random."""
    batch = next(job.task.batches(split, batch_size=size))
    values = [batch.targets[t.name] / scaling.OUTPUT_SCALES[t.name] for t in job.task.targets]
    return scaling.encode(batch.inputs, "sw"), np.stack(values, axis=1).astype(np.float32)


@contextmanager
def package(job: Job, model: dict[str, str], *sources: Path) -> Iterator[Path]:
    """Export a package around a network, and yield the path for its weights."""
    hooks = {"preprocess": "scaling:preprocess", "postprocess": "scaling:postprocess"}
    with export(job, model | hooks, sources=[Path(scaling.__file__), *sources]) as folder:
        about = {"band": "sw", "targets": [target.name for target in job.task.targets]}
        (folder / "scaling.json").write_text(json.dumps(about))
        yield folder / model["weights"]
