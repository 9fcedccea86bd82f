"""Lets a blocking read outlast its timeout while the other side is at work."""

import io
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from http.client import HTTPResponse
from typing import Any

from urllib3.connection import HTTPConnection, HTTPSConnection

_is_at_work: ContextVar[Callable[[], bool] | None] = ContextVar("is_at_work", default=None)


@contextmanager
def patience(is_at_work: Callable[[], bool] | None) -> Iterator[None]:
    """Within it, these connections call `is_at_work` when a read times out, and go on if it says so."""
    token = _is_at_work.set(is_at_work)
    try:
        yield
    finally:
        _is_at_work.reset(token)


class _PatientReader(io.RawIOBase):
    """A socket's own file cannot be read after a timeout. That one is kept only to keep the socket open."""

    def __init__(self, sock: socket.socket, file: io.IOBase, is_at_work: Callable[[], bool]) -> None:
        self._sock, self._file, self._is_at_work = sock, file, is_at_work

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            try:
                return self._sock.recv_into(buffer)
            except TimeoutError as error:
                if error.errno or not self._is_at_work():  # with a number, the connection is lost
                    raise

    def close(self) -> None:
        self._file.close()
        super().close()


class _Response(HTTPResponse):
    def __init__(self, sock: socket.socket, *arguments: Any, **options: Any) -> None:
        super().__init__(sock, *arguments, **options)
        if is_at_work := _is_at_work.get():
            self.fp = io.BufferedReader(_PatientReader(sock, self.fp, is_at_work))


class PlainConnection(HTTPConnection):
    response_class = _Response


class TlsConnection(HTTPSConnection):
    response_class = _Response
