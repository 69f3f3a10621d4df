"""Downloading chosen years of the published files."""

from collections.abc import Sequence
from pathlib import Path

from emubench.errors import DataError
from emubench.tasks.download import download
from emubench.tasks.readers.climart import layout

URL = "https://object-arbutus.cloud.computecanada.ca/rt-public"


def fetch_years(root: Path, years: Sequence[int], folders: Sequence[str]) -> None:
    """Fetch what is missing. No checksums are published, so a file is checked by its layout."""
    names = [layout.year_file(Path(), name, year).as_posix() for year in years for name in folders]
    if not all((root / name).exists() for name in names) and layout.kind(root) == "stand-in":
        raise DataError(
            f"{root} holds a stand-in, which must not be mixed with published data. Add "
            "--stand-in to compute these years, or choose another folder with --data."
        )
    download(URL, names, root, verify=_verify)


def _verify(path: Path) -> None:
    layout.read_header(path, layout.FOLDERS[path.parent.name])
