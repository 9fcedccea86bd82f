"""What the role processes share: options, the log, an HTTP server, a work loop, and a clean stop."""

import logging
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from starlette.types import ASGIApp

from helios.clock import CLOCK
from helios.cluster import presence
from helios.cluster.catalog_log import CatalogReader
from helios.errors import Unavailable
from helios.graph_file import check_name, read_graph_file
from helios.process import lifeline
from helios.process.compiling import jobs
from helios.process.compiling.launch import load_kernels
from helios.process.heap import reuse_freed_memory
from helios.process.listening import Endpoint, open_endpoint
from helios.process.logs import configure_logs
from helios.process.pinned_graph import pinned_graph
from helios.process.signals import exit_on_signals, print_stacks_on_a_signal, stop_on_signals
from helios.process.stopping import nothing, serve_until_stopped
from helios.process.storage import data_folder, open_log
from helios.web.access import Tokens
from helios.web.parser_shortcut import Shortcut
from helios.web.server import Hook
from helios.wire.catalog import Catalog

_RETRY_S = 1.0
_STOP_WAIT_S = 20.0
_logger = logging.getLogger("helios.process")


def worker_id(role: presence.Role, given: str | None, endpoint: Endpoint) -> str:
    machine = "".join(c if c.isascii() and c.isalnum() else "-" for c in socket.gethostname())[:40]
    return check_name(given or f"{role}-{machine}-{endpoint.port}", "worker")


class Role:
    def __init__(
        self,
        role: presence.Role,
        *,
        default_id: str | None = None,
        graph: Path,
        id: str | None,
        kafka: str | None,
        data_dir: Path | None,
        log_format: str,
        graph_fd: int | None,
        lifeline_fd: int | None = None,
        endpoint: Endpoint | None = None,
        **address: Any,
    ) -> None:
        """It listens at the `address`, unless it is given the `endpoint` that a parent has opened."""
        if lifeline_fd is not None:
            lifeline.hold(lifeline_fd)
        self.stopping, self.tokens = threading.Event(), Tokens()
        self.graph_file = (
            read_graph_file(graph)
            if graph_fd is None
            else pinned_graph(graph_fd, graph, with_models=role == "serving")
        )
        self.folder = data_folder(data_dir, self.graph_file)
        self.problem: str | None = None
        self._role, self._log_format, self._exits = role, log_format, ExitStack()
        self._endpoint = endpoint or open_endpoint(**address)
        self.url, self.given_id, self.on_kafka = self._endpoint.url, id, bool(kafka)
        self.id = worker_id(role, id or default_id, self._endpoint)
        configure_logs(self.id, log_format, logging.INFO if graph_fd is None else logging.WARNING)
        self.log = self._exits.enter_context(closing(open_log(self.graph_file, self.folder, kafka, self.id)))
        reuse_freed_memory()

    def __enter__(self) -> "Role":
        exit_on_signals()  # until `run`
        print_stacks_on_a_signal()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    def on_exit(self, action: Callable[[], object]) -> None:
        """Actions run in the reverse of this order."""
        self._exits.callback(action)

    def heartbeat(self) -> presence.Heartbeat:
        problems = [f"{self.id}: {problem}" for problem in (self.problem, CLOCK.problem()) if problem]
        return presence.Heartbeat(
            role=self._role, id=self.id, url=self.url, pid=os.getpid(), problems=problems
        )

    def wait_for_catalog(self) -> Catalog:
        with closing(CatalogReader(self.log)) as reader:
            if reader.latest() is None:
                _logger.info("waiting for a coordinator to create the graph %r", self.graph_file.schema.name)
            while (catalog := reader.latest()) is None:
                time.sleep(0.2)
            return catalog

    def load_kernels(self, wanted: set[str]) -> None:
        can_wait = wanted - jobs.before_ready(self.wait_for_catalog()) if jobs.not_done(wanted) else set()
        load_kernels(wanted, self._log_format, can_wait)

    def load_all_kernels(self, wanted: set[str]) -> None:
        """Leaves none to a compiler that is running in the background."""
        load_kernels(wanted, self._log_format)

    def run(
        self,
        app: ASGIApp,
        turn: Callable[[], object],
        before_closing: Hook = nothing,
        after_closing: Hook = nothing,
        shortcut: Shortcut | None = None,
    ) -> None:
        """Serves HTTP on this thread and repeats `turn` on another, until a signal or a fault stops both."""
        faults: list[BaseException] = []
        served = threading.Event()
        worker = threading.Thread(
            target=self._work, args=(turn, served, faults), name=self._role, daemon=True
        )
        stop_on_signals(self.stopping)
        worker.start()
        _logger.info("listening on %s", self.url)
        serve_until_stopped(
            app, self._endpoint.listeners, self.tokens, self.stopping, before_closing, after_closing, shortcut
        )
        served.set()
        worker.join(_STOP_WAIT_S)
        if worker.is_alive():  # it waits on a log that is out of reach, and a crash loses nothing
            os._exit(0)
        if faults:
            raise faults[0]

    def _work(self, turn: Callable[[], object], served: threading.Event, faults: list[BaseException]) -> None:
        while not served.is_set():
            try:
                turn()
                self.problem = None
            except Unavailable as error:
                if str(error) != self.problem:
                    _logger.warning("%s; trying again", error)
                self.problem = str(error)
                served.wait(_RETRY_S)
            except BaseException as error:
                faults.append(error)
                self.stopping.set()
                return
