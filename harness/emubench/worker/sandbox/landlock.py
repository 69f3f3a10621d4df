"""Landlock: the kernel refuses every file that no rule allows, and processes outside."""

import os
import struct
from collections.abc import Iterable

from .kernel import call
from .policy import Policy

OLDEST_ABI = 3
"""Before this (Linux 6.2), a confined process could still truncate files."""
SIGNAL_ABI = 6

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_EXECUTE, _WRITE_FILE, _READ_FILE, _READ_DIR = 1, 2, 4, 8
_TRUNCATE, _IOCTL_DEVICE = 1 << 14, 1 << 15
_FILE_RIGHTS = _EXECUTE | _WRITE_FILE | _READ_FILE | _TRUNCATE | _IOCTL_DEVICE
_READ = _EXECUTE | _READ_FILE | _READ_DIR
_ABSTRACT_SOCKETS_AND_SIGNALS = 3
_PATH_BENEATH = 1
_MACHINE_FACTS = (
    *("/proc/cpuinfo", "/proc/meminfo", "/proc/stat", "/proc/devices", "/proc/driver"),
    *("/proc/filesystems", "/proc/modules", "/proc/sys/vm", "/proc/version"),
)


def abi() -> int:
    """The version of Landlock that this kernel offers; 0 if there is none."""
    try:
        return call("syscall", _CREATE_RULESET, None, 0, 1)
    except OSError:
        return 0


def restrict(policy: Policy, writable: Iterable[str]) -> None:
    """Confine this process and its descendants for good."""
    version = abi()
    handled = (_IOCTL_DEVICE << 1 if version >= 5 else _IOCTL_DEVICE) - 1
    scopes = _ABSTRACT_SOCKETS_AND_SIGNALS if version >= SIGNAL_ABI else 0
    attributes = struct.pack("QQQ", handled, 0, scopes)
    ruleset = call("syscall", _CREATE_RULESET, attributes, len(attributes), 0)
    for paths, rights in (
        (policy.readable, _READ),
        (filter(os.path.exists, _MACHINE_FACTS), _READ),
        (policy.listable, _READ_DIR),
        (policy.devices, _FILE_RIGHTS | _READ_DIR),
        (writable, handled),
    ):
        for path in paths:
            descriptor = os.open(path, os.O_PATH)
            allowed = rights & (handled if os.path.isdir(path) else handled & _FILE_RIGHTS)
            rule = struct.pack("=Qi", allowed, descriptor)
            call("syscall", _ADD_RULE, ruleset, _PATH_BENEATH, rule, 0)
            os.close(descriptor)
    call("syscall", _RESTRICT_SELF, ruleset, 0)
    os.close(ruleset)
