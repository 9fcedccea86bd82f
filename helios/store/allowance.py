"""Bounds a request by the work that it really does, and by the size of its answer."""

from helios import limits
from helios.errors import TooLarge

UNBOUNDED = 2**62


class Allowance:
    """With `UNBOUNDED` edges, the answer may have any size too."""

    def __init__(self, edges: int, advice: str) -> None:
        self._edges, self.left, self._advice = edges, edges, advice

    def spend(self, edges: int) -> None:
        self.left -= edges
        if self.left < 0:
            raise TooLarge(f"this request would examine more than {self._edges:,} edges; {self._advice}")

    def check_answer(self, edges: int, size: int) -> None:
        if self._edges != UNBOUNDED and (edges > limits.MAX_ANSWER_EDGES or size > limits.MAX_ANSWER_BYTES):
            most = f"{limits.MAX_ANSWER_EDGES:,} edges or {limits.MAX_ANSWER_BYTES >> 20} MiB"
            raise TooLarge(f"the answer has more than {most}; ask for fewer seeds")


def walk_allowance(bounded: bool = True) -> Allowance:
    edges = limits.MAX_WALK_WORK if bounded else UNBOUNDED
    return Allowance(edges, "ask for fewer seeds, or bring p and q closer to 1")
