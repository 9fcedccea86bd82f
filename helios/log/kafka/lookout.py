"""Tells a consumer that has stopped fetching from one that has nothing to fetch. Both are silent."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass

from helios.log.interface import Address
from helios.log.kafka.background import in_background

# Time goes in rounds, at most one a poll, so that a caller who seldom polls is not taken for a stuck consumer.
ROUND_S = 1.0
ROUNDS_BETWEEN_QUESTIONS = 5
FIRST_PATIENCE_ROUNDS = 5
LONGEST_PATIENCE_ROUNDS = 80


@dataclass
class _Silence:
    rounds: int = 0
    stable_end: int = 0
    rounds_behind: int = 0
    patience: int = FIRST_PATIENCE_ROUNDS


class Lookout:
    """Asks another client where silent partitions end. It never waits for the answer."""

    def __init__(
        self,
        stable_ends: Callable[[list[Address]], dict[Address, int]],
        now_s: Callable[[], float] = time.monotonic,
    ) -> None:
        self._stable_ends, self._now_s = stable_ends, now_s
        self._silences: dict[Address, _Silence] = {}
        self._question: Future[dict[Address, int]] | None = None
        self._round_at_s, self._rounds = now_s() + ROUND_S, 0

    @property
    def is_due(self) -> bool:
        return self._now_s() >= self._round_at_s

    def heard(self, address: Address) -> None:
        """A seek is no sign of life: callers who give up on a stuck consumer seek again."""
        self._silences.pop(address, None)

    def overdue(self, positions: Mapping[Address, int]) -> list[Address]:
        """One round, over the partitions being fetched. Gives those whose records have long failed to come."""
        self._round_at_s, self._rounds = self._now_s() + ROUND_S, self._rounds + 1
        self._silences = {address: self._silences.get(address) or _Silence() for address in positions}
        self._take_the_answer()
        for address, silence in self._silences.items():
            silence.rounds += 1
            is_behind = positions[address] < silence.stable_end
            silence.rounds_behind = silence.rounds_behind + 1 if is_behind else 0
        self._ask()
        overdue = [address for address, each in self._silences.items() if each.rounds_behind > each.patience]
        if overdue:
            for silence in self._silences.values():
                # The next consumer is blamed only on a new answer, and later, in case fetches are merely slow.
                silence.patience = min(2 * silence.patience, LONGEST_PATIENCE_ROUNDS)
                silence.stable_end = silence.rounds_behind = 0
        return overdue

    def _ask(self) -> None:
        if self._question is None and self._rounds % ROUNDS_BETWEEN_QUESTIONS == 0:
            silent = [address for address, silence in self._silences.items() if silence.rounds > 1]
            if silent:
                self._question = in_background("lookout", lambda: self._stable_ends(silent))

    def _take_the_answer(self) -> None:
        if self._question is not None and self._question.done():
            answer, self._question = self._question, None
            # With no answer Kafka itself is out of reach, and a new consumer would do no better.
            ends = {} if answer.exception() else answer.result()
            for address, silence in self._silences.items():
                silence.stable_end = ends.get(address, 0)
