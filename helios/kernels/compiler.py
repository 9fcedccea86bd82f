"""The decorators that compile kernels, and where the compiled code is kept."""

import fcntl
import hashlib
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

_KERNEL_IMPORT = re.compile(r"^from helios\.kernels\.([\w.]+) import", re.MULTILINE)


def kernel(function: F) -> F:
    """A function that Python calls. It is cached on disk and releases the GIL."""
    return _cached(function, nogil=True)


def brief_kernel(function: F) -> F:
    """A kernel that keeps the GIL, because getting it back from a busy thread would outlast the work."""
    return _cached(function, nogil=False)


def routine(function: F) -> F:
    """A function that only kernels call. It cannot allocate, so it counts no references to its arrays."""
    return numba.njit(
        _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy"
    )(function)


def subroutine(function: F) -> F:
    """A routine that is not copied into its callers, because it is large or has many."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")(
        function
    )


def _cached(function: F, nogil: bool) -> F:
    root, users_folder = _cache_root(), numba.config.CACHE_DIR
    if root:
        numba.config.CACHE_DIR = str(root / _digest(function.__module__.removeprefix("helios.kernels.")))
    try:
        return numba.njit(cache=bool(root), nogil=nogil, no_cfunc_wrapper=True, error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = users_folder


@cache
def _digest(module: str) -> str:
    """Numba notices an edit only in a kernel's own file, so the folder's name covers what that file imports."""
    source = (Path(__file__).parent / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    imported = [_digest(name) for name in _KERNEL_IMPORT.findall(source)]
    return hashlib.sha256(repr((source, imported, bool(numba.config.BOUNDSCHECK))).encode()).hexdigest()[:16]


@cache
def _cache_root() -> Path | None:
    """The first folder that is ours to write. Cached kernels are code, so nobody else's folder will do."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    shared = Path(tempfile.gettempdir(), f"helios-kernels-{os.getuid()}")
    for folder in (os.environ.get("NUMBA_CACHE_DIR"), Path(home, "helios", "kernels"), shared):
        try:
            if folder and Path(folder).is_absolute():
                Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
                if os.access(folder, os.W_OK) and (
                    folder is not shared or shared.lstat().st_uid == os.getuid()
                ):
                    return Path(folder)
        except OSError:
            continue
    return None


@contextmanager
def compiling(role: str) -> Iterator[None]:
    """Lets one process of a role compile at a time, so that the others only have to load its work."""
    root = _cache_root()
    with open(root / f"{role}.lock" if root else os.devnull, "ab") as file:
        deadline = time.monotonic() + 60  # the holder may have been stopped
        while root and time.monotonic() < deadline:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                time.sleep(0.02)
        yield
