"""A seccomp filter for what the other mechanisms leave open."""

import ctypes
import errno
import os
import platform
import socket
import struct
import sys
from collections.abc import Sequence

from .kernel import prctl

# The audit code of each architecture, and its column in the table of system calls.
_ARCHITECTURES = {"x86_64": (0xC000003E, 0), "aarch64": (0xC00000B7, 1)}
NUMBERS: dict[str, tuple[int, int | None]] = {
    "add_key": (248, 217),
    "bpf": (321, 280),
    "chmod": (90, None),
    "chown": (92, None),
    "connect": (42, 203),
    "fchmod": (91, 52),
    "fchmodat": (268, 53),
    "fchmodat2": (452, 452),
    "fchown": (93, 55),
    "fchownat": (260, 54),
    "fcntl": (72, 25),
    "fremovexattr": (199, 16),
    "fsetxattr": (190, 7),
    "futimesat": (261, None),
    "io_uring_setup": (425, 425),
    "ioctl": (16, 29),
    "ioprio_set": (251, 30),
    "keyctl": (250, 219),
    "kill": (62, 129),
    "lchown": (94, None),
    "lremovexattr": (198, 15),
    "lsetxattr": (189, 6),
    "mq_open": (240, 180),
    "mq_unlink": (241, 181),
    "msgctl": (71, 187),
    "msgget": (68, 186),
    "msgrcv": (70, 188),
    "msgsnd": (69, 189),
    "perf_event_open": (298, 241),
    "pidfd_send_signal": (424, 424),
    "prlimit64": (302, 261),
    "removexattr": (197, 14),
    "request_key": (249, 218),
    "rt_sigqueueinfo": (129, 138),
    "rt_tgsigqueueinfo": (297, 240),
    "sched_setaffinity": (203, 122),
    "sched_setattr": (314, 274),
    "sched_setparam": (142, 118),
    "sched_setscheduler": (144, 119),
    "semctl": (66, 191),
    "semget": (64, 190),
    "semop": (65, 193),
    "semtimedop": (220, 192),
    "setpriority": (141, 140),
    "setxattr": (188, 5),
    "shmat": (30, 196),
    "shmctl": (31, 195),
    "shmget": (29, 194),
    "socket": (41, 198),
    "socketpair": (53, 199),
    "syslog": (103, 116),
    "tgkill": (234, 131),
    "tkill": (200, 130),
    "utime": (132, None),
    "utimensat": (280, 88),
    "utimes": (235, None),
}
_FIRST_UNREVIEWED = 463  # Linux 6.13; the x32 calls lie above it too

_ALWAYS_REFUSED = "add_key keyctl request_key bpf io_uring_setup perf_event_open syslog"
_SHARED_WITH_THE_MACHINE = (
    "connect mq_open mq_unlink msgctl msgget msgrcv msgsnd semctl semget semop semtimedop "
    "shmat shmctl shmget"
)
_EXTENDED_ATTRIBUTES = "setxattr lsetxattr fsetxattr removexattr lremovexattr fremovexattr"
_METADATA = (
    "chmod fchmod fchmodat fchmodat2 chown fchown fchownat lchown utime utimes utimensat futimesat"
)
_SCHEDULING = "sched_setaffinity sched_setattr sched_setparam sched_setscheduler"
_SET_OWNER_FCNTLS = (8, 15)  # F_SETOWN, F_SETOWN_EX
_SET_OWNER_IOCTLS = (0x8901, 0x8902)  # FIOSETOWN, SIOCSPGRP
_SET_FLAGS_IOCTLS = (0x40086602, 0x401C5820)  # FS_IOC_SETFLAGS, FS_IOC_FSSETXATTR

_LOAD, _AND, _IF_EQUAL, _IF_AT_LEAST, _RETURN = 0x20, 0x54, 0x15, 0x35, 0x06
_ALLOW, _ERRNO = 0x7FFF0000, 0x00050000
_PR_SET_SECCOMP, _FILTER_MODE = 22, 2


