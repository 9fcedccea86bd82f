"""Hints to Linux's scheduler. None needs a privilege, and where one is refused, nothing happens."""

import ctypes
import os
import platform
import struct
from contextlib import suppress
from pathlib import Path

_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_ATTRIBUTES = struct.Struct("IIQiIQQQ")  # size, policy, flags, nice, priority, slice, deadline and period
_SHORT_SLICE_NS, _LONG_SLICE_NS = 100_000, 4_000_000  # the default is up to 3 ms


def run_promptly() -> None:
    """For a process that wakes often and runs briefly, on cores that others keep busy. It gets no more time."""
    # A desktop shares time out among sessions, so a sibling's work would count against this process.
    with suppress(OSError):
        os.setsid()
    _ask_for_slice(_SHORT_SLICE_NS)


def make_way() -> None:
    """For a process that works in bursts, before it starts its threads. It gets no less time."""
    _ask_for_slice(_LONG_SLICE_NS)


def give_way(niceness: int) -> None:
    """For a process whose work can wait for everyone else's. It holds for this thread, and those that it starts."""
    os.nice(max(0, niceness - os.getpriority(os.PRIO_PROCESS, 0)))
    if (
        os.getsid(0) == os.getpid()
    ):  # Linux may share the cores between sessions first, and this one is its own
        with suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(niceness))


def _ask_for_slice(slice_ns: int) -> None:
    """From Linux 6.12, a thread that wakes can take the core from one with a longer slice."""
    if (number := _SCHED_SETATTR.get(platform.machine())) and os.sched_getscheduler(0) == os.SCHED_OTHER:
        nice = os.getpriority(os.PRIO_PROCESS, 0)
        attributes = _ATTRIBUTES.pack(_ATTRIBUTES.size, os.SCHED_OTHER, 0, nice, 0, slice_ns, 0, 0)
        ctypes.CDLL(None).syscall(number, 0, attributes, 0)
