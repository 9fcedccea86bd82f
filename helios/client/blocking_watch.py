"""What `Client.watch` returns."""

import os
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from typing import Self
from urllib.parse import urlsplit

from helios.client.calls import Call, Reply, Request
from helios.client.watching import Watching
from helios.outputs import Embeddings
from helios.web.access import client_context
from helios.web.events import LOST_S

Requester = Callable[[Request], Reply]

_CONNECT_S = 2.0
_READ_BYTES = 1 << 20


class _Closed(Exception):
    pass


class Watch:
    """An iterator of `Embeddings`, one for each batch of changes. It ends only when it is closed.

    Example:
        with client.watch("risk", above=0.9) as changes:
            for batch in changes:
                print(batch.vertex, batch.id, batch.values)
    """

    def __init__(
        self, watching: Watching, run: Callable[[Call[None], Requester], None], request: Requester
    ) -> None:
        self._watching, self._run, self._plain_request = watching, run, request
        self._socket: socket.socket | None = None
        self._response: HTTPResponse | None = None
        self._is_closed, self._reading, self._pid = False, threading.Lock(), os.getpid()
        self._run(watching.begin(), self._request)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Embeddings:
        watching = self._watching
        try:
            with self._reading:
                while not self._is_closed:
                    if watching.batches:
                        return watching.batches.popleft()
                    if chore := watching.chore():
                        self._run(chore, self._request)
                    else:
                        watching.take(self._read())
        except _Closed:
            pass
        except BaseException:  # even an interrupt, which may have come between reading bytes and using them
            self._is_closed = True
            raise
        finally:
            if self._is_closed:
                self.close()
        raise StopIteration

    def close(self) -> None:
        """Ends the watch, as leaving a `with` block does. A loop over it in another thread then ends."""
        self._is_closed = True
        if (connection := self._socket) and os.getpid() == self._pid:  # a forked child shares the socket
            with suppress(OSError):  # this wakes a thread that is reading, which TLS's own method would upset
                socket.socket.shutdown(connection, socket.SHUT_RDWR)
        if self._reading.acquire(blocking=False):  # or else the reader does it
            try:
                self._hang_up()
            finally:
                self._reading.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        self._hang_up()

    def _read(self) -> bytes:
        assert self._response
        try:
            return self._response.read1(_READ_BYTES)
        except (OSError, HTTPException, ValueError):
            return b""

    def _request(self, request: Request) -> Reply:
        if self._is_closed:
            raise _Closed
        if request.target != self._watching.target:
            return self._plain_request(request)
        self._hang_up()
        try:
            reply = self._open(request)
        except (OSError, HTTPException) as error:
            reply = Reply(0, str(getattr(error, "strerror", None) or error).encode())
        if reply.status != 200:
            self._hang_up()
        return reply

    def _open(self, request: Request) -> Reply:
        """On a connection of its own, whose socket `close` can reach."""
        url = urlsplit(request.url)
        connection = (
            HTTPSConnection(url.netloc, timeout=_CONNECT_S, context=client_context())
            if url.scheme == "https"
            else HTTPConnection(url.netloc, timeout=_CONNECT_S)
        )
        connection.connect()
        self._socket = opened = connection.sock
        if self._is_closed:
            raise _Closed
        opened.settimeout(request.timeout_s)
        connection.request("GET", url.path + request.target, headers=request.headers | self._watching.headers)
        self._response = response = connection.getresponse()
        if response.status != 200:
            return Reply(response.status, response.read())
        with suppress(OSError):  # a reply that ends its connection has the socket to itself
            opened.settimeout(LOST_S)
        return Reply(200, b"")

    def _hang_up(self) -> None:
        for part in (self._response, self._socket):
            if part is not None:
                part.close()
        self._socket = self._response = None
