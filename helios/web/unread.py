"""Drops connections whose clients do not take their replies."""

import asyncio
import logging
import socket
from contextlib import suppress
from typing import NamedTuple

_logger = logging.getLogger("helios.web")


class _Blocked(NamedTuple):
    size: int
    timer: asyncio.TimerHandle


class UnreadReplies:
    """A connection goes once it has taken nothing for a while, or when all hold too much and it has waited longest."""

    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes, self._held_bytes = limit_bytes, 0
        self._blocked: dict[asyncio.Transport, _Blocked] = {}

    def watch(self, transport: asyncio.Transport, patience_s: float) -> None:
        """For a transport that cannot send all that it was given. Call it again after writing more."""
        self.forget(transport)
        size = transport.get_write_buffer_size()
        timer = asyncio.get_running_loop().call_later(patience_s, self._look_again, transport, patience_s)
        self._blocked[transport] = _Blocked(size, timer)
        self._held_bytes += size
        while self._held_bytes > self._limit_bytes and len(self._blocked) > 1:
            oldest = next(iter(self._blocked))
            self._drop(oldest, f"unread replies take more than {self._limit_bytes >> 20} MiB")

    def forget(self, transport: asyncio.Transport) -> None:
        if blocked := self._blocked.pop(transport, None):
            blocked.timer.cancel()
            self._held_bytes -= blocked.size

    def _drop(self, transport: asyncio.Transport, reason: str) -> None:
        _logger.warning("dropped the connection from %s: %s", transport.get_extra_info("peername"), reason)
        self.forget(transport)
        if not transport.is_closing():
            return transport.abort()
        # uvloop does not abort a transport that is closing, and closing waits for the client for ever.
        with suppress(OSError):
            if (lent := transport.get_extra_info("socket")) and lent.fileno() >= 0:
                with socket.fromfd(lent.fileno(), lent.family, lent.type) as connection:
                    connection.shutdown(socket.SHUT_RDWR)

    def _look_again(self, transport: asyncio.Transport, patience_s: float) -> None:
        if transport.get_write_buffer_size() < self._blocked[transport].size:
            self.watch(transport, patience_s)
        else:
            self._drop(transport, f"it took none of its reply for {patience_s:g} s")
