"""Edges at a fixed rate, from a process of its own. What falls behind is sent with the next batch."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from multiprocessing.connection import Connection
from typing import Any, Protocol

import numpy as np

from load_tests.bench.graphs import Edges, Graph, Stream

TICK_S = 0.01
_MOST_TICKS = 100
"""In one batch. Otherwise the batches to a server that cannot keep up would grow without end."""
_ENDLESS = 1 << 40


class Store(Protocol):
    graph: Graph
    edges_held: int

    def barrier(self) -> None: ...


@dataclass
class Writing:
    started_s: float
    """On the monotonic clock, which processes share. Batch n is due n ticks later."""
    per_s: float = 0.0
    """Once it has ended: the rate at which edges were accepted."""
    applied_per_s: float = 0.0
    """The same edges, over the time until all of them showed in answers."""


@contextmanager
def steady_writes(
    service: Store, connect: Callable[[], Any], rate: float, expected_s: float, probes: Edges | None = None
) -> Iterator[Writing]:
    """Goes on with the graph's stream for as long as the block runs. Row n of `probes` travels in batch n."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    arguments = theirs, connect, service.graph, service.edges_held, rate, expected_s, probes
    process = context.Process(target=_write, args=arguments)
    process.start()
    theirs.close()
    try:
        writing = Writing(ours.recv())
        try:
            yield writing
        finally:  # also after a failure, since the next stream must go on from here
            ours.send("stop")
            count, writing.per_s = ours.recv()
            service.edges_held += count
    finally:
        process.kill()
        process.join()
        ours.close()
    service.barrier()
    writing.applied_per_s = min(writing.per_s, count / (time.monotonic() - writing.started_s))


def _write(
    parent: Connection,
    connect: Callable[[], Any],
    graph: Graph,
    start: int,
    rate: float,
    expected_s: float,
    probes: Edges | None,
) -> None:
    prepared = start + int(rate * expected_s)  # beforehand, so that generating them delays no batch
    stream = Stream(chain(list(graph.edges(start, prepared)), graph.edges(prepared, _ENDLESS)))
    with connect() as writer:
        ticks = sent = 0
        for part in stream.take(1):  # connects, and reads the catalog
            writer.add_edges(part.edge, part.src, part.dst, time=part.time_us)
        parent.send(started_s := time.monotonic() + 0.05)
        while not parent.poll() or not ticks:
            time.sleep(max(0, started_s + ticks * TICK_S - time.monotonic()))
            due = max(ticks, int((time.monotonic() - started_s) / TICK_S)) + 1
            due = min(due, ticks + _MOST_TICKS)
            parts = list(stream.take(int(rate * TICK_S * due) - sent))
            sent += sum(len(part.src) for part in parts)
            if probes is not None:
                parts.append(Edges(probes.edge, *(column[ticks:due].ravel() for column in probes[1:])))
            for edge in {part.edge for part in parts if len(part.src)}:
                columns = zip(*(part[1:] for part in parts if part.edge == edge), strict=True)
                src, dst, time_us = map(np.concatenate, columns)
                writer.add_edges(edge, src, dst, time=time_us)
            ticks = due
    parent.send((1 + sent, sent / max(ticks * TICK_S, time.monotonic() - started_s)))
