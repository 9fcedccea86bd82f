"""For calls into librdkafka that the caller cannot wait for, or that may ignore their timeouts."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from helios.errors import Unavailable

T = TypeVar("T")


def in_background(name: str, call: Callable[[], T]) -> Future[T]:
    """On a thread of its own, which nothing waits for, not even the process's exit."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name=name, daemon=True).start()
    return outcome


class Lookup(Generic[T]):
    """Asks one question again and again, in the background. No call waits."""

    def __init__(self, question: Callable[[], T], period_s: float) -> None:
        self.answer: T | None = None
        """The last that came."""
        self.problem: str | None = None
        """Why the last try failed, if it did."""
        self._question, self._period_s = question, period_s
        self._asking: Future[T] | None = None
        self._ask_at_s = 0.0

    def follow(self) -> T | None:
        self._collect()
        if self._asking is None and time.monotonic() >= self._ask_at_s:
            self._ask_at_s = time.monotonic() + self._period_s
            self._asking = in_background("lookup", self._question)
        return self.answer

    def first_answer(self) -> T | None:
        """Asks only until there is one."""
        self._collect()
        return self.follow() if self.answer is None else self.answer

    def _collect(self) -> None:
        if self._asking is not None and self._asking.done():
            asked, self._asking = self._asking, None
            try:
                self.answer, self.problem = asked.result(), None
            except Unavailable as error:
                self.problem = str(error)
