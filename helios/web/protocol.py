"""uvicorn's HTTP/1.1, with the bounds that it lacks: on a request's head, on pipelining and on silence."""

import asyncio

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from helios import limits


class BoundedProtocol(HttpToolsProtocol):
    """Headers are held whole before any token is checked. A request's first read does not count, so this is rough."""

    _held_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._expect_more()

    def data_received(self, data: bytes) -> None:
        request = self.scope
        self._held_bytes += len(data)
        super().data_received(data)
        if self.scope is not request:
            self._held_bytes = 0
        elif self._held_bytes > limits.MAX_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response(f"the URL and headers are larger than {limits.MAX_HEAD_BYTES >> 10} KiB")
        if len(self.pipeline) > limits.MAX_PIPELINED:
            self.transport.close()
        elif not self.pipeline and (
            self.cycle is None or self.cycle.response_complete or self.cycle.more_body
        ):
            self._expect_more()

    def on_body(self, body: bytes) -> None:
        self._held_bytes = 0
        super().on_body(body)

    def _expect_more(self) -> None:
        """uvicorn only times the silence after a reply."""
        if self.timeout_keep_alive_task is None:
            self.timeout_keep_alive_task = self.loop.call_later(
                self.timeout_keep_alive, self.timeout_keep_alive_handler
            )
