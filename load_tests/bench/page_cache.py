"""Sees and evicts the pages of this process's mapped files. It needs no privileges, unlike a cgroup."""

import ctypes
import mmap
import os
from pathlib import Path

import numpy as np

_libc = ctypes.CDLL(None, use_errno=True)


class MappedFiles:
    """The files in a folder, as this process has them mapped now. It must not have written to those pages."""

    def __init__(self, folder: Path) -> None:
        self._paths = [path for path in folder.resolve().rglob("*") if path.is_file()]
        names, self._ranges = set(map(str, self._paths)), []
        for line in Path("/proc/self/maps").read_text().splitlines():
            addresses, *_, name = line.split(maxsplit=5)
            if name in names:
                start, end = (int(address, 16) for address in addresses.split("-"))
                self._ranges.append((start, end - start))
        if not self._ranges:
            raise RuntimeError(f"no file in {folder} is mapped")

    @property
    def nbytes(self) -> int:
        return sum(path.stat().st_size for path in self._paths)

    def cached_bytes(self) -> int:
        """Also counts what the system has read ahead, which a process's resident size leaves out."""
        pages = 0
        for start, size in self._ranges:
            flags = np.empty(size // mmap.PAGESIZE, np.uint8)
            _call(_libc.mincore, start, size, ctypes.c_void_p(flags.ctypes.data))
            pages += np.count_nonzero(flags & 1)
        return pages * mmap.PAGESIZE

    def evict(self) -> None:
        for start, size in self._ranges:  # the system keeps any page that a process still has mapped in
            _call(_libc.madvise, start, size, mmap.MADV_DONTNEED)
        for path in self._paths:
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _call(function: ctypes._CFuncPtr, start: int, size: int, argument: object) -> None:
    if function(ctypes.c_void_p(start), ctypes.c_size_t(size), argument):
        raise OSError(ctypes.get_errno(), f"{function.__name__} failed")
