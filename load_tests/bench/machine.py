"""The tools, ports and processes of the machine that runs the benchmarks."""

import ctypes
import gc
import multiprocessing
import os
import platform
import re
import shutil
import socket
import subprocess
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]


class Missing(Exception):
    """A tool, peer or data set is not installed."""


def tool(name: str, package: str) -> str:
    if path := shutil.which(name):
        return path
    raise Missing(f"{name} is not installed; on Debian, run `apt-get install {package}`")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def cpu_s(pid: int) -> float:
    """Of a process and its living descendants."""
    total = 0.0
    for each in family(pid):
        with suppress(psutil.NoSuchProcess):
            total += sum(each.cpu_times()[:2])
    return total


def family(pid: int) -> list[psutil.Process]:
    process = psutil.Process(pid)
    return [process, *process.children(recursive=True)]


def pss_mb(pid: int) -> float:
    """Of a process and its descendants. A page that several of them map counts once."""
    return sum(each.memory_full_info().pss for each in family(pid)) / 2**20


def own_bytes(field: str) -> int:
    """One of this process's sizes in /proc, such as VmRSS."""
    return 1024 * int(re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())[1])


def trimmed_bytes() -> int:
    """The resident size, once the allocator has given back what is free."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return own_bytes("VmRSS")


def own_process() -> ProcessPoolExecutor:
    """For work that must not share the measuring process's GIL or heap."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def describe() -> str:
    cpus = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, Python {platform.python_version()}"
    )


def commit() -> str:
    with suppress(OSError):
        command = ["git", "describe", "--always", "--dirty"]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()
    return ""
