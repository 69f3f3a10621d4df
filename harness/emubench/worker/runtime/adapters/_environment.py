"""What the model's Python has installed."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec

from ..errors import EnvironmentFault, PackageFault
from ._network import OTHER_PYTHON, Spec

_RECORDED = (
    *("numpy", "torch", "keras", "tensorflow", "sklearn", "skops", "onnxruntime", "mlflow"),
    *("scipy", "numba", "jax"),
)


def check_framework(spec: Spec, libraries: Iterable[str], install: str | None = None) -> None:
    """Name what to install if one of an adapter's libraries is missing."""
    for library in libraries:
        if find_spec(library) is None:
            advice = spec.install_advice or f"Run `pip install {install or library}` there."
            raise EnvironmentFault(
                f"This {spec.framework} model needs {library}, which {sys.executable} does not "
                f"have. {advice} Or {OTHER_PYTHON}."
            )


def check_requirements(requirements: Sequence[str]) -> list[str]:
    """Refuse to go on if a requirement is not met. Returns warnings for those left unchecked."""
    unmet, unchecked = [], []
    for line in requirements:
        installed = _installed(_distribution(line))
        met = _is_met(line, installed)
        if met is None:
            unchecked.append(f"'{line}' was not checked: the model's Python lacks `packaging`.")
        elif not met:
            unmet.append(f"{line} ({f'{installed} is' if installed else 'not'} installed)")
    if unmet:
        raise PackageFault(
            f"submission.toml requires {', '.join(unmet)}, and the model runs in {sys.executable}. "
            f"Install what it requires there, or {OTHER_PYTHON}."
        )
    return unchecked


def versions(requirements: Iterable[str]) -> dict[str, str]:
    """The versions of Python, of the frameworks in use and of the requirements."""
    found = {"python": sys.version.split()[0]}
    for name in _RECORDED:
        if version := getattr(sys.modules.get(name), "__version__", None):
            found["scikit-learn" if name == "sklearn" else name] = str(version)
    for name in map(_distribution, requirements):
        if version := _installed(name):
            found.setdefault(name, version)
    return found


def _is_met(line: str, installed: str | None) -> bool | None:
    for package in ("packaging", "pip._vendor.packaging"):
        with suppress(ImportError):
            wanted = import_module(f"{package}.requirements").Requirement(line)
            if wanted.marker and not wanted.marker.evaluate({"extra": ""}):
                return True
            return bool(installed and wanted.specifier.contains(installed, prereleases=True))
    return None if ";" in line else bool(installed) and _meets_plain_bounds(line, str(installed))


def _meets_plain_bounds(line: str, installed: str) -> bool | None:
    """Compare release numbers, in an environment without `packaging`. None for anything finer."""
    release = re.fullmatch(r"(\d+(?:\.\d+)*)(\+.*)?", installed)
    name_and_extras = r"^[\w.-]+(\[.*\])?"
    clauses = re.sub(name_and_extras, "", "".join(line.split())).split(",")
    for clause in filter(None, clauses):
        bound = re.fullmatch(r"([<>]=?|[=!~]=)(\d+(?:\.\d+)*)(\.\*)?", clause)
        if not (bound and release):
            return None
        operator, version, wildcard = bound.groups()
        have, want = _padded(release[1]), _padded(version)
        length = version.count(".") + 1
        equal = have[:length] == want[:length] if wildcard else have == want
        compatible = have >= want and have[: length - 1] == want[: length - 1]
        outcomes = {"==": equal, "!=": not equal, "~=": compatible, "<": have < want}
        outcomes.update({"<=": have <= want, ">": have > want, ">=": have >= want})
        if not outcomes[operator]:
            return False
    return True


def _padded(version: str) -> list[int]:
    """Release numbers at one length, so that 2.1 equals 2.1.0."""
    numbers = [int(part) for part in version.split(".")]
    return numbers + [0] * (9 - len(numbers))


def _distribution(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement.strip())[0]


def _installed(name: str) -> str | None:
    from importlib import metadata  # slow to import, and most packages require nothing

    # TensorFlow and ONNX Runtime are published under one name for each kind of hardware.
    for variant in (name, f"{name}-cpu", f"{name}-gpu"):
        with suppress(metadata.PackageNotFoundError):
            return metadata.version(variant)
    return None
