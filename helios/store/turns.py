"""Lets many threads read a store at once, or one write it, and lets none see half a write."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from helios.errors import HeliosError
from helios.fair_lock import FairLock


class Turns:
    """A writer that waits holds up later readers, so neither kind can starve the other."""

    def __init__(self) -> None:
        self._door, self._readers_left = FairLock(), threading.Condition()
        self._readers = 0
        self._failure: str | None = None

    @contextmanager
    def reading(self) -> Iterator[None]:
        with self._door, self._readers_left:
            self.require_whole()
            self._readers += 1
        try:
            yield
        finally:
            with self._readers_left:
                self._readers -= 1
                self._readers_left.notify()

    @contextmanager
    def writing(self) -> Iterator[None]:
        with _interrupts_put_off(), self._door:
            self.require_whole()
            with self._readers_left:
                self._readers_left.wait_for(lambda: not self._readers)
            try:
                yield
            except BaseException as error:
                self._failure = repr(error)
                raise

    def require_whole(self) -> None:
        if self._failure:
            raise HeliosError(
                f"this graph must be made or opened again: a write stopped half way, at {self._failure}"
            )


@contextmanager
def _interrupts_put_off() -> Iterator[None]:
    """Ctrl-C in a notebook should not cost its user the graph."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    interrupts = []
    signal.signal(signal.SIGINT, lambda number, frame: interrupts.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupts:
        raise KeyboardInterrupt
