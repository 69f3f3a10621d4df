"""From a card's `files` patterns to paths."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from emubench.data.axes import natural_order
from emubench.data.opening import is_zarr
from emubench.errors import MissingDataError

TABLE_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".pq")
ARRAY_ENDINGS = (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".hdf", ".zarr")

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}


def find_files(data: Path, patterns: Sequence[str], *, own: bool) -> dict[Path, dict[str, str]]:
    """The files in natural order, each with the labels that `{name}` finds in its path.

    Args:
        data: A folder, or one file or Zarr store. That is then taken for the card's `files`.
        patterns: Relative to the folder. `*` alone takes every file of a known ending.
        own: Whether the patterns are a split's own, and so name the neighbours of a single file.

    Raises:
        MissingDataError: If no pattern matches. One among several may, as in a handed-out copy.
    """
    if not data.exists():
        raise MissingDataError(
            f"{data} does not exist. Give the data's place with --data, or register it with "
            "`emubench data prepare CARD --data PATH`."
        )
    single = data.is_file() or is_zarr(data)
    if single and not own:
        return {data: {}}
    folder = data.parent if single else data
    found = {path: tags for pattern in patterns for path, tags in _matches(folder, pattern).items()}
    if not found:
        held = sorted(path.name for path in folder.glob("[!.]*"))
        raise MissingDataError(
            f"No file in {folder} matches {', '.join(map(repr, patterns))}. It holds "
            f"{', '.join(held[:8]) or 'nothing'}{', ...' if len(held) > 8 else ''}. Correct the "
            "card's 'files', or --data."
        )
    paths = list(found)
    return {paths[i]: found[paths[i]] for i in natural_order(np.array(list(map(str, paths))))}


def path_expressions(patterns: Sequence[str], tags: Sequence[Mapping[str, str]]) -> list[str]:
    """For prediction files: the patterns with any ending, and with only the labels of the data."""
    names = {name for each in tags for name in each}
    known = {name: {each[name] for each in tags if name in each} for name in names}
    choices = {name: "|".join(map(re.escape, sorted(labels))) for name, labels in known.items()}
    stems = (re.sub(r"(\.[A-Za-z]\w*)+$", "", pattern.removeprefix("./")) for pattern in patterns)
    return [
        rf"(?:^|/){_expression(stem, choices)}(?:\.[A-Za-z]\w*)*$"
        for stem in stems
        if _PLACEHOLDER.search(stem)
    ]


def _matches(folder: Path, pattern: str) -> dict[Path, dict[str, str]]:
    pattern = pattern.removeprefix("./")
    if _is_data(folder / pattern):
        return {folder / pattern: {}}
    wildcards = re.sub(r"\*\*+(?!/)|(?<=[^/])\*\*+", "*", _PLACEHOLDER.sub("*", pattern))
    found: dict[Path, dict[str, str]] = {}
    for path in folder.glob(wildcards):
        inside = path.relative_to(folder)
        hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in inside.parts)
        known = path.name.lower().endswith(TABLE_ENDINGS + ARRAY_ENDINGS) or is_zarr(path)
        if hidden or not _is_data(path) or (pattern.split("/")[-1] == "*" and not known):
            continue
        if not _PLACEHOLDER.search(pattern):
            found[path] = {}
        elif tags := re.fullmatch(_expression(pattern, {}), inside.as_posix()):
            found[path] = tags.groupdict()
    return found


def _is_data(path: Path) -> bool:
    """A link to nothing counts, so that it is reported and not left out."""
    return path.is_file() or is_zarr(path) or (path.is_symlink() and not path.exists())


def _expression(pattern: str, choices: Mapping[str, str]) -> str:
    parts, seen = [], set()
    for token in re.findall(r"\{\w+\}|\*\*/|\[[^\]]+\]|.", pattern):
        if named := _PLACEHOLDER.fullmatch(token):
            group = f"(?P<{named[1]}>{choices.get(named[1], '[^/]+')})"
            parts.append(f"(?P={named[1]})" if named[1] in seen else group)
            seen.add(named[1])
        elif len(token) > 1 and token.startswith("["):
            parts.append(token.replace("[!", "[^"))
        else:
            parts.append(_WILDCARDS.get(token, re.escape(token)))
    return "".join(parts)
