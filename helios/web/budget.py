"""Bounds the memory that requests hold together. It is for the event loop's thread alone."""

from helios.errors import Overloaded


class NoRoom(Overloaded):
    def __init__(self, what: str, needed_bytes: int) -> None:
        super().__init__(
            f"this worker's memory for {what} is taken, and this one needs {needed_bytes:,} bytes"
        )
        self.needed_bytes = needed_bytes


class Budget:
    """A share of up to `small_bytes` always fits, so that large requests cannot shut small ones out."""

    def __init__(self, what: str, limit_bytes: int, small_bytes: int = 0) -> None:
        self.what, self.limit_bytes, self.small_bytes = what, limit_bytes, small_bytes
        self.held_bytes = 0

    @property
    def room_bytes(self) -> int:
        """The largest new share that fits."""
        return max(self.small_bytes, self.limit_bytes - self.held_bytes)


class Share:
    """What one request holds of a budget, until the end of its `with` block."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._size = budget, 0

    def __enter__(self) -> "Share":
        return self

    def __exit__(self, *exception: object) -> None:
        self._budget.held_bytes -= self._size

    def add(self, size: int) -> None:
        self.resize(self._size + size)

    def resize(self, size: int) -> None:
        """A share that is alone may pass the limit, or its request could never be served."""
        budget = self._budget
        others = budget.held_bytes - self._size
        if others and size > max(self._size, budget.small_bytes, budget.limit_bytes - others):
            raise NoRoom(budget.what, size)
        budget.held_bytes, self._size = others + size, size
