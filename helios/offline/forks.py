"""Locks that a fork waits for, so that its child has no graph that is half written, or locked for good."""

import os
import threading
from weakref import WeakSet

_locks: "WeakSet[threading.Lock]" = WeakSet()
_listing = threading.Lock()
_forking = threading.local()


def lock_for_forks() -> threading.Lock:
    lock = threading.Lock()
    with _listing:
        _locks.add(lock)
    return lock


def _take_all() -> None:
    _forking.held = held = []  # Ctrl-C may end the wait, and the fork then goes on
    _listing.acquire()
    held.append(_listing)
    for lock in list(_locks):
        lock.acquire()
        held.append(lock)


def _release_all() -> None:
    while _forking.held:
        _forking.held.pop().release()


os.register_at_fork(before=_take_all, after_in_parent=_release_all, after_in_child=_release_all)
