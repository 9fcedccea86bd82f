"""Settings of the C allocator. Where a platform lacks them, nothing happens."""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def reuse_freed_memory() -> None:
    """By default glibc maps and unmaps each step's large buffers, and faulting them in again is slow."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_ARENA_MAX, 1)


def return_freed_memory() -> None:
    """Left to itself, glibc gives back only what lies at the heap's end."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
