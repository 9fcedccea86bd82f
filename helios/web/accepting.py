"""Accepts connections in bursts.

libuv takes one for each turn of the loop. On a busy server a turn is tens of milliseconds, so the last of a
pool's new connections would wait for seconds.
"""

import asyncio
import logging
import resource
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

_BURST = 32  # few enough that replicas on one socket still share a pool's connections
_PAUSE_S = 1.0
_OPEN_FILES = 65_536


def _allow_many_connections() -> None:
    """Under the usual soft limit of 1,024 files, 500 waiting barriers would leave none for a read."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


async def accept_forever(
    listener: socket.socket, protocol: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None
) -> None:
    loop = asyncio.get_running_loop()
    opening: set[asyncio.Task] = set()

    async def open_connection(connection: socket.socket) -> None:
        with suppress(OSError):  # the peer has gone, or failed the handshake
            if connection.family != socket.AF_UNIX:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await loop.connect_accepted_socket(protocol, connection, ssl=tls)

    def take(connection: socket.socket) -> None:
        task = loop.create_task(open_connection(connection))
        opening.add(task)
        task.add_done_callback(opening.discard)

    _allow_many_connections()
    listener.setblocking(False)
    while True:
        try:
            take((await loop.sock_accept(listener))[0])
            for _ in range(_BURST - 1):
                take(listener.accept()[0])
        except (BlockingIOError, ConnectionAbortedError):
            pass
        except OSError as error:  # out of file descriptors
            logging.getLogger("helios.web").warning("cannot accept a connection: %s", error)
            await asyncio.sleep(_PAUSE_S)
