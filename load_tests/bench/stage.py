"""A run's settings, and the clusters and peers that its sections share, each started when first needed."""

import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from load_tests.bench import graphs
from load_tests.bench.machine import ROOT, Missing
from load_tests.bench.peers.sorted_sets import Redis
from load_tests.bench.service import Service
from tests.broker.jars import NoBroker
from tests.broker.local import LocalBroker

RELEASE = "009d898"
"""The earlier release that this checkout is set against."""


@dataclass
class Stage:
    folder: Path
    scale: float
    seconds: int
    repeats: int
    quick: bool
    with_kafka: bool
    subjects: Collection[str]
    rates: Collection[int]
    """These two may narrow the section `live`."""
    readers: int | None
    _running: dict[str, tuple[ExitStack, Any]] = field(default_factory=dict)

    @cached_property
    def graph(self) -> graphs.Graph:
        return graphs.accounts(self.scale)

    @property
    def rough(self) -> bool:
        return self.quick or self.scale < 0.1

    @property
    def window_s(self) -> int:
        """How long a run of the headline workload lasts."""
        return 1 if self.quick else 5

    @property
    def peak_s(self) -> int:
        """A peak rate needs less time than a P99 does."""
        return 1 if self.quick else 3

    @property
    def sqlite(self) -> Service:
        return self._shared("sqlite", lambda: self.new_service(self.graph))

    @property
    def kafka(self) -> Service:
        return self._shared("kafka", self._on_kafka)

    @property
    def redis(self) -> Redis:
        return self._shared("redis", lambda: self.new_redis(self.graph))

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    @contextmanager
    def new_service(self, graph: graphs.Graph, *flags: object, **options: Any) -> Iterator[Service]:
        """It has the graph's features, and no edges yet."""
        with self.scratch() as folder, Service(folder, graph, *flags, **options) as service:
            service.set_features()
            yield service

    @contextmanager
    def new_release(self, graph: graphs.Graph, **options: Any) -> Iterator[Service]:
        """The same on `RELEASE`, whose code and kernels are kept for the next run."""
        import pytest

        from tests.upgrades.releases import Release

        kept = ROOT / ".cache" / f"release-{RELEASE}"
        kept.mkdir(parents=True, exist_ok=True)
        try:
            release = Release(RELEASE, kept)
        except pytest.skip.Exception:
            raise Missing(f"git does not find {RELEASE}; run `git fetch --unshallow`") from None
        with self.scratch() as folder, release.serving(service := Service(folder, graph, **options)):
            service.set_features()
            yield service

    @contextmanager
    def new_redis(self, graph: graphs.Graph) -> Iterator[Redis]:
        with self.scratch() as folder, Redis(folder, graph) as redis:
            redis.set_features()
            yield redis

    @contextmanager
    def new_broker(self) -> Iterator[LocalBroker]:
        if not self.with_kafka:
            raise Missing("Kafka was left out with --no-kafka")
        with self.scratch() as folder:
            try:
                broker = LocalBroker(folder)
            except NoBroker as reason:
                raise Missing(f"there is no Kafka broker: {reason}; install Java and Maven") from None
            with broker:
                yield broker

    def settle(self, *services: Service) -> None:
        """A quick or tiny run doesn't wait for RocksDB, so its figures are rougher."""
        for service in () if self.rough else services:
            service.settle()

    def keep_only(self, names: Collection[str]) -> None:
        """Even an idle cluster takes some CPU time."""
        for name in self._running.keys() - set(names):
            self._running.pop(name)[0].close()

    def settle_shared(self) -> None:
        self.settle(*(running for _, running in self._running.values() if isinstance(running, Service)))

    def _shared(self, name: str, start: Callable[[], AbstractContextManager]) -> Any:
        if name not in self._running:
            exits = ExitStack()
            self._running[name] = exits, exits.enter_context(start())
        return self._running[name][1]

    @contextmanager
    def _on_kafka(self) -> Iterator[Service]:
        with self.new_broker() as broker, self.new_service(self.graph, kafka=broker.bootstrap) as service:
            yield service
