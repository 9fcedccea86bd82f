"""Decides when the next step begins. Much of a step's cost and time is the same however little it takes in."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice

from helios.cluster import topics
from helios.log.interface import Address, Fetched, Reader, Trimmed

Inputs = dict[Address, Fetched]

WORTH_A_STEP_BYTES = 16 << 10
LONGEST_PAUSE_S = 0.05
_PAUSE_PER_COMMIT = 2.0
_ECHO_WAIT_PER_COMMIT = 0.75


class Pacer:
    """Waits are measured in the last commit's duration, so that a quick log loses no freshness to them."""

    def __init__(
        self,
        reader: Reader,
        now_s: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], object] = time.sleep,
    ) -> None:
        self._reader, self._now_s, self._sleep = reader, now_s, sleep
        self._ended_s, self._commit_s = now_s(), 0.0
        self._echoes: set[Address] = set()
        self._took_writes = self._wants_can_wait = False
        self._written_s, self._between_writes_s = -math.inf, math.inf

    @contextmanager
    def committing(self, echoes: set[Address], wants_can_wait: bool) -> Iterator[None]:
        """`echoes` are the worker's own inputs that the step writes to."""
        began_s = self._now_s()
        yield
        self._ended_s, self._wants_can_wait = self._now_s(), wants_can_wait
        self._echoes = {at for at in echoes if not (wants_can_wait and at.topic == topics.WANTS)}
        self._commit_s = self._ended_s - began_s

    def poll(self, max_bytes: int, wait_s: float) -> Inputs:
        """As `Reader.poll`, but with a `wait_s` it may go on for a moment after the first records."""
        inputs = self._reader.poll(max_bytes, wait_s)
        if wait_s and inputs:
            with suppress(Trimmed):  # the next poll says so again, once these are taken
                self._await_echoes(inputs, max_bytes)
                self._await_a_write(inputs, max_bytes)
                self._gather_writes(inputs, max_bytes)
        self._commit_s, self._wants_can_wait, self._took_writes = 0.0, False, bool(_writes(inputs))
        if self._took_writes:
            now_s = self._now_s()
            self._written_s, self._between_writes_s = now_s, now_s - self._written_s
        return inputs

    def _await_echoes(self, inputs: Inputs, max_bytes: int) -> None:
        """Kafka shows records a moment after their commit. Wants that just miss a step wait for all of it."""
        while any(address not in inputs or not inputs[address].values for address in self._echoes):
            left_s = self._left_s(_ECHO_WAIT_PER_COMMIT * self._commit_s)
            if left_s <= 0 or not self._add(inputs, max_bytes, left_s):
                return

    def _await_a_write(self, inputs: Inputs, max_bytes: int) -> None:
        """If the next write is due soon, wants that can wait share its step."""
        if self._wants_can_wait and self._between_writes_s <= LONGEST_PAUSE_S:
            while not _writes(inputs):
                left_s = self._left_s(2 * self._between_writes_s)
                if left_s <= 0 or not self._add(inputs, max_bytes, left_s):
                    return

    def _gather_writes(self, inputs: Inputs, max_bytes: int) -> None:
        """Only small writes that come about as fast as steps do."""
        left_s = self._left_s(_PAUSE_PER_COMMIT * self._commit_s)
        if left_s > 0 and self._took_writes and _has_few_writes(inputs) and _bytes(inputs) < max_bytes:
            self._sleep(left_s)
            self._add(inputs, max_bytes, 0)

    def _left_s(self, pause_s: float) -> float:
        return self._ended_s + min(pause_s, LONGEST_PAUSE_S) - self._now_s()

    def _add(self, inputs: Inputs, max_bytes: int, wait_s: float) -> bool:
        room = max_bytes - _bytes(inputs)
        more = self._reader.poll(room, wait_s) if room > 0 else {}
        for address, fetched in more.items():
            inputs[address] = inputs[address].followed_by(fetched) if address in inputs else fetched
        return bool(more)


def _writes(inputs: Inputs) -> list[list[bytes]]:
    return [each.values for address, each in inputs.items() if each.values and address.topic != topics.WANTS]


def _has_few_writes(inputs: Inputs) -> bool:
    writes = _writes(inputs)
    # A backlog of single records is not worth measuring.
    first = islice(chain.from_iterable(writes), WORTH_A_STEP_BYTES)
    return bool(writes) and sum(map(len, first)) < WORTH_A_STEP_BYTES


def _bytes(inputs: Inputs) -> int:
    return sum(sum(map(len, fetched.values)) for fetched in inputs.values())
