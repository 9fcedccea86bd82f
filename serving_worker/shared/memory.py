"""One sparse file with no name, which a serving worker's processes inherit. Only its written pages take memory.

Region 0 holds the board of small shared words, and two places for the directory. Each other region is a table's.
"""

import ctypes
import errno
import mmap
import os
import time
from functools import cached_property

import numpy as np

from helios.errors import HeliosError
from helios.kernels.grace import open_reads, publish_word

REGION_BYTES = 1 << 42
REGIONS = 1 << 16

# The board's words. Each process then has a slot, which starts with the counter of `helios.kernels.grace`.
VERSION, ANSWER_UNTIL_MS, _DIRECTORY_BYTES = range(3)
_SLOT_WORDS, _LINE_WORDS = 64, 8

KEEPER = 0
"""The keeper's slot. Readers have the next ones."""

_DIRECTORY_ROOM = 1 << 28
_PUNCH_HOLE, _KEEP_SIZE = 2, 1
_QUICK_LOOKS, _PAUSE_S = 20, 0.0001


class SharedMemory:
    def __init__(self, readers: int = 0) -> None:
        self.readers = readers
        try:
            self._file = open(os.memfd_create("helios-cache"), "r+b", buffering=0)  # noqa: SIM115
            self._file.truncate(REGIONS * REGION_BYTES)
        except OSError as error:
            advice = "; it is a huge sparse file, so it needs `ulimit -f unlimited`" * (
                error.errno == errno.EFBIG
            )
            raise HeliosError(f"cannot make shared memory for the cache: {error.strerror}{advice}") from None
        self.board = self.map(0, counter_of(readers + 1))
        self.words = self.board.data.cast("B").cast("q")
        """The board again, as it is quicker to index from Python."""
        self._counters = np.array([counter_of(slot) for slot in range(1, readers + 1)], np.int64)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    @property
    def nbytes(self) -> int:
        """As the system counts it."""
        return 512 * os.fstat(self._file.fileno()).st_blocks

    def map(self, offset: int, words: int) -> np.ndarray:
        mapped = mmap.mmap(self._file.fileno(), 8 * words, offset=offset)
        mapped.madvise(mmap.MADV_DONTDUMP)  # a core dump would fill in every page
        return np.frombuffer(mapped, np.int64)

    def free(self, start: int, end: int) -> None:
        """Gives these bytes back to the system. They then read as zeros."""
        libc, span = ctypes.CDLL(None, use_errno=True), map(ctypes.c_int64, (start, end - start))
        if end > start and libc.fallocate(self._file.fileno(), _PUNCH_HOLE | _KEEP_SIZE, *span):
            raise OSError(ctypes.get_errno(), "cannot free shared memory")

    def is_leased(self) -> bool:
        """Whether readers may answer now."""
        return 1000 * time.monotonic() < self.words[ANSWER_UNTIL_MS]

    def tally_of(self, slot: int) -> memoryview:
        """The bytes in which one process counts its answers."""
        return self.words[counter_of(slot) + _LINE_WORDS : counter_of(slot + 1)].cast("B")

    def open_reads(self) -> np.ndarray:
        """Taken after a change, these are the reads that may have missed it."""
        return open_reads(self.board, self._counters)

    def wait_for(self, reads: np.ndarray) -> None:
        """A reader that froze in a read is soon killed, and `forget_read` then ends this."""
        looks = 0
        while reads.any() and (reads := reads * (self.open_reads() == reads)).any():
            if (looks := looks + 1) > _QUICK_LOOKS:
                time.sleep(_PAUSE_S)

    def wait_for_readers(self) -> None:
        self.wait_for(self.open_reads())

    def forget_read(self, slot: int) -> None:
        """For a reader that has ended."""
        self.words[counter_of(slot)] += self.words[counter_of(slot)] & 1

    def directory(self, version: int) -> bytes:
        """A reader may call it only in a read, with the version that the read began with."""
        return self._directories[version % 2][: self.words[_DIRECTORY_BYTES + version % 2]].tobytes()

    def replace_directory(self, content: bytes) -> None:
        """Once it returns, no reader goes by an older one."""
        version = self.words[VERSION] + 1
        self._directories[version % 2][: len(content)] = content
        self.words[_DIRECTORY_BYTES + version % 2] = len(content)
        publish_word(self.board, VERSION, version)
        self.wait_for_readers()

    @cached_property
    def _directories(self) -> list[memoryview]:
        return [self.map(place * _DIRECTORY_ROOM, _DIRECTORY_ROOM // 8).data.cast("B") for place in (1, 2)]


def counter_of(slot: int) -> int:
    return (slot + 1) * _SLOT_WORDS
