"""Keeps each compiled kernel in a file with a checksum, so that a fault of the disk costs only a compile.

Numba's own cache stops the program at a file that is cut short or a disk that is full, and runs damaged code.
"""

import logging
import os
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import xxhash
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_CHECKSUM_BYTES = 8
_logger = logging.getLogger("helios.compiler")


class StoredKernel(NullCache):
    """`folder` must be named after the kernel's source, since nothing else here notices an edit."""

    save_failed = False
    """True once this process has failed to store any kernel."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        path = self._path(signature, context.codegen())
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != xxhash.xxh3_64_digest(pickled):
            _logger.warning("%s is damaged, so its kernel is compiled again", path)
            return None
        stored_signature, parts = pickle.loads(pickled)
        return CompileResult._rebuild(context, *parts) if stored_signature == signature else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        assert not compiled.library.has_dynamic_globals, f"{self._name} holds an address of this process"
        pickled = dumps((signature, compiled._reduce()))
        unfinished = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(xxhash.xxh3_64_digest(pickled) + pickled)
            os.replace(unfinished, self._path(signature, compiled.codegen))
        except OSError as error:
            with suppress(OSError):
                unfinished.unlink()
            if not StoredKernel.save_failed:
                _logger.warning(
                    "cannot store compiled kernels in %s: %s. Every start is slow until that is fixed, "
                    "or NUMBA_CACHE_DIR names another folder",
                    self._folder.parent,
                    error.strerror,
                )
            StoredKernel.save_failed = True

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = repr((signature, codegen.magic_tuple(), numba.__version__, sys.version))
        return self._folder / f"{self._name}.{xxhash.xxh3_64_hexdigest(variant.encode())}.kernel"
