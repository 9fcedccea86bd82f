"""Notices work that stands still, so that status can say what it waits for."""

from collections.abc import Iterable

PATIENCE_S = 30
"""Longer than Kafka takes to replace a leader or to abort a dead writer's transaction."""


class Standstills:
    """A wait is known by its text, so the text must change when the work moves. Any thread may read `problems`."""

    def __init__(self) -> None:
        self._since_s: dict[str, float] = {}
        self.problems: list[str] = []

    def note(self, waits: Iterable[str], now_s: float) -> None:
        """`waits` are all that there are now."""
        self._since_s = {wait: self._since_s.get(wait, now_s) for wait in waits}
        self.problems = [
            f"for over {PATIENCE_S} s, {wait}"
            for wait, since_s in self._since_s.items()
            if now_s - since_s > PATIENCE_S
        ]
