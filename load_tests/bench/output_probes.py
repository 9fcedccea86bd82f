"""From the write of an edge until an output shows it, timed from outside the service.

A probe is two edges, from one fixed vertex to a new one and from that to another new one. The last vertex has the
expected output only once a message has passed through both layers, and between any shards on its way.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import helios
from load_tests.bench import whole_graphs
from load_tests.bench.arrivals import Latencies
from load_tests.bench.embedded import EDGE
from load_tests.bench.graphs import Edges
from load_tests.bench.service import Service
from load_tests.bench.steady_writes import TICK_S, steady_writes
from load_tests.bench.whole_graphs import TOLERANCE, VERTEX, WIDTH

MODEL = "fresh"
_SOURCE = -1
_SOURCE_X = np.full((1, WIDTH), 1_000, np.float32)
"""So large that a threshold can tell the outputs of probes from all others."""
_LEAD_TICKS = 50
_POLL_S = 0.02
_HOPELESS = 0.02
"""Once this part of the probes is late, the P99 is too, and going on would only add to the backlog."""


class Aged(NamedTuple):
    p50_ms: float
    p99_ms: float
    per_s: float
    """The rate at which edges were accepted."""


class Probes:
    """One for each tick of a stream of writes."""

    def __init__(self, service: Service, rate: float, seconds: float, patience_s: float) -> None:
        """One that has not shown after `patience_s` counts as never."""
        self._service, self._rate, self._patience_s = service, rate, patience_s
        self._timed = slice(_LEAD_TICKS, _LEAD_TICKS + round(seconds / TICK_S))
        ticks = np.arange(self._timed.stop + round(patience_s / TICK_S))
        self._first = -(1 << 20) * (1 + service.edges_held)  # so that no other stream has these IDs
        self._ends, self._due_s = self._first + ticks, TICK_S * ticks
        self._shown_s = np.full(len(ticks), np.inf)
        x = np.concatenate([_SOURCE_X, np.zeros((2, WIDTH))])
        self.expected = whole_graphs.outputs_of("sage", x, [0, 1], [1, 2])[2]
        service.client.set_vertices(VERTEX, [_SOURCE], features={"x": _SOURCE_X}, time=0)
        service.barrier()

    def by_lookups(self) -> Aged:
        return self._measure(is_polling=True)

    def by_watching(self, above: float | None) -> Aged:
        with ThreadPoolExecutor(1) as thread:
            with self._service.client.watch(MODEL, above=above) as watch:
                watching = thread.submit(lambda: [self._note(rows) for rows in watch])
                aged = self._measure(is_polling=False)
            watching.result()
        return aged

    def _measure(self, is_polling: bool) -> Aged:
        service, timed = self._service, self._timed
        with steady_writes(service, service.writer(), self._rate, self._due_s[-1], self._edges()) as writing:
            due_s = writing.started_s + self._due_s
            while np.isinf(ages_s := (self._known_s() - due_s)[timed]).any():
                late = np.minimum(ages_s, time.monotonic() - due_s[timed]) > self._patience_s
                if (is_polling and late.mean() > _HOPELESS) or time.monotonic() > due_s[-1]:
                    break
                asked = self._ends[np.isinf(self._shown_s) & (due_s <= time.monotonic())]
                if is_polling and len(asked):
                    self._note(service.client.embeddings(MODEL, asked))
                time.sleep(_POLL_S)
        return Aged(*Latencies.of(np.where(ages_s > self._patience_s, 1e6, ages_s)), writing.per_s)

    def _edges(self) -> Edges:
        middles, sources = self._ends + (1 << 19), np.full_like(self._ends, _SOURCE)
        times = self._service.edges_held + (self._rate * self._due_s).astype(np.int64)
        pairs = (sources, middles), (middles, self._ends), (times, times)
        return Edges(EDGE, *(np.stack(pair, axis=1) for pair in pairs))

    def _known_s(self) -> np.ndarray:
        """One that expired unseen waited until the probe that came with its expiry was seen."""
        known_s, graph = self._shown_s.copy(), self._service.graph
        if graph.is_steady:
            life = 1 + int(graph.edge_count / (self._rate * TICK_S))
            for tick in range(len(known_s) - life - 1, -1, -1):
                known_s[tick] = min(known_s[tick], known_s[tick + life])
        return known_s

    def _note(self, rows: helios.Embeddings) -> None:
        ticks = rows.id - self._first
        ours = (ticks >= 0) & (ticks < len(self._ends))
        errors = np.abs(rows.values[ours] - self.expected).max(axis=1)
        shown = ticks[ours][errors <= TOLERANCE * np.abs(self.expected).max()]
        self._shown_s[shown] = np.minimum(self._shown_s[shown], time.monotonic())


def install(service: Service, model_file: Path) -> None:
    service.client.install_model(MODEL, model_file)
    service.barrier()


def check_lookups(service: Service) -> np.ndarray:
    """Of a thousand random vertices and the biggest hub. Gives PyG's outputs for all."""
    graph = service.graph
    hub = np.bincount(next(graph.edges()).dst).argmax()
    ids = np.append(np.random.default_rng(7).integers(graph.seed_count, size=999), hub)
    expected = whole_graphs.expected_outputs(graph, service.edges_held)
    whole_graphs.check_outputs("the service", service.client.embeddings(MODEL, ids).values, expected[ids])
    return expected
