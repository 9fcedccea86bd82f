"""A reader process."""

import threading
from collections.abc import Sequence

from helios.process.compiling import jobs
from helios.process.compiling.launch import load_compiled
from helios.process.scheduling import run_promptly
from helios.process.stopping import serve_until_stopped
from helios.web.access import Tokens
from helios.web.server import Listener
from helios.web.upstream import Upstream
from serving_worker.peers import Peers
from serving_worker.reading.routes import ReaderRoutes
from serving_worker.reading.view import View
from serving_worker.shared.memory import VERSION, SharedMemory
from serving_worker.shared.tally import Tally


def run_reader(
    memory: SharedMemory, slot: int, shard: int, listeners: Sequence[Listener], keeper_address: bytes
) -> None:
    stopping, tokens = threading.Event(), Tokens()
    while not memory.words[VERSION]:  # until then, the keeper may still be compiling kernels
        stopping.wait(0.01)
    load_compiled(jobs.for_serving(), needed=jobs.FOR_READING)
    view = View(memory, slot, shard)
    view.catch_up()
    peers = Peers(view.peers, view.graph_id.decode(), tokens)
    routes = ReaderRoutes(view, peers, Upstream.at_unix_socket(keeper_address), Tally(memory, slot))
    run_promptly()
    serve_until_stopped(
        routes, listeners, tokens, stopping, after_closing=peers.close, shortcut=routes.shortcut
    )
