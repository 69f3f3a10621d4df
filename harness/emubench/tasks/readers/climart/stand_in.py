"""The stand-in: invented columns in ClimART's layout, with fluxes from RRTMG."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import h5py
import joblib
import numpy as np
from filelock import FileLock

from emubench.arrays import Array
from emubench.core.progress import progress
from emubench.core.storage import atomic_path
from emubench.errors import DataError, UsageError
from emubench.metrics.columns import heating_rate
from emubench.physics import rrtmg, rrtmg_climart
from emubench.physics.rrtmg_features import BANDS, LEVELS
from emubench.tasks.readers.climart import layout, metadata, weather
from emubench.tasks.readers.climart.layout import SNAPSHOT

DEFAULT_COLUMNS = SNAPSHOT
_TRAINING_YEARS = (1979, 1982, 1985, 1988, 1990, 1994, 1997, 1999, 2001, 2003)
DEFAULT_YEARS = tuple(
    year for year in layout.YEARS if year in _TRAINING_YEARS or year not in layout.TRAINING_YEARS
)
"""Every scored year, and ten of the training years with the paper's three among them."""
FILL_VALUE = 9.96921e36

# A piece has a seed of its own, so that the values do not depend on the number of cores.
_PIECE = 1024
_PIECES_PER_CORE = 8  # computed ahead of the writer, at 11 MB each
_COLUMNS_WORTH_A_POOL = 16 * _PIECE

Piece = dict[str, dict[str, Array]]
"""Consecutive columns of a year: arrays by name, by folder."""


def write(root: Path, years: Sequence[int] | None = None, columns: int | None = None) -> None:
    """Generate the years that are missing under `root`, with `columns` columns in each.

    By default a year has the size of those already there, or `DEFAULT_COLUMNS`.
    """
    if columns is not None and columns < 1:
        raise UsageError(f"--size is the number of columns in a year: at least 1, not {columns}.")
    try:
        _plan(root, years, columns)  # A refusal should not even leave a lock file behind.
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / ".stand-in.lock"):
            for folder in (root, *(root / name for name in layout.FOLDERS)):
                for name in ("*.h5", *metadata.FILES):
                    for abandoned in folder.glob(f".{name}.*.partial"):
                        abandoned.unlink()
            if sizes := _plan(root, years, columns):
                metadata.remove(root)
                _generate(root, sizes)
            metadata.write_missing(root)
    except OSError as error:
        raise DataError(
            f"Cannot write the stand-in to {root}: {error.strerror or error}. Make room, or choose "
            "another folder with --data. Finished years are kept."
        ) from None


def _plan(root: Path, years: Sequence[int] | None, columns: int | None) -> dict[int, int]:
    """The size of each year to generate. Refuses whatever would overwrite or mix data."""
    found = layout.headers(root)
    foreign = [path for path, header in found.items() if not header or header.stand_in is None]
    if foreign := foreign or metadata.foreign_files(root):
        raise DataError(
            f"{foreign[0]} is not a whole stand-in file, and the stand-in never overwrites or "
            "joins other data. Choose an empty folder with --data, or delete a damaged file."
        )
    existing = {}
    for path, header in found.items():
        if not header or header.stand_in != layout.STAND_IN_VERSION or not header.columns:
            raise DataError(
                f"{path} was changed, or comes from another version of the stand-in. Delete it, "
                "or choose an empty folder with --data."
            )
        existing[int(path.stem)] = header.columns

    usual = columns or max(existing.values(), default=DEFAULT_COLUMNS)
    sizes = {}
    for year in years or DEFAULT_YEARS:
        if columns and existing.get(year, columns) != columns:
            raise UsageError(
                f"{root} already has {year} with {existing[year]} columns, not {columns}. Leave "
                "out --size to keep it, or choose an empty folder with --data."
            )
        if not all(layout.year_file(root, folder, year) in found for folder in layout.FOLDERS):
            sizes[year] = existing.get(year, usual)
    if sizes:
        try:
            rrtmg.require()
        except rrtmg.UnavailableError as error:
            raise UsageError(f"The ClimART stand-in cannot be computed here. {error}") from None
    return sizes


def _generate(root: Path, sizes: dict[int, int]) -> None:
    total = sum(sizes.values())
    jobs = [(year, size, start) for year, size in sizes.items() for start in range(0, size, _PIECE)]
    cores = joblib.cpu_count() if total >= _COLUMNS_WORTH_A_POOL else 1
    title = f"Running RRTMG on {total:,} stand-in columns"
    # Processes, because the Fortran code is not thread-safe.
    with joblib.Parallel(cores, batch_size=1) as pool, progress(title, total) as advance:
        ahead = cores * _PIECES_PER_CORE if cores > 1 else 1
        pieces = itertools.chain.from_iterable(
            pool(joblib.delayed(piece)(*job) for job in jobs[first : first + ahead])
            for first in range(0, len(jobs), ahead)
        )
        for year, size in sizes.items():
            _write_year(root, year, size, pieces, advance)


def _write_year(
    root: Path, year: int, size: int, pieces: Iterator[Piece], advance: Callable[[float], None]
) -> None:
    with ExitStack() as renames, ExitStack() as handles:
        files = {}
        for folder, shapes in layout.FOLDERS.items():
            partial = renames.enter_context(atomic_path(layout.year_file(root, folder, year)))
            files[folder] = handles.enter_context(h5py.File(partial, "w", locking=False))
            layout.create_arrays(files[folder], shapes, size)
        for start in range(0, size, _PIECE):
            for folder, arrays in next(pieces).items():
                for name, values in arrays.items():
                    files[folder][name][start : start + _PIECE] = values
            advance(min(_PIECE, size - start))


def piece(year: int, size: int, start: int) -> Piece:
    """The columns from `start` on, of a year that has `size` of them."""
    snapshot, cells = np.divmod(np.arange(start, min(start + _PIECE, size)), SNAPSHOT)
    # An incomplete last snapshot is spread over the whole globe.
    cells = np.where(
        snapshot == size // SNAPSHOT, cells * SNAPSHOT // (size % SNAPSHOT or 1), cells
    )
    rng = np.random.default_rng([layout.STAND_IN_VERSION, year, start])
    inputs = weather.columns(year, cells, rng)
    pressure = inputs["levels"][..., LEVELS["level_pressure"]]

    arrays = {"inputs": inputs}
    for sky, features in layout.LAYER_FEATURES.items():
        # RRTMG sees the very float32 values that a model gets, and no others.
        seen = inputs | {"layers": inputs["layers"][..., :features]}
        outputs = arrays[f"outputs_{sky}"] = {}
        for band, (down, up) in BANDS.items():
            outputs |= rrtmg_climart.fluxes(seen, band)
            rate = heating_rate(outputs[down], outputs[up], pressure).astype(np.float32)
            if sky == "pristine":  # The published fault, in one snapshot of 16.
                rate[(year + snapshot) % 16 == 7] = FILL_VALUE
            outputs[layout.HEATING_RATES[band]] = rate
    return arrays
