"""Serves HTTP until a signal says to stop."""

import gc
import threading
from collections.abc import Sequence

import uvloop
from starlette.types import ASGIApp

from helios.process.signals import stop_on_signals
from helios.web.access import Tokens
from helios.web.parser_shortcut import Shortcut
from helios.web.server import Hook, Listener, serve

_GC_OBJECTS = 50_000  # a batch of Kafka messages would otherwise be scanned many times over


async def nothing() -> None:
    pass


def serve_until_stopped(
    app: ASGIApp,
    listeners: Sequence[Listener],
    tokens: Tokens,
    stopping: threading.Event,
    before_closing: Hook = nothing,
    after_closing: Hook = nothing,
    shortcut: Shortcut | None = None,
) -> None:
    stop_on_signals(stopping)
    gc.freeze()  # what exists now lives as long as the process, and scanning it would stall requests
    gc.set_threshold(_GC_OBJECTS)
    uvloop.run(serve(app, shortcut, listeners, tokens, stopping, before_closing, after_closing))
