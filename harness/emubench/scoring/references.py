"""The data scored against itself. That depends on no submission, so it is computed once."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress

from pydantic import TypeAdapter

from emubench import __version__
from emubench.core.storage import atomic_path, file_stamps, home
from emubench.result import Reference
from emubench.tasks.reader import Split
from emubench.tasks.task import Task

_LIST = TypeAdapter(list[Reference])


def references(task: Task, splits: Sequence[Split]) -> list[Reference]:
    """Each reference with its scores on all of `splits`, keyed with the split."""
    joined: dict[str, Reference] = {}
    for split in splits:
        for reference in _of_split(task, split):
            metrics = {f"{split.name}/{key}": value for key, value in reference.metrics.items()}
            first = joined.setdefault(reference.name, reference.model_copy(update={"metrics": {}}))
            first.metrics.update(metrics)
    return list(joined.values())


def _of_split(task: Task, split: Split) -> list[Reference]:
    if not split.files:
        return split.references()
    # The files, not the fingerprint, which leaves out the members that are not scored.
    inputs = [__version__, task.card.model_dump(mode="json"), split.name, file_stamps(split.files)]
    key = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()
    cached = home() / "cache" / "references" / key
    with suppress(OSError, ValueError):
        return _LIST.validate_json(cached.read_bytes())
    found = split.references()
    with suppress(OSError), atomic_path(cached) as unfinished:
        unfinished.write_bytes(_LIST.dump_json(found))
    return found
