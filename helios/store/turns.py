"""Lets many threads read a store at once, or one write it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from helios.fair_lock import FairLock


class Turns:
    """A writer that waits holds up later readers, so neither kind can starve the other."""

    def __init__(self) -> None:
        self._door, self._readers_left = FairLock(), threading.Condition()
        self._readers = 0

    @contextmanager
    def reading(self) -> Iterator[None]:
        with self._door, self._readers_left:
            self._readers += 1
        try:
            yield
        finally:
            with self._readers_left:
                self._readers -= 1
                self._readers_left.notify()

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self._door:
            with self._readers_left:
                self._readers_left.wait_for(lambda: not self._readers)
            yield
