"""The compiler process. It leaves the kernels on disk, and takes the compiler's memory with it when it ends."""

import gc
import logging
import multiprocessing
import os
import sys
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import closing

from helios.kernels.pipeline import remember_operator_types, treat_numbas_functions_as_routines
from helios.kernels.stored import StoredKernel
from helios.process.compiling import jobs
from helios.process.compiling.progress import Progress
from helios.process.lifeline import die_with_parent
from helios.process.logs import configure_logs
from helios.process.scheduling import give_way


def main(urgent: list[str], later: list[str], log_format: str, urgent_lock: int) -> None:
    configure_logs("compiler", log_format, logging.INFO)
    gc.disable()  # the compiler makes millions of objects, and this process is short-lived
    treat_numbas_functions_as_routines()
    remember_operator_types()
    if urgent:
        with closing(Progress(sum(jobs.WEIGHTS[job] for job in urgent), log_format)) as progress:
            _compile_on_every_core(urgent, progress)
    os.close(urgent_lock)
    give_way(19)
    for job in later:
        _compile(job)


def _compile_on_every_core(names: list[str], progress: Progress) -> None:
    # First and here, so that every fork inherits Numba's set-up and the routines that all kernels share.
    progress.show(0)
    _compile(jobs.COMMON)
    progress.show(jobs.WEIGHTS[jobs.COMMON] if jobs.COMMON in names else 0)
    if rest := [name for name in names if name != jobs.COMMON]:
        forks = multiprocessing.get_context("fork")
        with ProcessPoolExecutor(min(len(rest), _cores()), forks, die_with_parent, (os.getpid(),)) as pool:
            for finished in as_completed([pool.submit(_compile, name) for name in rest]):
                progress.show(jobs.WEIGHTS[finished.result()])


def _compile(job: str) -> str:
    jobs.run(job)
    if StoredKernel.save_failed:  # it has said why, and nobody could load what is compiled here
        os._exit(1)
    jobs.mark_done(job)
    return job


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


if __name__ == "__main__":
    die_with_parent(int(sys.argv[5]))
    urgent, later = (jobs.in_order(filter(None, names.split(","))) for names in sys.argv[1:3])
    try:
        main(urgent, later, log_format=sys.argv[3], urgent_lock=int(sys.argv[4]))
    except BrokenExecutor:  # a fork has ended, and the parent reports the failure
        os._exit(1)
    os._exit(0)  # freeing all that the compiler made would take a second
