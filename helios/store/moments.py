"""The times at which seeds see the graph."""

from typing import NamedTuple

import numpy as np

from helios.kernels.store.lanes import NO_LOWER_BOUND, NO_UPPER_BOUND


class Moments(NamedTuple):
    """For each of some vertices, the newest time that counts, and the clock by which its data expires."""

    as_of_us: np.ndarray
    clock_us: np.ndarray

    @classmethod
    def latest(cls, count: int, clock_us: int) -> "Moments":
        return cls(np.full(count, NO_UPPER_BOUND), np.full(count, clock_us))

    @property
    def earliest_us(self) -> int:
        return int(self.as_of_us.min(initial=NO_UPPER_BOUND))

    def at(self, rows: np.ndarray | slice) -> "Moments":
        return Moments(self.as_of_us[rows], self.clock_us[rows])

    def expired_up_to(self, ttl_us: int | None) -> np.ndarray:
        return np.full(len(self.clock_us), NO_LOWER_BOUND) if ttl_us is None else self.clock_us - ttl_us
