"""How many cores this process may use, and so how many readers a serving worker gets."""

import math
import os
from contextlib import suppress
from pathlib import Path

_MOST_READERS = 16


def default_readers(serving_workers: int = 1) -> int:
    """Half of the cores, shared among a machine's serving workers. The rest are for taking in updates."""
    return min(max(1, usable_cores() // 2 // serving_workers), _MOST_READERS)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0))
    with suppress(OSError, ValueError):  # a container's quota, which is "max" if it has none
        quota_us, period_us = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores, math.ceil(quota_us / period_us))
    return cores
