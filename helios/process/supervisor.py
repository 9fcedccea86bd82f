"""Runs every role on one machine, behind one port."""

import os
import signal
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from helios.clock import CLOCK
from helios.cluster.catalog_log import CatalogReader
from helios.cluster.file_models import note_unpublished
from helios.cluster.model_status import refusals
from helios.cluster.presence import Roster
from helios.cluster.setup import apply_graph_file, refuse_second_coordinator
from helios.cluster.status import cluster_status
from helios.errors import HeliosError, Unavailable
from helios.graph_file import read_graph_file_and_text
from helios.models.loading import check_upload, load_models, with_checked_embeddings
from helios.process.children import Child, running_module
from helios.process.compiling.launch import compile_ahead
from helios.process.cores import default_readers
from helios.process.listening import listen, load_certificate, url_of
from helios.process.pinned_graph import pin_graph
from helios.process.storage import data_folder, lock, open_log
from helios.sources.reading import check_formats
from helios.web.access import Tokens
from helios.wire.catalog import Catalog

# A process frozen in a SQLite write locks out all others. On Kafka it is only out of the group.
_SILENCE_S = {"sqlite": 10.0, "kafka": 60.0}
_STOP_S = 30.0
_RETIRE_AFTER_S = 2.0


@dataclass(frozen=True)
class Settings:
    graph: Path
    kafka: str | None = None
    data_dir: Path | None = None
    host: str = "127.0.0.1"
    port: int = 8080
    insecure: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    log_format: str = "text"
    samplers: int = 1
    shards: int | None = None
    replicas: int = 1
    cache_mb: int = 1024
    replace_queries: bool = False
    checkpoint_seconds: float = 60.0
    readers: int | None = None
    graph_shards: int = 1


def _session_of(pid: int) -> int | None:
    """Each child leads a session of its own, so this names the child that a serving worker's keeper belongs to."""
    try:
        return os.getsid(pid)
    except OSError:
        return None


