"""Decides when the next step begins. Much of a step's cost and time is the same however little it takes in."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from helios.cluster import topics
from helios.log.interface import Address, Fetched, Reader, Trimmed

Inputs = dict[Address, Fetched]

WORTH_A_STEP_BYTES = 16 << 10
LONGEST_PAUSE_S = 0.05
_PAUSE_PER_STEP = 1.5
_ECHO_WAIT_PER_STEP = 0.5


class Pacer:
    """Waits are measured in the last step's duration, so they fit the log and the machine."""

    def __init__(
        self,
        reader: Reader,
        now_s: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], object] = time.sleep,
    ) -> None:
        self._reader, self._now_s, self._sleep = reader, now_s, sleep
        self._began_s = self._ended_s = now_s()
        self._step_s = 0.0
        self._echoes: set[Address] = set()
        self._took_writes = self._steady = False

    def committed(self, echoes: Iterable[Address]) -> None:
        """`echoes` are the worker's own inputs that the step wrote to."""
        self._ended_s, self._echoes = self._now_s(), set(echoes)
        self._step_s = self._ended_s - self._began_s

    def poll(self, max_bytes: int, wait_s: float) -> Inputs:
        """As `Reader.poll`, but with a `wait_s` it may go on for a moment after the first records."""
        inputs = self._reader.poll(max_bytes, wait_s)
        if wait_s and inputs:
            with suppress(Trimmed):  # the next poll says so again, once these are taken
                self._await_echoes(inputs, max_bytes)
                self._gather_writes(inputs, max_bytes)
        took_writes = any(each.values for address, each in inputs.items() if address.topic != topics.WANTS)
        self._steady, self._took_writes = took_writes and self._took_writes, took_writes
        self._began_s, self._step_s = self._now_s(), 0.0
        return inputs

    def _await_echoes(self, inputs: Inputs, max_bytes: int) -> None:
        """Kafka shows records a moment after their commit. Wants that just miss a step wait for all of it."""
        while any(address not in inputs or not inputs[address].values for address in self._echoes):
            left_s = self._left_s(_ECHO_WAIT_PER_STEP)
            if left_s <= 0 or not self._add(inputs, max_bytes, left_s):
                return

    def _gather_writes(self, inputs: Inputs, max_bytes: int) -> None:
        """Only small writes that come as fast as steps do. A lone write, and the wants that follow it, go at once."""
        size = _write_bytes(inputs)
        keeps_coming = self._steady or (self._took_writes and size > 0)
        is_small = size < WORTH_A_STEP_BYTES and _bytes(inputs) < max_bytes
        if keeps_coming and is_small and (left_s := self._left_s(_PAUSE_PER_STEP)) > 0:
            self._sleep(left_s)
            self._add(inputs, max_bytes, 0)

    def _left_s(self, steps: float) -> float:
        return self._ended_s + min(steps * self._step_s, LONGEST_PAUSE_S) - self._now_s()

    def _add(self, inputs: Inputs, max_bytes: int, wait_s: float) -> bool:
        room = max_bytes - _bytes(inputs)
        more = self._reader.poll(room, wait_s) if room > 0 else {}
        for address, fetched in more.items():
            inputs[address] = inputs[address].followed_by(fetched) if address in inputs else fetched
        return bool(more)


def _write_bytes(inputs: Inputs) -> int:
    return _bytes({address: each for address, each in inputs.items() if address.topic != topics.WANTS})


def _bytes(inputs: Inputs) -> int:
    return sum(sum(map(len, fetched.values)) for fetched in inputs.values())
