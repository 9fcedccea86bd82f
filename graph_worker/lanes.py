"""A few threads with a bounded queue. Work of each size has its own, so that short work never waits for long."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager
from queue import SimpleQueue
from typing import Any, TypeVar

from helios.errors import Overloaded

T = TypeVar("T")


class Lane:
    """It is for the event loop's thread alone."""

    def __init__(self, what: str, threads: int, most_waiting: int, patience_s: float) -> None:
        self._what, self._threads, self._most_waiting, self._patience_s = (
            what,
            threads,
            most_waiting,
            patience_s,
        )
        self._free, self._started = asyncio.Semaphore(threads), 0
        self._work: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        self.running = self.waiting = 0

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """The block has one of the threads to itself, to `run` things on."""
        if self._free.locked() and self.waiting >= self._most_waiting:
            raise Overloaded(f"{self.running + self.waiting:,} {self._what} are running or waiting")
        self.waiting += 1
        try:
            async with asyncio.timeout(self._patience_s):
                await self._free.acquire()
        except TimeoutError:
            raise Overloaded(f"other {self._what} kept every thread for {self._patience_s:g} s") from None
        finally:
            self.waiting -= 1
        self.running += 1
        try:
            yield
        finally:
            self.running -= 1
            self._free.release()

    async def run(self, work: Callable[[], T], on_cancel: Callable[[], object] = lambda: None) -> T:
        """A thread cannot be stopped, so a cancelled call keeps its turn until the work has ended."""
        if self._started < self.running:
            self._started += 1
            # An executor's threads would hold up the process's exit until a push is through.
            threading.Thread(target=self._serve, name=self._what, daemon=True).start()
        future: Future[T] = Future()
        self._work.put((future, work))
        done = asyncio.wrap_future(future)
        try:
            return await asyncio.shield(done)
        except asyncio.CancelledError:
            on_cancel()
            await asyncio.gather(asyncio.shield(done), return_exceptions=True)
            raise
        finally:
            del future, done  # an error's traceback would keep them, and they it

    def _serve(self) -> None:
        while True:
            _settle(*self._work.get())


def _settle(future: Future[T], work: Callable[[], T]) -> None:
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)
        del future
