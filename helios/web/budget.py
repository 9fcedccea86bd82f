"""Bounds the memory that requests hold together. It is for the event loop's thread alone."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from helios.errors import Overloaded

ANY_BYTES = 2**62
SMALL_BYTES = 1 << 20
"""An answer up to this size is written in one piece, and needs no room in a budget."""

T = TypeVar("T")


class NoRoom(Overloaded):
    def __init__(self, what: str, needed_bytes: int) -> None:
        super().__init__(
            f"this worker's memory for {what} is taken, and this one needs {needed_bytes:,} bytes"
        )
        self.needed_bytes = needed_bytes


class Budget:
    """A share of up to `small_bytes` always fits, so that large requests cannot shut small ones out.

    Any share up to `largest_bytes` fits while the others hold little, so that the largest request can be served too.
    """

    def __init__(
        self, what: str, limit_bytes: int, small_bytes: int = 0, largest_bytes: int = ANY_BYTES
    ) -> None:
        self.what, self._limit_bytes, self._small_bytes = what, limit_bytes, small_bytes
        self._largest_bytes, self.held_bytes = largest_bytes, 0

    def room_bytes(self, own_bytes: int = 0) -> int:
        """The largest size that a new share can have, or one that now has `own_bytes`."""
        others = self.held_bytes - own_bytes
        if others <= self._limit_bytes // 8:
            return self._largest_bytes
        return max(own_bytes, self._small_bytes, min(self._largest_bytes, self._limit_bytes - others))

    async def when_there_is_room(self, attempt: Callable[[], Awaitable[T]], patience_s: float) -> T:
        """Repeats an attempt that raised `NoRoom`. It holds nothing while it waits, so no two wait for each other."""
        deadline = time.monotonic() + patience_s
        while True:
            try:
                return await attempt()
            except NoRoom as error:
                reason, needed_bytes = str(error), error.needed_bytes
            while True:
                if time.monotonic() > deadline:
                    raise Overloaded(reason)
                await asyncio.sleep(0.02)
                if needed_bytes <= self.room_bytes():
                    break


class Share:
    """What one request holds of a budget, until the end of its `with` block."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._size = budget, 0

    def __enter__(self) -> "Share":
        return self

    def __exit__(self, *exception: object) -> None:
        self._budget.held_bytes -= self._size

    def add(self, size: int) -> None:
        self.resize(self._size + size)

    def resize(self, size: int) -> None:
        if size > self._budget.room_bytes(self._size):
            raise NoRoom(self._budget.what, size)
        self._budget.held_bytes += size - self._size
        self._size = size
