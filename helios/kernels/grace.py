"""How readers say that they are reading, so that a writer in another process knows when they have moved on.

A reader's counter is odd during a read. It stores the counter and then loads what it reads, and the writer
stores a change and then loads the counters. With a fence between on both sides, either the reader sees the
change, or the writer sees the reader.
"""

import numpy as np

from helios.kernels.compiler import brief_kernel
from helios.kernels.memory import fence, load_word, store_word


@brief_kernel
def begin_read(board: np.ndarray, counter: int, wanted: int) -> int:
    """Gives the word at `wanted`."""
    store_word(board, counter, board[counter] | 1)
    fence()
    return load_word(board, wanted)


@brief_kernel
def end_read(board: np.ndarray, counter: int) -> None:
    store_word(board, counter, (board[counter] | 1) + 1)


@brief_kernel
def open_reads(board: np.ndarray, counters: np.ndarray) -> np.ndarray:
    """A number for each reader's read that is under way, which no later one has, or 0."""
    fence()
    reads = np.zeros(len(counters), np.int64)
    for reader in range(len(counters)):
        count = load_word(board, counters[reader])
        reads[reader] = count if count & 1 else 0
    return reads


@brief_kernel
def publish_word(board: np.ndarray, position: int, value: int) -> None:
    """A reader that sees it also sees all that was written before."""
    store_word(board, position, value)
