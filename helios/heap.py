"""Hints to the C allocator and the kernel. Where a platform lacks one, nothing happens."""

import ctypes
import mmap

import numpy as np

_LIBC = ctypes.CDLL(None)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_HUGE_FROM_BYTES = 4 << 20


def reuse_freed_memory() -> None:
    """By default glibc maps and unmaps each step's large buffers, and faulting them in again is slow."""
    if mallopt := getattr(_LIBC, "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_ARENA_MAX, 1)


def prefer_huge_pages(array: np.ndarray) -> None:
    """For random reads, which otherwise miss the TLB. NumPy asks for them itself, but not when it resizes."""
    if array.nbytes >= _HUGE_FROM_BYTES and (advice := getattr(mmap, "MADV_HUGEPAGE", None)):
        # From the page's start, so that the block stays one mapping, which realloc can move without a copy.
        before = array.ctypes.data % mmap.PAGESIZE
        start, size = ctypes.c_void_p(array.ctypes.data - before), ctypes.c_size_t(array.nbytes + before)
        _LIBC.madvise(start, size, advice)
