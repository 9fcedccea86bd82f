"""From the write of an edge to the first whole answer that shows it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from helios.sample import Sample
from load_tests.bench.arrivals import Latencies
from load_tests.bench.graphs import HEADLINE, Edges
from load_tests.bench.service import Service
from load_tests.bench.steady_writes import TICK_S, steady_writes

_MIDDLES, _KEPT = HEADLINE.fanouts
_WINDOW = _MIDDLES * _KEPT
"""A probe stays in the answer until the one this much later pushes it out."""
_POLL_S = 0.002
_LEAD_TICKS = 50
_LIMIT_S = 120
_FEWEST_PROBES = 5
_MOST_PAUSE_S = 0.03


def measure(
    service: Service, connect: Callable[[], Any], rate: float, seconds: float
) -> tuple[Latencies, float]:
    """For edges at the last hop, from when each was due. Also gives the rate of writes that was reached."""
    [edge] = service.graph.ends
    seed = -2 * _MIDDLES * (service.edges_held + 1)  # a new one each time, which no other edge touches
    middles = seed + 1 + np.arange(_MIDDLES)
    service.client.add_edges(edge, np.full(_MIDDLES, seed), middles, time=0)
    service.barrier()
    ticks = np.arange(_LEAD_TICKS + round(seconds / TICK_S))
    neighbors = np.random.default_rng(6).integers(service.graph.seed_count, size=len(ticks))
    probes, shown_s = Edges(edge, middles[ticks % _MIDDLES], neighbors, ticks), np.full(len(ticks), np.inf)
    with steady_writes(service, connect, rate, len(ticks) * TICK_S + 2, probes) as writing:
        while np.isinf(shown_s[-_WINDOW:]).any():
            if time.monotonic() > writing.started_s + seconds + _LIMIT_S:
                raise RuntimeError(f"an update was not visible after {_LIMIT_S} s")
            sample = service.client.sample(HEADLINE.name, [seed])
            if not sample.pending:
                shown = sample.hops[-1].time_us
                shown_s[shown] = np.minimum(shown_s[shown], time.monotonic())
            time.sleep(_POLL_S)
    for tick in ticks[-_WINDOW - 1 :: -1]:  # one that no answer showed waited until it was pushed out
        shown_s[tick] = min(shown_s[tick], shown_s[tick + _WINDOW])
    return Latencies.of((shown_s - writing.started_s - ticks * TICK_S)[_LEAD_TICKS:]), writing.per_s


def of_new_neighbors(service: Service, seconds: float) -> Latencies:
    """For edges at the first hop, one at a time, each to a vertex whose rows the shard must subscribe to.

    The query must lead back along the same edge. Both ends are new and negative, so no other answer changes.
    """
    [edge], random = service.graph.ends, np.random.default_rng()
    waits_s, ends_s = [], time.monotonic() + seconds
    while time.monotonic() < ends_s or (len(waits_s) < _FEWEST_PROBES and sum(waits_s) < 2 * seconds):
        time.sleep(_MOST_PAUSE_S * random.random())  # so that probes do not fall in with the sampler's steps
        seed, neighbor = random.integers(-(2**62), -1, size=2).tolist()
        started_s = time.monotonic()
        service.client.add_edges(edge, [seed], [neighbor], time=0)
        while not _is_whole(service.client.sample(HEADLINE.name, [seed])):
            if time.monotonic() > started_s + _LIMIT_S:
                raise RuntimeError(f"an edge to a new neighbor was not visible after {_LIMIT_S} s")
            time.sleep(_POLL_S)
        waits_s.append(time.monotonic() - started_s)
    return Latencies.of(waits_s)


def _is_whole(sample: Sample) -> bool:
    return not sample.pending and all(len(hop.neighbor) for hop in sample.hops)
