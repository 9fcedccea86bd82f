"""uvicorn's HTTP/1.1, with the bound on a request's head that it lacks."""

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from helios import limits


class BoundedProtocol(HttpToolsProtocol):
    """Headers are held whole before any token is checked. A request's first read does not count, so this is rough."""

    _held_bytes = 0

    def data_received(self, data: bytes) -> None:
        request = self.scope
        self._held_bytes += len(data)
        super().data_received(data)
        if self.scope is not request:
            self._held_bytes = 0
        elif self._held_bytes > limits.MAX_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response(f"the URL and headers are larger than {limits.MAX_HEAD_BYTES >> 10} KiB")

    def on_body(self, body: bytes) -> None:
        self._held_bytes = 0
        super().on_body(body)
