"""Trims on a thread of its own: a trim waits for every copy of the log, and no barrier should wait with it."""

import logging
import threading
from collections.abc import Callable

from helios.errors import Unavailable
from helios.log.interface import Refused

# A restart of a broker fails a trim or two, which harms nothing.
_FAILURES_TOLERATED = 3
_STOP_WAIT_S = 1.0
_logger = logging.getLogger("helios.coordinator")


class TrimThread:
    def __init__(self, trim: Callable[[], object], period_s: float) -> None:
        self._trim, self._period_s = trim, period_s
        self._failures, self._refused = 0, False
        self._fault: BaseException | None = None
        self.problem: str | None = None
        """Set while trims keep failing. A log that refuses them outright only gets a warning."""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="trimming", daemon=True)
        self._thread.start()

    def check(self) -> None:
        """Raises what ended the thread, if anything has."""
        if self._fault:
            raise self._fault

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(_STOP_WAIT_S)

    def _run(self) -> None:
        try:
            while not self._stopping.wait(self._period_s):
                self._turn()
        except BaseException as error:
            self._fault = error

    def _turn(self) -> None:
        try:
            self._trim()
        except Refused as error:
            if not self._refused:
                _logger.warning("the log refuses to be trimmed, so it will keep growing: %s", error)
            self._refused = True
        except Unavailable as error:
            self._failures += 1
            if self._failures > _FAILURES_TOLERATED:
                problem = f"trimming keeps failing, so the log is growing: {error}"
                if not self.problem:
                    _logger.warning("%s", problem)
                self.problem = problem
            return
        self._failures, self.problem = 0, None
