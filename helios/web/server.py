"""Runs uvicorn on sockets that are already open, with this package's gate, protocol and acceptor."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import uvicorn
from starlette.types import ASGIApp

from helios.web.accepting import accept_forever
from helios.web.access import Tokens, is_loopback
from helios.web.gate import Gate
from helios.web.parser_shortcut import Shortcut, protocol_with
from helios.web.protocol import BoundedProtocol

Hook = Callable[[], Awaitable[object]]

Listener = tuple[socket.socket, ssl.SSLContext | None]


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the process has its own handlers


async def serve(
    app: ASGIApp,
    shortcut: Shortcut | None,
    listeners: Sequence[Listener],
    tokens: Tokens,
    stopping: threading.Event,
    before_closing: Hook,
    after_closing: Hook,
) -> None:
    """Until `stopping` is set, or a server fails."""
    servers, serving, accepting = [], [], []
    for listener, tls in listeners:
        # What comes over a Unix socket was passed on by a process that has checked its Host.
        on_loopback = listener.family != socket.AF_UNIX and is_loopback(listener.getsockname()[0])
        gate = Gate(app, tokens, on_loopback)
        protocol = protocol_with(shortcut, gate) if shortcut else BoundedProtocol
        server = _Server(_config(gate, protocol))
        new_connection = partial(protocol, server.config, server.server_state, {})
        servers.append(server)
        serving.append(asyncio.create_task(server.serve([])))
        accepting.append(asyncio.create_task(accept_forever(listener, new_connection, tls)))
    while not stopping.is_set() and not any(task.done() for task in serving + accepting):
        await asyncio.sleep(0.05)
    await before_closing()
    for task in accepting:
        task.cancel()
    await asyncio.wait(accepting)
    for server, (listener, _) in zip(servers, listeners, strict=True):
        listener.close()
        server.should_exit = True
    await asyncio.gather(*serving)
    await after_closing()


def _config(gate: Gate, protocol: type[BoundedProtocol]) -> uvicorn.Config:
    config = uvicorn.Config(
        gate,
        http=protocol,
        ws="none",
        lifespan="off",
        interface="asgi3",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=5,
    )
    config.load()
    return config
