"""A private view of the machine: its own files, processes, network and shared memory."""

import os
import platform
import re
from pathlib import Path

from .kernel import call
from .policy import Policy

SCRATCH = "/emubench-scratch"
WRITABLE = (SCRATCH, "/dev/shm")

_NEW_NAMESPACES = {
    "mount": 0x00020000,
    "ipc": 0x08000000,
    "user": 0x10000000,
    "pid": 0x20000000,
    "network": 0x40000000,
}
_RDONLY, _NOSUID, _NODEV, _NOEXEC, _REMOUNT = 1, 2, 4, 8, 32
_BIND, _RECURSIVE, _PRIVATE = 1 << 12, 1 << 14, 1 << 18
_DETACH = 2
_PIVOT_ROOT = {"x86_64": 155, "aarch64": 41, "ppc64le": 203}
# Any folder will do to build the new root on: the mount is seen in this namespace alone.
_STAGE = "/tmp"
_STANDARD_LINKS = {
    "/dev/fd": "/proc/self/fd",
    "/dev/stdin": "/proc/self/fd/0",
    "/dev/stdout": "/proc/self/fd/1",
    "/dev/stderr": "/proc/self/fd/2",
}


def enter() -> None:
    """Leave the machine's namespaces. The next child is process 1 of the new ones."""
    user, group = os.geteuid(), os.getegid()
    call("unshare", sum(_NEW_NAMESPACES.values()))
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
    Path("/proc/self/gid_map").write_text(f"{group} {group} 1")


def build_root(policy: Policy, scratch_bytes: int) -> None:
    """Replace the file system with one that holds only what the policy names, read-only."""
    _mount(None, "/", None, _RECURSIVE | _PRIVATE)
    _mount("tmpfs", _STAGE, "tmpfs", _NOSUID)
    os.chdir(_STAGE)
    os.mkdir("old")
    os.mkdir("new")
    _pivot("old")
    _mount("tmpfs", "/new", "tmpfs", _NOSUID, "mode=755")
    for folder in (*WRITABLE, "/proc", *policy.listable):
        os.makedirs(f"/new{folder}", exist_ok=True)
    # These come first because a package or an environment may itself lie in /dev/shm.
    for folder in WRITABLE:
        _mount("tmpfs", f"/new{folder}", "tmpfs", _NOSUID | _NODEV, f"size={scratch_bytes}")
    for link, target in (policy.links | _STANDARD_LINKS).items():
        os.makedirs(os.path.dirname(f"/new{link}"), exist_ok=True)
        os.symlink(target, f"/new{link}")
    for path in policy.readable + policy.devices:
        source, place = Path(f"/old{path}"), Path(f"/new{path}")
        place.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            place.mkdir(exist_ok=True)
        else:
            place.touch()
        _mount(str(source), str(place), None, _BIND | _RECURSIVE)
    _mount("proc", "/new/proc", "proc", _NOSUID | _NODEV | _NOEXEC)
    os.chdir("/new")
    _pivot(".")
    call("umount2", ".", _DETACH)
    os.chdir("/")
    for point in _mount_points():
        if point not in (*WRITABLE, "/proc"):
            _make_read_only(point)
    # Root may write kernel settings without any capability. The rest of /proc stays writable
    # because CUDA names its threads there.
    for entry in Path("/proc").iterdir():
        if not entry.name.isdigit() and not entry.is_symlink():
            _mount(str(entry), str(entry), None, _BIND | _RECURSIVE)
            _make_read_only(str(entry))


def _mount(source: str | None, target: str, kind: str | None, flags: int, data: str = "") -> None:
    call("mount", source, target, kind, flags, data or None)


def _pivot(old_root: str) -> None:
    if platform.machine() not in _PIVOT_ROOT:
        raise OSError(f"{platform.machine()} is not supported")
    call("syscall", _PIVOT_ROOT[platform.machine()], ".", old_root)


def _mount_points() -> list[str]:
    lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    escape = re.compile(rb"\\([0-7]{3})")
    return [
        os.fsdecode(escape.sub(lambda code: bytes([int(code[1], 8)]), line.split(b" ")[4]))
        for line in lines
    ]


def _make_read_only(point: str) -> None:
    # The kernel refuses a remount that would clear a restriction made outside the namespace.
    kept = os.statvfs(point).f_flag & (_NODEV | _NOEXEC)
    _mount(None, point, None, _REMOUNT | _BIND | _RDONLY | _NOSUID | kept)
