"""A TOML file of settings, for packages that build on emubench."""

from collections.abc import Sequence
from pathlib import Path

from emubench.core.typed_files import Model, read_toml, validate
from emubench.errors import UsageError


def read_settings(path: Path, model: type[Model], *, path_keys: Sequence[str] = ()) -> Model:
    """Read a TOML file into a Pydantic model, with the tolerance and the messages of a task card.

    Args:
        path: The file, in UTF-8 or UTF-16.
        model: What it must hold.
        path_keys: The keys in whose values a backslash separates folders.

    Raises:
        UsageError: If the file cannot be read, or a key is missing, unknown or wrong.
    """
    return validate(model, read_toml(path, UsageError, path_keys=path_keys), str(path), UsageError)
