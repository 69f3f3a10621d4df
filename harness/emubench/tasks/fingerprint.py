"""One cached pass over a split, which checks its values and fingerprints them."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from emubench.arrays import Arrays
from emubench.core.bad_values import bad_values
from emubench.core.progress import progress
from emubench.core.storage import atomic_path, home
from emubench.core.variables import Variable
from emubench.errors import DataError, WithheldTargetsError
from emubench.tasks.reader import Split
from emubench.tasks.task import Task

# Boards are keyed by fingerprint. Changing what is hashed would split every existing board.
_SCHEME = "emubench-fingerprint-1"


def fingerprint(task: Task, splits: Sequence[Split]) -> str:
    """A hash of the decoded values of `splits`. Raises `DataError` if they cannot be scored."""
    parts = {split.name: _split_fingerprint(task, split) for split in splits}
    return _hash(parts)


def require_usable(
    task: Task, split: Split, variables: Sequence[Variable], arrays: Arrays, first: int
) -> None:
    """Refuse NaN, infinity and fill values in data read from `split`."""
    for variable in variables:
        values = arrays[variable.name]
        if variable.gaps or variable.name in split.gaps:
            values = np.where(np.isnan(values), 0, values)
        if fault := bad_values(values, variable.dims, first):
            raise DataError(
                f"{task.data}: '{variable.name}' in the split '{split.name}' has {fault}. "
                "Repair the data or fetch it again."
            )


def _split_fingerprint(task: Task, split: Split) -> str:
    if split.recipe is not None:
        return _hash([_SCHEME, split.recipe])
    if not split.files:
        return _hash_values(task, split)
    key = _hash([_SCHEME, task.card.digest(), split.name, sorted(_stamps(split.files))])
    cached = home() / "cache" / "fingerprints" / key
    with suppress(OSError):
        if len(known := cached.read_text()) == len(key):
            return known
    digest = _hash_values(task, split)
    with suppress(OSError), atomic_path(cached) as partial:
        partial.write_text(digest)
    return digest


def _stamps(paths: Sequence[Path]) -> Iterator[tuple[str, int, int, int]]:
    for path in paths:
        for file in path.rglob("*") if path.is_dir() else [path]:
            if file.is_file():
                status = file.stat()
                yield str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _hash_values(task: Task, split: Split) -> str:
    """Each variable has its own stream, so the batch size does not enter the hash."""
    streams = {variable.name: hashlib.sha256() for variable in (*task.inputs, *task.targets)}
    blank = {target.name for target in task.targets}

    def absorb(variables: Sequence[Variable], arrays: Arrays, first: int) -> None:
        require_usable(task, split, variables, arrays, first)
        for variable in variables:
            streams[variable.name].update(np.ascontiguousarray(arrays[variable.name], "<f4").data)

    with progress(f"Verifying {task.id}: {split.name}", split.size) as advance:
        for start, stop in split.spans(task.card.batch_size):
            targets = split.targets(start, stop)
            absorb(task.targets, targets, start)
            absorb(task.inputs, split.inputs(start, stop), start)
            blank = {name for name in blank if not targets[name].any()}
            advance(stop - start)
    if blank:
        raise WithheldTargetsError(
            f"{task.data}: {', '.join(sorted(blank))} in the split '{split.name}' is zero "
            "everywhere, so the targets look withheld. Write your predictions with "
            "`emubench predict`, and hand them to whoever holds the targets."
        )
    if task.reader.time_series and task.card.role(split.name) not in ("train", "validation"):
        # Earlier steps reach any model that asks for history, so they decide scores too.
        for start, _ in split.spans(split.size):
            lead_in = split.inputs(start, start + 1, "all")
            absorb(task.inputs, lead_in, start + 1 - len(lead_in[task.inputs[0].name]))

    layout: dict[str, object] = {"segments": [int(length) for length in split.segments]}
    layout["shapes"] = {name: [int(n) for n in split.shapes[name]] for name in streams}
    if split.coordinates is not None:
        # Whole degrees: coordinates stored in float32 or to two decimals must hash alike.
        layout["lat"] = np.rint(split.coordinates.lat).astype(int).tolist()
    return _hash([_SCHEME, layout, {name: stream.hexdigest() for name, stream in streams.items()}])


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