def restrict(*, in_namespaces: bool, signals_scoped: bool) -> None:
    """Filter the system calls of this process and its descendants for good."""
    if platform.machine() not in _ARCHITECTURES or sys.maxsize < 2**32:
        raise OSError(f"no seccomp filter for {platform.machine()}")
    program = _Filter(*_ARCHITECTURES[platform.machine()])
    program.refuse(_ALWAYS_REFUSED)
    program.allow_only("socket socketpair", 0, [socket.AF_UNIX])
    if not in_namespaces:
        _close_gaps_of_landlock(program)
    if not in_namespaces and not signals_scoped:
        program.allow_only("kill tgkill rt_sigqueueinfo rt_tgsigqueueinfo", 0, [os.getpid()])
        program.refuse("tkill pidfd_send_signal")
        program.refuse_only("fcntl", 1, _SET_OWNER_FCNTLS)
        program.refuse_only("ioctl", 1, _SET_OWNER_IOCTLS)
    program.install()


def _close_gaps_of_landlock(program: "_Filter") -> None:
    program.refuse(_SHARED_WITH_THE_MACHINE)
    # A datagram socket can write to a named socket without connecting to it.
    program.allow_only("socket socketpair", 1, [socket.SOCK_STREAM, socket.SOCK_SEQPACKET], mask=15)
    program.allow_only("prlimit64", 0, [0, os.getpid()])
    program.refuse(_EXTENDED_ATTRIBUTES, errno.ENOTSUP)
    program.refuse_only("ioctl", 1, _SET_FLAGS_IOCTLS)
    # A filter cannot see whose file or thread is meant. These calls report success and do
    # nothing, since copying a file or starting a pool of threads would fail on an error.
    program.refuse(f"{_METADATA} setpriority ioprio_set", 0)
    program.allow_only(_SCHEDULING, 0, [0], error=0)


class _Filter:
    """A classic BPF program: the first rule that refuses a call decides, else it is allowed."""

    def __init__(self, architecture: int, column: int) -> None:
        self._column = column
        unknown = (_RETURN, 0, 0, _ERRNO | errno.ENOSYS)
        self._code = [(_LOAD, 0, 0, 4), (_IF_EQUAL, 1, 0, architecture), unknown]
        self._code += [(_LOAD, 0, 0, 0), (_IF_AT_LEAST, 0, 1, _FIRST_UNREVIEWED), unknown]

    def refuse(self, calls: str, error: int = errno.EPERM) -> None:
        self._add(calls, [], error)

    def allow_only(
        self,
        calls: str,
        argument: int,
        values: Sequence[int],
        *,
        mask: int = 0xFFFFFFFF,
        error: int = errno.EPERM,
    ) -> None:
        tests = [(_IF_EQUAL, len(values) - i, 0, value) for i, value in enumerate(values)]
        self._add(calls, [(_LOAD, 0, 0, 16 + 8 * argument), (_AND, 0, 0, mask), *tests], error)

    def refuse_only(self, calls: str, argument: int, values: Sequence[int]) -> None:
        for value in values:
            test = [(_LOAD, 0, 0, 16 + 8 * argument), (_IF_EQUAL, 0, 1, value)]
            self._add(calls, test, errno.EPERM)

    def _add(self, calls: str, tests: list[tuple[int, int, int, int]], error: int) -> None:
        for name in calls.split():
            if (number := NUMBERS[name][self._column]) is not None:
                self._code += [(_LOAD, 0, 0, 0), (_IF_EQUAL, 0, len(tests) + 1, number)]
                self._code += [*tests, (_RETURN, 0, 0, _ERRNO | error)]

    def install(self) -> None:
        code = [*self._code, (_RETURN, 0, 0, _ALLOW)]
        buffer = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in code))
        prctl(_PR_SET_SECCOMP, _FILTER_MODE, struct.pack("HP", len(code), ctypes.addressof(buffer)))
