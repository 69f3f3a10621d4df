"""Putting ClimateBench's files in a folder: the published ones, or a stand-in."""

from collections.abc import Callable, Iterable
from pathlib import Path

from emubench.core.progress import notice, progress
from emubench.core.storage import atomic_path
from emubench.data.opening import open_container
from emubench.errors import DataError, UsageError
from emubench.tasks.readers.climatebench import checksums, stand_in
from emubench.tasks.readers.maps.reader import STAND_IN_ATTRIBUTE

_RECORD = "https://zenodo.org/records/7064308/files"
_ROWS = range(4, 97)


def data_files(folder: Path) -> list[Path]:
    """The inputs and outputs that a folder holds."""
    return sorted([*folder.glob("inputs_*"), *folder.glob("outputs_*")])


def fetch_published(folder: Path, missing: Iterable[str], verify: Callable[[Path], None]) -> None:
    """Download and unpack the archives that hold the `missing` files. Archives there are used."""
    from emubench.tasks.download import download, unpack

    archives = {"test.tar.gz" if "ssp245" in name else "train_val.tar.gz" for name in missing}
    download(_RECORD, sorted(archives), folder)
    for name in sorted(archives):
        archive = folder / name
        md5 = checksums.check_archive(archive)
        checksums.record(archive, md5, unpack(archive, folder, keep=_is_data, verify=verify))
    notice(f"The archives in {folder} are unpacked, and may be deleted.")


def write_stand_in(folder: Path, rows: int | None) -> None:
    """Write what is missing of the stand-in. One of another size is replaced; other data is not.

    A stand-in from an earlier recipe is completed by that recipe, so that it keeps its boards.
    """
    if rows is not None and rows not in _ROWS:
        raise UsageError(f"--size counts latitudes, from {_ROWS[0]} to {_ROWS[-1]}, not {rows}.")
    labels = {path: stand_in_label(path) for path in data_files(folder)}
    if foreign := [path.name for path, label in labels.items() if label is None]:
        raise DataError(
            f"{folder} holds {foreign[0]}, which is not part of a stand-in. "
            "Give --data an empty folder."
        )
    present = (
        (size, version)
        for size in ([rows] if rows else _ROWS)
        for version in stand_in.RECIPES
        if stand_in.label(size, version) in labels.values()
    )
    rows, version = next(present, (rows or _ROWS[-1], stand_in.VERSION))
    for path, label in labels.items():
        if label != stand_in.label(rows, version):
            path.unlink()
    missing = [name for name in stand_in.RECIPES[version] if not _is_written(folder, name)]
    if not missing:
        return
    with progress("Writing the ClimateBench stand-in", len(missing)) as advance:
        for name in missing:
            for kind, dataset in stand_in.generate(name, rows, version).items():
                final = folder / f"{kind}_{name}.nc"
                try:
                    with atomic_path(final) as partial:
                        dataset.to_netcdf(partial, engine="netcdf4")
                except (OSError, RuntimeError) as cause:
                    raise DataError(f"Cannot write {final}: {cause}.") from None
            advance(1)


def stand_in_label(path: Path) -> str | None:
    """What marks the file as synthetic, if anything does."""
    with open_container(path) as dataset:
        return dataset.attrs.get(STAND_IN_ATTRIBUTE)


def _is_written(folder: Path, experiment: str) -> bool:
    kinds = ("outputs",) if experiment == "piControl" else ("inputs", "outputs")
    return all((folder / f"{kind}_{experiment}.nc").exists() for kind in kinds)


def _is_data(name: str) -> bool:
    return name.startswith(("inputs_", "outputs_")) and name.endswith(".nc")
