"""Finding cards, readers and prepared data.

Readers register under the entry point group `emubench.readers`. A package adds tasks with an
`emubench.tasks` entry point that names a package whose folder holds cards, each called ID.toml.
"""

import json
from importlib import resources
from importlib.metadata import entry_points
from pathlib import Path

from filelock import FileLock

from emubench.core.storage import atomic_path, home
from emubench.errors import UsageError, unknown_choice
from emubench.tasks.card import Card
from emubench.tasks.reader import Reader

_REGISTRY_VERSION = 1


def installed_cards() -> dict[str, Path]:
    """The built-in cards and those of plugins, by id."""
    folders = [Path(str(resources.files(e.value))) for e in entry_points(group="emubench.tasks")]
    folders.append(Path(__file__).with_name("cards"))
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.toml"))}


def registered_cards() -> dict[str, Path]:
    """Organisers' cards that `data prepare` has seen, by id."""
    cards = {name: Path(path) for name, path in _read_registry()["cards"].items()}
    return {name: path for name, path in cards.items() if path.is_file()}


def make_reader(card: Card) -> Reader:
    """The reader that the card names, configured by it."""
    readers = entry_points(group="emubench.readers")
    if card.reader not in readers.names:
        raise UsageError(unknown_choice("reader", card.reader, readers.names))
    reader: Reader = readers[card.reader].load()(card)
    return reader


def data_path(*keys: str) -> Path:
    """The path registered for the first of `keys` that has one, or the last key's default."""
    known = _read_registry()["data"]
    return next((Path(known[key]) for key in keys if key in known), default_data_path(keys[-1]))


def default_data_path(key: str) -> Path:
    """Where a dataset goes if the user names no place."""
    return home() / "data" / key


def register(section: str, key: str, path: Path) -> None:
    """Remember where a dataset (`data`) or a card (`cards`) lies."""
    home().mkdir(parents=True, exist_ok=True)
    with FileLock(home() / "registry.lock"):
        registry = _read_registry()
        registry[section][key] = str(path.resolve())
        with atomic_path(home() / "registry.json") as partial:
            partial.write_text(json.dumps({"format_version": _REGISTRY_VERSION, **registry}))


def _read_registry() -> dict[str, dict[str, str]]:
    path = home() / "registry.json"
    if not path.exists():
        return {"data": {}, "cards": {}}
    try:
        stored = json.loads(path.read_text())
        if stored["format_version"] > _REGISTRY_VERSION:
            raise UsageError(f"{path} was written by a newer emubench. Upgrade emubench.")
        return {"data": stored["data"], "cards": stored["cards"]}
    except (ValueError, KeyError, TypeError):
        raise UsageError(
            f"{path} is damaged. Delete it, and run `emubench data prepare` for your tasks again."
        ) from None
