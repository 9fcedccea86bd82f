"""Bounds a request by the work that it really does."""

from helios.errors import TooLarge

UNBOUNDED = 2**62


class Allowance:
    def __init__(self, edges: int, advice: str) -> None:
        self._edges, self.left, self._advice = edges, edges, advice

    def spend(self, edges: int) -> None:
        self.left -= edges
        if self.left < 0:
            raise TooLarge(f"this request would examine more than {self._edges:,} edges; {self._advice}")
