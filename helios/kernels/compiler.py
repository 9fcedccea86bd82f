"""The decorators that compile kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from helios.kernels.cache_folder import cache_root, digest_of
from helios.kernels.pipeline import KernelPipeline, Routine
from helios.kernels.stored import StoredKernel

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"no_cfunc_wrapper": True, "error_model": "numpy"}


def kernel(function: F) -> F:
    """A function that Python calls. It is cached on disk and releases the GIL."""
    return _cached(function, nogil=True)


def brief_kernel(function: F) -> F:
    """A kernel that keeps the GIL, because getting it back from a busy thread would outlast the work."""
    return _cached(function, nogil=False)


def routine(function: F) -> Routine:
    """A function that is copied into the kernels that call it. It cannot allocate, so it counts no references."""
    return Routine(function, _OPTIONS | {"_nrt": False, "forceinline": True})


def subroutine(function: F) -> F:
    """A routine that is not copied into its callers, because it is large or has many."""
    return Routine(function, _OPTIONS | {"_nrt": False})


def allocating_routine(function: F) -> F:
    """A routine that makes arrays."""
    return Routine(function, _OPTIONS | {"forceinline": True})


def _cached(function: F, nogil: bool) -> F:
    dispatcher = numba.njit(nogil=nogil, pipeline_class=KernelPipeline, **_OPTIONS)(function)
    if root := cache_root():
        digest = digest_of(function.__module__.removeprefix("helios.kernels."))
        dispatcher._cache = StoredKernel(root / digest, function.__name__)
    return dispatcher
