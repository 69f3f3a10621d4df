"""Which files a model may see. Every mechanism enforces this one list."""

import glob
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_SYSTEM = (
    *("/bin", "/sbin", "/lib", "/lib32", "/lib64", "/nix/store", "/gnu/store"),
    *("/usr/bin", "/usr/sbin", "/usr/lib", "/usr/lib32", "/usr/lib64", "/usr/libexec"),
    *("/usr/include", "/usr/share", "/usr/local/bin", "/usr/local/include"),
    *("/usr/local/lib", "/usr/local/lib64"),
    *("/etc/alternatives", "/etc/fonts", "/etc/group", "/etc/ld.so.cache", "/etc/localtime"),
    *("/etc/mime.types", "/etc/nsswitch.conf", "/etc/os-release", "/etc/passwd"),
    *("/sys/devices/system/cpu", "/sys/devices/system/node", "/sys/kernel/mm"),
)
_DEVICES = ("/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom")
_GPU_SYSTEM = ("/sys/bus/pci", "/sys/devices", "/sys/module", "/usr/local/cuda*", "/opt/cuda")
_GPU_DEVICES = ("/dev/nvidia*", "/dev/dxg")
# Not the whole prefix: `python -m venv .` makes a project's folder one, and ~/.local can be one.
_PREFIX_PARTS = ("bin", "include", "lib", "lib64", "libexec", "pyvenv.cfg")
_CONDA_PARTS = ("conda-meta", "nvvm", "share", "targets")


@dataclass(frozen=True)
class Policy:
    """Real paths, without links in them."""

    readable: list[str]
    listable: list[str]
    """Folders that would be readable but for something hidden inside. Imports must list them."""
    devices: list[str]
    links: dict[str, str]
    """The symbolic links through which the rest is reached."""


def python_paths(prefixes: Iterable[str], import_paths: Iterable[str]) -> list[str]:
    """The parts of a Python installation that running it needs."""
    paths = list(import_paths)
    for prefix in prefixes:
        conda = _CONDA_PARTS if Path(prefix, "conda-meta").is_dir() else ()
        paths += [os.path.join(prefix, part) for part in _PREFIX_PARTS + conda]
    return paths


def make_policy(needed: Sequence[str], hidden: Sequence[Path], *, gpu: bool) -> Policy:
    """Allow the system's libraries and `needed`, less whatever of `hidden` lies inside them."""
    wanted = [*_SYSTEM, *needed, *_matches(_GPU_SYSTEM if gpu else ())]
    for variable in ("LD_LIBRARY_PATH", "EMUBENCH_READABLE", *(["CUDA_HOME"] if gpu else [])):
        wanted += os.environ.get(variable, "").split(os.pathsep)
    links: dict[str, str] = {}
    real = {_follow(Path(p), links) for p in wanted if os.path.isabs(p) and os.path.exists(p)}
    # A stray entry on a search path must not open the user's whole home folder.
    home = Path(os.path.realpath(os.path.expanduser("~")))
    real = {path for path in real if not home.is_relative_to(path) or str(path) in _SYSTEM}
    secret = {Path(os.path.realpath(path)) for path in hidden} | (set(_link_targets(hidden)) - real)
    readable: set[Path] = set()
    listable = []
    pending = sorted(real)
    while pending:
        path = pending.pop()
        if path in secret:
            continue
        if path.is_symlink():
            links[str(path)] = os.readlink(path)
        elif any(other.is_relative_to(path) for other in secret):
            listable.append(str(path))
            pending.extend(path.iterdir())
        else:
            readable.add(path)
    return Policy(
        readable=sorted(str(path) for path in readable if readable.isdisjoint(path.parents)),
        listable=listable,
        devices=_matches(_DEVICES + (_GPU_DEVICES if gpu else ())),
        links=links,
    )


def _matches(patterns: Iterable[str]) -> list[str]:
    return [path for pattern in patterns for path in sorted(glob.glob(pattern))]


def _follow(path: Path, links: dict[str, str]) -> Path:
    """Resolve a path that exists, and note each link on the way."""
    real = Path("/")
    for part in path.parts[1:]:
        real = real.parent if part == ".." else real / part
        if real.is_symlink():
            links[str(real)] = target = os.readlink(real)
            real = _follow(real.parent / target, links)
    return real


def _link_targets(hidden: Sequence[Path]) -> Iterator[Path]:
    """A data folder is often a set of links to files that are kept elsewhere."""
    for path in hidden:
        with suppress(OSError):
            entries = [*Path(path).glob("*"), *Path(path).glob("*/*")]
            yield from (Path(os.path.realpath(entry)) for entry in entries if entry.is_symlink())
