"""Wakes the log's readers after a commit, which SQLite cannot do for another process.

A writer touches a file, and readers watch it with Linux's inotify. It is only a hint: a ring may be lost.
"""

import ctypes
import os
import select
from contextlib import suppress
from pathlib import Path

_IN_ATTRIB = 4


def bell_of(log: Path) -> bytes:
    """SQLite's own index file, which lasts as long as any connection. Opening and closing it would drop locks."""
    return os.fsencode(f"{log.resolve()}-shm")


def ring(bell: bytes) -> None:
    with suppress(OSError):
        os.utime(bell)


class Listener:
    def __init__(self, descriptor: int) -> None:
        self._events = open(descriptor, "rb", buffering=0)  # noqa: SIM115
        self._poll = select.poll()
        self._poll.register(descriptor, select.POLLIN)

    def wait(self, timeout_s: float) -> bool:
        """Says whether the bell has rung since the last call."""
        return bool(self._poll.poll(1000 * timeout_s) and self._events.read(4096))

    def close(self) -> None:
        self._events.close()


def listen(bell: bytes) -> Listener | None:
    """None where there is no inotify, or the user has used up its instances."""
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "inotify_init1") or (descriptor := libc.inotify_init1(os.O_CLOEXEC)) < 0:
        return None
    if libc.inotify_add_watch(descriptor, bell, _IN_ATTRIB) < 0:
        os.close(descriptor)
        return None
    return Listener(descriptor)
