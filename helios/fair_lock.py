"""A lock that goes to the thread that waits for it."""

import threading


class FairLock:
    """A thread that lets go of a plain lock and asks again gets it back before the waiting one has woken."""

    def __init__(self) -> None:
        self._next, self._held = threading.Lock(), threading.Lock()

    def __enter__(self) -> None:
        with self._next:
            self._held.acquire()

    def __exit__(self, *exception: object) -> None:
        self._held.release()
