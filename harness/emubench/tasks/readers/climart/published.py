"""Downloading chosen years of the published files."""

from collections.abc import Sequence
from pathlib import Path

from emubench.errors import DataError
from emubench.tasks.download import download
from emubench.tasks.readers.climart import layout

URL = "https://object-arbutus.cloud.computecanada.ca/rt-public"
_IF_IT_FAILS = (
    "ClimART's host may be gone: its operator announced a shutdown for 15 October 2026, and no "
    "new address is known. Set EMUBENCH_MIRROR to the address of a working copy, or give --data "
    "a folder that holds inputs/ and the outputs, or compute a stand-in with --stand-in in a "
    "folder of its own. A download that merely broke off resumes when you run the command again. "
    "These files are missing, and may also be put there by hand:"
)


def fetch_years(root: Path, years: Sequence[int], folders: Sequence[str]) -> None:
    """Fetch what is missing. No checksums are published, so a file is checked by its layout."""
    names = [layout.year_file(Path(), name, year).as_posix() for year in years for name in folders]
    if not all((root / name).exists() for name in names) and layout.kind(root) == "stand-in":
        raise DataError(
            f"{root} holds a stand-in, which must not be mixed with published data. Add "
            "--stand-in to compute these years, or choose another folder with --data."
        )
    download(URL, names, root, verify=_verify, advice=_IF_IT_FAILS)


def _verify(path: Path) -> None:
    layout.read_header(path, layout.FOLDERS[path.parent.name])
