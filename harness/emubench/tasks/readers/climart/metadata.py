"""The stand-in's META_INFO.json and statistics.npz, for models that were written to read them."""

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from emubench.arrays import Array
from emubench.core.storage import atomic_path
from emubench.physics.rrtmg_features import LAYER_COUNT, PRISTINE_FEATURES
from emubench.tasks.readers.climart import layout

FILES = META_INFO, STATISTICS = "META_INFO.json", "statistics.npz"
_LABEL = {layout.STAND_IN_ATTRIBUTE: layout.STAND_IN_VERSION}
_COLUMNS_AT_ONCE = 256


def foreign_files(root: Path) -> list[Path]:
    """Those of the two files that are there, and were not written by the stand-in."""
    return [root / name for name in FILES if (root / name).exists() and not _ours(root / name)]


def _ours(path: Path) -> bool:
    try:
        if path.name == META_INFO:
            return layout.STAND_IN_ATTRIBUTE.encode() in path.read_bytes()
        with zipfile.ZipFile(path) as archive:
            return f"{layout.STAND_IN_ATTRIBUTE}.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def remove(root: Path) -> None:
    """Drop the statistics, which new years would make stale."""
    (root / STATISTICS).unlink(missing_ok=True)


def write_missing(root: Path) -> None:
    """Write both files. The statistics cover the training years, so they need one of those."""
    if not (root / META_INFO).exists():
        with atomic_path(root / META_INFO) as partial:
            partial.write_text(json.dumps(_meta_info() | _LABEL))
    years = [
        year
        for year in layout.TRAINING_YEARS
        if all(layout.year_file(root, folder, year).exists() for folder in layout.FOLDERS)
    ]
    if years and not (root / STATISTICS).exists():
        arrays: dict[str, Any] = dict(_statistics(root, years)) | _LABEL
        with atomic_path(root / STATISTICS) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)


def _meta_info() -> dict[str, Any]:
    offsets: dict[str, dict[str, Any]] = {}
    variables = {}
    for array, places in layout.FEATURES.items():
        for name, place in places.items():
            start, end = (place, place + 1) if isinstance(place, int) else (place.start, place.stop)
            offsets.setdefault(array, {})[name] = {"start": start, "end": end}
            variables[name] = (array, end - start, array == "layers" and end > PRISTINE_FEATURES)
    for name, (width,) in layout.OUTPUT_SHAPES.items():
        variables[name] = ("outputs", width, True)
        for sky in layout.LAYER_FEATURES:
            offsets.setdefault(f"outputs_{sky}", {})[name] = {"start": 0, "end": width}
    widths = {array: shape[-1] for array, shape in layout.INPUT_SHAPES.items()}
    keys = ("data_type", "num_features", "only_clear_sky")
    return {
        "feature_by_var": offsets,
        "input_dims": {sky: widths | {"layers": n} for sky, n in layout.LAYER_FEATURES.items()},
        "variables": {name: dict(zip(keys, row, strict=True)) for name, row in variables.items()},
    }


def _statistics(root: Path, years: list[int]) -> Iterator[tuple[str, Array]]:
    for folder, shapes in layout.FOLDERS.items():
        for name in shapes:
            local = _moments([layout.year_file(root, folder, year) for year in years], name)
            if folder == "inputs":
                pooled = local.copy() if name == "globals" else _pool(local)
                # The bands or tiles of one variable share their statistics.
                for place in layout.FEATURES[name].values():
                    if isinstance(place, slice):
                        pooled[:, place] = _pool(pooled[:, place])[:, None]
                yield from _named(name, pooled)
                if name != "globals":
                    yield from _named(f"{name}_spatial", local)
            else:
                yield from _named(f"{folder}_{name}", _pool(local))
                # As published: the fluxes' profiles lack the surface.
                yield from _named(f"{folder}_{name}_spatial", local[:, :LAYER_COUNT])


def _moments(paths: list[Path], name: str) -> Array:
    """The minimum, maximum, mean and mean square over all columns, stacked."""
    count, low, high, total, squares = 0, np.inf, -np.inf, 0.0, 0.0
    for path in paths:
        with layout.open_file(path) as file:
            array = file[name]
            count += len(array)
            for start in range(0, len(array), _COLUMNS_AT_ONCE):
                values = array[start : start + _COLUMNS_AT_ONCE]
                low, high = np.minimum(low, values.min(0)), np.maximum(high, values.max(0))
                values = values.astype(float)
                total += values.sum(0)
                squares += np.einsum("i...,i...->...", values, values)
    return np.array([low, high, total / count, squares / count])


def _pool(moments: Array) -> Array:
    """Stacked moments, merged along the first axis of each."""
    return np.array([moments[0].min(0), moments[1].max(0), *moments[2:].mean(1)])


def _named(prefix: str, moments: Array) -> Iterator[tuple[str, Array]]:
    low, high, mean, square = moments
    std = np.sqrt(np.maximum(square - mean**2, 0))
    for key, values in {"min": low, "max": high, "mean": mean, "std": std}.items():
        yield f"{prefix}_{key}", values
