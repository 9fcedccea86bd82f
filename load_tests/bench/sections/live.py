"""The headline workload: reads, freshness and CPU time beside steady writes, on a graph with subscriptions.

Each subject has the machine to itself, because Helios goes on writing to disk after its last update.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from load_tests.bench import freshness, graphs
from load_tests.bench.machine import cpu_s
from load_tests.bench.peers.bare_kafka import BareKafka
from load_tests.bench.peers.expected import check_right
from load_tests.bench.peers.sorted_sets import Redis
from load_tests.bench.results import Results
from load_tests.bench.service import WRITE_BEHIND_S, Service
from load_tests.bench.stage import Stage
from load_tests.bench.steady_writes import steady_writes
from tests.broker.local import LocalBroker

READS_PER_S = 1_000
RATES = (0, 3_000, 30_000, 150_000)
_LIGHT, _BUSY = 3_000, 30_000
SUBJECTS = {
    "redis": RATES,  # first, since its peak sets a rate for the others
    "sqlite": RATES,
    "release_sqlite": (_LIGHT,),
    "kafka": RATES,
    "release_kafka": (_LIGHT, _BUSY),
}
_PEAK_CONNECTIONS = 50
_REDIS_WRITERS_AT_PEAK = 64


def measure(stage: Stage, results: Results) -> None:
    graph = graphs.clicks(stage.scale)
    results.details |= {"vertices": graph.vertices, "edges": graph.edge_count, "readers": stage.readers}
    for name, its_rates in SUBJECTS.items():
        rates = [rate for rate in its_rates if rate in stage.rates]
        if name in stage.subjects and rates:
            with results.attempt(name), _filled(stage, graph, name) as (store, broker):
                _Subject(stage, results, name, store, broker).measure(rates)


@contextmanager
def _filled(
    stage: Stage, graph: graphs.Graph, name: str
) -> Iterator[tuple[Service | Redis, LocalBroker | None]]:
    _say(f"{name}: filling")
    with ExitStack() as exits:
        broker = exits.enter_context(stage.new_broker()) if name.endswith("kafka") else None
        kafka = broker and broker.bootstrap
        if name == "redis":
            starting = stage.new_redis(graph)
        elif name.startswith("release"):
            starting = stage.new_release(graph, kafka=kafka)
        else:
            starting = stage.new_service(
                graph, *(["--readers", stage.readers] if stage.readers else []), kafka=kafka
            )
        yield exits.enter_context(starting).fill(), broker


@dataclass
class _Subject:
    stage: Stage
    results: Results
    name: str
    store: Service | Redis
    broker: LocalBroker | None

    @property
    def _is_helios(self) -> bool:
        return isinstance(self.store, Service)

    @property
    def _lead_s(self) -> float:
        """Runs begin once RocksDB is being written too."""
        return WRITE_BEHIND_S if self._is_helios and not self.stage.rough else 1

    def measure(self, rates: list[int]) -> None:
        for rate in rates:
            with self._checked(f"beside {rate:,} edges a second"):
                self._at_write_rate(rate)
            if rate == 0 and self.broker:
                with self.results.attempt("the bare transaction"):
                    bare = BareKafka(self.broker.bootstrap)
                    for _ in range(self.stage.repeats):
                        self.results.add("bare_transaction", bare.transactions(100))
            if rate == _BUSY and not self.name.startswith("release"):
                with self._checked("at its peak"):
                    self._peak()
                if redis_per_s := self.results.median(f"redis.{_BUSY}.peak.per_s"):
                    with self._checked("at half of Redis's peak"):
                        self._half_peak(redis_per_s / 2)

    def _at_write_rate(self, rate: int) -> None:
        stage, store, key = self.stage, self.store, f"{self.name}.{rate}"
        if not rate and self._is_helios:
            stage.settle(store)
        with self._writing(key, rate, store.writer()):
            time.sleep(self._lead_s if rate else 0)
            store.at_rate(READS_PER_S, 0.5)  # warms up
            for _ in range(stage.repeats):
                with self._cores(f"{key}.read"):
                    self.results.add(f"{key}.read", store.at_rate(READS_PER_S, stage.window_s))
                if not self._is_helios:
                    continue
                if rate == _LIGHT:
                    with self._cores(f"{key}.no_reads"):
                        time.sleep(stage.peak_s)
                self.results.add(
                    f"{key}.visible", freshness.of_new_neighbors(store, stage.peak_s if rate else 1)
                )
                self.results.add(f"{key}.pending_percent", store.pending_percent(0.3))

    def _peak(self) -> None:
        """Under a stream of its own, so that writes which the reads held up cannot catch up unseen."""
        stage, store, key = self.stage, self.store, f"{self.name}.{_BUSY}.peak"
        connect = store.writer() if self._is_helios else store.writer(_REDIS_WRITERS_AT_PEAK)
        with self._writing(key, _BUSY, connect):
            store.peak(round(self._lead_s), connections=_PEAK_CONNECTIONS)
            for _ in range(stage.repeats):
                self.results.add(key, store.peak(stage.peak_s, connections=_PEAK_CONNECTIONS))

    def _half_peak(self, reads_per_s: float) -> None:
        key = f"{self.name}.{_BUSY}.half_peak"
        with self._writing(key, _BUSY, self.store.writer()):
            time.sleep(self._lead_s)
            for _ in range(self.stage.repeats):
                self.results.add(key, self.store.at_rate(reads_per_s, self.stage.window_s))

    @contextmanager
    def _checked(self, what: str) -> Iterator[None]:
        _say(f"{self.name}: {what}")
        with self.results.attempt(f"{self.name} {what}"), self.results.only_if_sound():
            yield
            check_right(self.store)

    @contextmanager
    def _writing(self, key: str, rate: int, connect: Callable[[], Any]) -> Iterator[None]:
        if not rate:
            yield
            return
        longest_s = self._lead_s + 3 * self.stage.repeats * self.stage.window_s
        with steady_writes(self.store, connect, rate, longest_s) as writing:
            yield
        self.results.add_rate(f"{key}.applied_per_s", writing.applied_per_s, rate)

    @contextmanager
    def _cores(self, key: str) -> Iterator[None]:
        def used_s() -> tuple[float, float]:
            return self.store.cpu_s(), cpu_s(self.broker.pid) if self.broker else 0

        before_s, started_s = used_s(), time.monotonic()
        yield
        after_s, taken_s = used_s(), time.monotonic() - started_s
        self.results.add(f"{key}.cores", (after_s[0] - before_s[0]) / taken_s)
        if self.broker:
            self.results.add(f"{key}.broker_cores", (after_s[1] - before_s[1]) / taken_s)


def _say(text: str) -> None:
    print(f"  {time.strftime('%H:%M:%S')} {text}", file=sys.stderr, flush=True)