class Supervisor:
    """For the main thread, which children are tied to. Everything that can be refused is checked before any starts."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._exits = settings, ExitStack()
        self._children: dict[str, Child] = {}
        self._leaving: list[Child] = []
        self._spare_since_s: float | None = None
        self.stopping = threading.Event()

    def __enter__(self) -> Self:
        with ExitStack() as exits:
            settings = self._settings
            file, text = read_graph_file_and_text(settings.graph)
            if file.models:
                load_models(file)
                file = with_checked_embeddings(file)
            if settings.kafka:
                check_formats(file.sources, file.registries)
            load_certificate(settings.tls_cert, settings.tls_key)
            self._front = exits.enter_context(
                listen(settings.host, settings.port, Tokens(), settings.insecure)
            )
            self.url = url_of(self._front, bool(settings.tls_cert), "127.0.0.1")
            self._folder = data_folder(settings.data_dir, file)
            exits.enter_context(lock(self._folder, "serve", "`helios serve`"))
            self._pinned = pin_graph(text, file, self._folder, exits)
            self._log = exits.enter_context(
                closing(open_log(file, self._folder, settings.kafka, "coordinator"))
            )
            self._catalogs = exits.enter_context(closing(CatalogReader(self._log)))
            if settings.kafka:  # on SQLite, the folder's lock has seen to this
                refuse_second_coordinator(self._log, file.schema.name)
            self.catalog = apply_graph_file(
                self._log,
                file,
                settings.shards,
                settings.replace_queries,
                nothing_running=True,
                check_model=check_upload,
            )
            note_unpublished(self.catalog, bool(settings.kafka))
            compile_ahead(self.catalog, settings.log_format, settings.graph_shards)
            self._roster = exits.enter_context(closing(Roster(self._log)))
            for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
                is_under_nohup = number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN
                if not is_under_nohup:
                    earlier_handler = signal.signal(number, lambda *_: self.stopping.set())
                    exits.callback(signal.signal, number, earlier_handler)
            exits.callback(self._stop_children)
            self._start_children()
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    def wait_until_ready(self) -> bool:
        """False if it was told to stop first."""
        while not self.stopping.wait(0.02):
            for child in self._children.values():
                if child.exit_code == 1:  # a refusal, which another try would only repeat
                    raise HeliosError(f"{child.name} could not start, for the reason above")
            self._tend()
            self._follow_catalog()
            self._roster.listen(0)
            if self._is_ready():
                return True
        return False

    def _is_ready(self) -> bool:
        workers, children = self._roster.workers.values(), {(c.name, c.pid) for c in self._children.values()}
        own = [
            worker.beat for worker in workers if (worker.beat.id, _session_of(worker.beat.pid)) in children
        ]
        starting = self._children.keys() - {beat.id for beat in own if beat.ready}
        if failed := [version for version in self.catalog.model_versions if refusals(version, own)]:
            for version in failed:
                if version.from_file and not version.active:
                    raise HeliosError(refusals(version, own)[0])
            # Any other is left to status, since the graph must be up for it to be replaced or removed.
            return all(name.startswith("graph") for name in starting)
        status = cluster_status(self.catalog, workers, self._roster.summary, CLOCK.now_s())
        return not starting and bool(status["ready"])

    def supervise(self, seconds: float | None = None) -> None:
        """Keeps the children running until it is told to stop."""
        # On its own thread, so that a log that is out of reach never delays a restart.
        watcher = threading.Thread(target=self._watch_catalog, name="catalog", daemon=True)
        watcher.start()
        deadline = time.monotonic() + (seconds if seconds is not None else float("inf"))
        while not self.stopping.wait(0.1) and time.monotonic() < deadline:
            self._tend()
        self.stopping.set()
        watcher.join(1.0)

    def _watch_catalog(self) -> None:
        while not self.stopping.wait(0.5):
            self._follow_catalog()

    def _follow_catalog(self) -> None:
        with suppress(Unavailable):
            self.catalog = self._catalogs.latest() or self.catalog

    def _tend(self) -> None:
        self._match_workers(self.catalog)
        for child in self._children.values():
            child.keep_running(_SILENCE_S["kafka" if self._settings.kafka else "sqlite"])

    def _start(
        self, name: str, module: str, own: Sequence[str] = (), descriptors: Sequence[int] = ()
    ) -> None:
        settings = self._settings
        shared = [
            "--data-dir",
            str(self._folder),
            "--host",
            "127.0.0.1",
            "--port",
            "0",
            "--log-format",
            settings.log_format,
            "--graph-fd",
            str(self._pinned[0]),
        ]
        arguments = [str(settings.graph.absolute()), *shared, "--kafka", settings.kafka or "", *own]
        self._children[name] = Child(
            name, running_module(module, ["--id", name, *arguments], [*self._pinned, *descriptors])
        )

    def _start_children(self) -> None:
        # These are about the front port, not the children's own.
        for variable in ("ADVERTISE", "TLS_CERT", "TLS_KEY"):
            os.environ.pop(f"HELIOS_{variable}", None)
        self._match_workers(self.catalog)
        for number in range(self._settings.samplers):
            self._start(f"sampling-{number}", "sampling_worker.main")
        checkpoints = ["--checkpoint-seconds", str(self._settings.checkpoint_seconds)]
        self._start("coordinator", "coordinator.main", [*checkpoints, "--resume"])

    def _match_workers(self, catalog: Catalog) -> None:
        """Starts the workers that a new number of shards or a new query needs, and stops those left spare."""
        shards, replicas = max([catalog.shards, *catalog.layouts]), self._settings.replicas
        wanted = {
            f"serving-{shard}-{replica}": partial(self._start_serving_worker, shard, shards * replicas)
            for shard in range(shards)
            for replica in range(replicas)
        }
        for shard in range(self._settings.graph_shards if catalog.traversals or catalog.embeddings else 0):
            wanted[f"graph-{shard}"] = partial(self._start_graph_worker, shard)
        self._leaving = [child for child in self._leaving if child.exit_code is None]
        for name in wanted.keys() - self._children.keys() - {child.name for child in self._leaving}:
            wanted[name](name)
        spare = [name for name in self._children.keys() - wanted if name.startswith(("serving", "graph"))]
        self._spare_since_s = (self._spare_since_s or time.monotonic()) if spare else None
        if self._spare_since_s and time.monotonic() - self._spare_since_s > _RETIRE_AFTER_S:
            for name in spare:
                self._leaving.append(self._children.pop(name))
                self._leaving[-1].ask_to_stop()

    def _start_graph_worker(self, shard: int, name: str) -> None:
        arguments = ["--shard", str(shard), "--graph-shards", str(self._settings.graph_shards)]
        arguments += ["--checkpoint-seconds", str(self._settings.checkpoint_seconds)]
        self._start(name, "graph_worker.main", arguments)

    def _start_serving_worker(self, shard: int, serving_workers: int, name: str) -> None:
        settings, descriptors = self._settings, []
        arguments = ["--shard", str(shard), "--cache-mb", str(settings.cache_mb)]
        arguments += ["--readers", str(settings.readers or default_readers(serving_workers))]
        # The replicas of shard 0 share the front socket, which stays open here while any of them restarts.
        if shard == 0:
            descriptors = [self._front.fileno()]
            arguments += ["--front-fd", str(self._front.fileno())]
            for flag, path in (("--tls-cert", settings.tls_cert), ("--tls-key", settings.tls_key)):
                arguments += [flag, str(path.absolute())] if path else []
        self._start(name, "serving_worker.main", arguments, descriptors)

    def _stop_children(self) -> None:
        children = [*self._children.values(), *self._leaving]
        for child in children:
            child.ask_to_stop()
        deadline = time.monotonic() + _STOP_S
        for child in children:
            child.wait(deadline)
