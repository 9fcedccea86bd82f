"""Starts the compiler process, and waits for it.

Two file locks say what is going on. `urgent` is held while kernels that someone waits for are compiled,
and `background` until the compiler process has ended.
"""

import fcntl
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Set
from contextlib import contextmanager
from typing import IO

from helios.process.compiling import jobs
from helios.wire.catalog import Catalog

_LONGEST_WAIT_S = 120.0  # the holder of a lock may have been stopped
_logger = logging.getLogger("helios.compiler")


def compile_ahead(catalog: Catalog, log_format: str, graph_shards: int = 1) -> None:
    """For `helios serve`, whose children then find the work under way. It does not wait."""
    plans = [generation.plan for generation in catalog.traversals]
    whole_graph = jobs.for_traversals(plans, graph_shards) | (
        jobs.FOR_EMBEDDINGS if catalog.embeddings else set()
    )
    urgent = jobs.not_done(jobs.before_ready(catalog) | whole_graph)
    later = jobs.not_done(jobs.for_serving() | jobs.for_sampling()) - urgent
    if urgent or later:
        with _locked("urgent", 0) as urgent_lock, _locked("background", 0) as background_lock:
            if urgent_lock and (urgent or background_lock):
                compiler = _start(urgent, later, log_format, urgent_lock, background_lock)
                threading.Thread(target=_wait_for, args=[compiler], name="compiler", daemon=True).start()
            elif urgent and jobs.marks_folder():
                _logger.info("waiting for another service of this machine, which is compiling kernels")


def load_kernels(wanted: set[str], log_format: str = "text", can_wait: Set[str] = frozenset()) -> None:
    """Returns once these jobs' kernels are in this process. Those that can wait are left to a running compiler."""
    from helios.kernels import pipeline  # Numba, which `helios serve` itself does without

    pipeline.set_up_numba()  # before the wait, while the compiler still leaves a core free
    if jobs.not_done(wanted):
        with _locked("urgent", _LONGEST_WAIT_S) as urgent_lock, _locked("background", 0) as background_lock:
            if urgent_lock and not background_lock:
                wanted = wanted - jobs.not_done(can_wait)
            if urgent_lock and (missing := jobs.not_done(wanted)):
                _wait_for(_start(missing, set(), log_format, urgent_lock, background_lock))
    for job in jobs.in_order(wanted):
        jobs.run(job)  # this compiles here whatever the compiler process could not


def load_compiled(wanted: Set[str], needed: Set[str] = frozenset()) -> None:
    """Loads those that are on disk, and the `needed` ones in any case. It starts no process."""
    from helios.kernels import pipeline

    pipeline.set_up_numba()
    for job in jobs.in_order(wanted - jobs.not_done(wanted) | needed):
        jobs.run(job)


def _start(
    urgent: set[str], later: set[str], log_format: str, *locks: IO[bytes] | None
) -> subprocess.Popen[bytes]:
    descriptors = [lock.fileno() for lock in locks if lock]
    arguments = [",".join(urgent), ",".join(later), log_format, str(descriptors[0]), str(os.getpid())]
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "helios.process.compiling.compiler", *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        pass_fds=descriptors,
        start_new_session=True,  # Ctrl-C is for its parent, with which it dies
    )


def _wait_for(compiler: subprocess.Popen[bytes]) -> None:
    if status := compiler.wait():
        _logger.warning("the compiler ended with status %d, so workers compile what is left", status)


@contextmanager
def _locked(name: str, wait_s: float) -> Iterator[IO[bytes] | None]:
    """None if the lock is not to be had. A process that is passed the file keeps the lock after this ends."""
    folder, deadline = jobs.marks_folder(), time.monotonic() + wait_s
    if folder is None:
        yield None
        return
    with open(folder / f"{name}.lock", "ab") as file:
        while not (is_ours := _try_lock(file)) and time.monotonic() < deadline:
            time.sleep(0.02)
        yield file if is_ours else None


def _try_lock(file: IO[bytes]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
