"""What a log says when its storage has been damaged."""

from helios.errors import Unavailable
from helios.log.interface import Address, Trimmed


class DamagedLog(Unavailable):
    """It is no fault of the request, and a worker goes on with what it holds."""


class Lost(Trimmed):
    """Records amid a partition are gone or damaged. What copes with a trimmed start copes with this too."""

    def __init__(self, address: Address, wanted: int, start: int, cause: str) -> None:
        super().__init__(address, wanted, start)
        self.args = (
            f"offsets {wanted} to {start - 1} of {address.topic}[{address.partition}] are missing: {cause}",
        )
