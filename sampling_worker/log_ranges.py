"""Reads ranges of the log that lie behind the live readers: for recovery and for backfills."""

from bisect import bisect_left
from collections.abc import Container
from itertools import compress

from helios.log.interface import Address, Fetched, Reader
from helios.log.sqlite.damage import Lost
from helios.wire.envelope import is_damaged


class RangeReader:
    """Reads one partition at a time, and seeks only when asked for something other than what comes next."""

    def __init__(self, reader: Reader, max_bytes: int) -> None:
        self._reader, self._max_bytes = reader, max_bytes
        self._next: tuple[Address, int] | None = None

    @property
    def awaited(self) -> tuple[Address, int] | None:
        """Where an unfinished range goes on."""
        return self._next

    def read(self, address: Address, position: int, end: int, set_aside: Container[int] = ()) -> Fetched:
        """Some of the records from `position` to `end`, maybe none yet. Raises `Lost` at one newly damaged."""
        if self._next != (address, position):
            self.rest()
            self._reader.seek(address, position)
        self._next = address, -1  # so that a failed poll is followed by a seek
        fetched = self._reader.poll(self._max_bytes, 0.02).get(address, Fetched([], [], [], position))
        self._next = address, fetched.position
        # Skipping it would leave out, with no word, what was taken in when it was first read.
        unreadable = compress(fetched.offsets, map(is_damaged, fetched.values))
        if (damaged := next((offset for offset in unreadable if offset not in set_aside), end)) < end:
            if damaged == position:
                raise Lost(address, damaged, damaged + 1, "the record is damaged")
            end = damaged  # the caller may need no more than what comes before it
        if fetched.position < end:
            return fetched
        self.rest()
        return fetched.before(bisect_left(fetched.offsets, end))._replace(position=end)

    def rest(self) -> None:
        if self._next:
            self._reader.drop(self._next[0])
        self._next = None

    def close(self) -> None:
        self._reader.close()
