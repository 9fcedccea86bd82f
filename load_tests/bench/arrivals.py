"""Latency at a fixed arrival rate. A request is timed from when it was due, so a stall counts for all it delays."""

import gc
import re
import select
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np

from load_tests.bench.wrk import CONNECTIONS

_SILENCE_S = 30
_HTTP_HEAD = re.compile(rb"HTTP/1.1 200 .*?content-length: (\d+)\r\n(?:[^\r]+\r\n)*\r\n", re.DOTALL)


class Protocol(NamedTuple):
    port: int
    request: Callable[[int], bytes]
    head: re.Pattern[bytes]
    """Matches all of a good reply before its body, and captures the body's length."""
    tail_bytes: int = 0


class Latencies(NamedTuple):
    p50_ms: float
    p99_ms: float

    @classmethod
    def of(cls, seconds: Sequence[float]) -> "Latencies":
        return cls(*(1000 * np.percentile(seconds, [50, 99])).tolist())


def http(url: str) -> Protocol:
    parts = urlsplit(url)
    request = f"GET {parts.path}?seed=%d HTTP/1.1\r\nHost: 127.0.0.1\r\nAccept: application/msgpack\r\n\r\n"
    return Protocol(parts.port, lambda seed: (request % seed).encode(), _HTTP_HEAD)


def at_rate(protocol: Protocol, seeds: int | Sequence[int], rate: float, seconds: float) -> Latencies:
    drawn = np.random.default_rng().choice(seeds, max(1, int(rate * seconds)))
    requests = [protocol.request(seed) for seed in drawn.tolist()]
    with ExitStack() as exits:
        poller, sockets = exits.enter_context(select.epoll()), {}
        for _ in range(CONNECTIONS):
            connection = exits.enter_context(socket.create_connection(("127.0.0.1", protocol.port)))
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            poller.register(connection, select.EPOLLIN)
            sockets[connection.fileno()] = connection
        time.sleep(0.1)  # for the server to accept them
        gc.disable()
        exits.callback(gc.enable)
        return Latencies.of(_exchange(protocol, poller, sockets, requests, rate))


def _exchange(
    protocol: Protocol,
    poller: select.epoll,
    sockets: dict[int, socket.socket],
    requests: list[bytes],
    rate: float,
) -> list[float]:
    free, due_s, unread, latencies = list(sockets), {}, {}, []
    buffer, sent, started_s = bytearray(1 << 20), 0, time.perf_counter()
    while len(latencies) < len(requests):
        while free and sent < len(requests) and started_s + sent / rate <= time.perf_counter():
            number = free.pop()
            due_s[number] = started_s + sent / rate
            sockets[number].sendall(requests[sent])
            sent += 1
        # epoll's own timeout is in whole milliseconds, and select's is finer.
        if free and sent < len(requests):
            select.select([poller], [], [], max(0, started_s + sent / rate - time.perf_counter()))
        elif not select.select([poller], [], [], _SILENCE_S)[0]:
            raise RuntimeError(f"no reply came for {_SILENCE_S} s")
        for number, _ in poller.poll(0):
            if not (size := sockets[number].recv_into(buffer)):
                raise RuntimeError("the server closed a connection")
            if number not in unread:
                if not (head := protocol.head.match(buffer, 0, size)):
                    raise RuntimeError(f"a request failed: {bytes(buffer[: min(size, 400)])!r}")
                unread[number] = head.end() + int(head[1]) + protocol.tail_bytes
            unread[number] -= size
            if not unread[number]:
                del unread[number]
                latencies.append(time.perf_counter() - due_s[number])
                free.append(number)
    return latencies
