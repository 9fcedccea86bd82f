"""Puts records in order of key and time, and decides their ties as the service does."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from helios.kernels import offline as kernels
from helios.kernels.offline import Timeline
from helios.updates.batches import BEFORE_ALL_US
from helios.updates.times import LATEST_US


class Moments(NamedTuple):
    """For each of some vertices, the newest time that counts, and the clock by which its data expires."""

    as_of_us: np.ndarray
    clock_us: np.ndarray

    def at(self, rows: np.ndarray) -> "Moments":
        return Moments(self.as_of_us[rows], self.clock_us[rows])


def timeline_of(keys: np.ndarray, time_us: np.ndarray) -> Timeline:
    """From records that are already in order."""
    starts = np.flatnonzero(_starts_run([keys]))
    return Timeline(keys[starts], kernels.slots_for(keys[starts]), np.append(starts, len(keys)), time_us)


def live_spans(
    timeline: Timeline, keys: np.ndarray, moments: Moments, ttl_us: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each key's rows that had happened and had not expired."""
    starts, ends = kernels.spans(timeline, keys)
    if ttl_us is not None or moments.as_of_us.min(initial=LATEST_US) < LATEST_US:
        after_us = np.full(len(keys), BEFORE_ALL_US) if ttl_us is None else moments.clock_us - ttl_us
        kernels.narrow_spans(timeline.time_us, starts, ends, after_us, moments.as_of_us)
    return starts, ends


def winning_rows(
    identity: Sequence[np.ndarray],
    contents: Callable[[np.ndarray], list[np.ndarray]],
    keep_distinct: bool = False,
) -> np.ndarray:
    """Rows sorted by `identity`. Of those that share one, only the greatest by `contents(rows)` is kept.

    With `keep_distinct`, only exact repeats are dropped. Contents can be wide, so only ties need them.
    """
    order = np.lexsort(identity[::-1])
    kept = np.roll(_starts_run([column[order] for column in identity]), -1)
    tied = np.flatnonzero(~kept | ~np.roll(kept, 1))
    if len(tied):
        columns = [column[order[tied]] for column in identity] + contents(order[tied])
        by_contents = np.lexsort(columns[::-1])
        order[tied] = order[tied][by_contents]
        if keep_distinct:
            kept[tied] = _starts_run([column[by_contents] for column in columns])
    return order[kept]


def as_bytes(values: np.ndarray) -> np.ndarray:
    """Each row as one value that sorts as its little-endian bytes do."""
    return np.ascontiguousarray(values).reshape(-1).view(f"S{values[:1].nbytes}")


def _starts_run(columns: Sequence[np.ndarray]) -> np.ndarray:
    starts = np.ones(len(columns[0]), bool)
    starts[1:] = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return starts
