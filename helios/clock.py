"""The time as the service's processes know it.

What has expired never comes back, so a wall clock that is wrong for a moment must not be believed.
"""

import time
from collections.abc import Callable

_TOLERANCE_US = 10_000_000


def _wall_us() -> int:
    return time.time_ns() // 1000


def _elapsed_us() -> int:
    # On Linux the plain monotonic clock stands still while the machine sleeps. Elsewhere it goes on.
    return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)) // 1000


class SteadyClock:
    """Follows the wall clock while the monotonic clock confirms it, and otherwise the monotonic clock."""

    def __init__(
        self, wall_us: Callable[[], int] = _wall_us, elapsed_us: Callable[[], int] = _elapsed_us
    ) -> None:
        self._wall_us, self._elapsed_us = wall_us, elapsed_us
        self._origin_us = wall_us() - elapsed_us()

    def now_us(self) -> int:
        wall_us, jump_us = self._read()
        return wall_us - jump_us

    def now_s(self) -> float:
        return self.now_us() / 1e6

    def problem(self) -> str | None:
        _, jump_us = self._read()
        if not jump_us:
            return None
        jumped = f"the wall clock jumped {abs(jump_us) / 1e6:,.0f} s {'ahead' if jump_us > 0 else 'back'}"
        return f"{jumped}, and is not followed; set it right, or restart this process if it is right now"

    def _read(self) -> tuple[int, int]:
        """The wall clock, and by how much it has jumped."""
        before_us, wall_us, after_us = self._elapsed_us(), self._wall_us(), self._elapsed_us()
        if after_us - before_us > _TOLERANCE_US // 10:  # the process was paused between the readings
            return self._read()
        jump_us = wall_us - after_us - self._origin_us
        if abs(jump_us) > _TOLERANCE_US:
            return wall_us, jump_us
        self._origin_us = wall_us - after_us
        return wall_us, 0


CLOCK = SteadyClock()
"""One for the process, so that all of its threads agree."""
