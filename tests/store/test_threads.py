import signal
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest

from helios import HeliosError
from helios.store import lane
from helios.store.moments import Moments
from helios.store.pagerank import neighborhoods
from helios.store.walking import walks
from tests.offline.graphs import graph_of
from tests.store.fleet import Fleet
from tests.store.test_bounds import GRAPH


def test_readers_beside_a_writer_see_only_whole_writes():
    fleet = Fleet(GRAPH + "trail = \"g.V('V').outV('E').walks(50, length=50, q=2).by('EdgeWeight')\"")
    store, seeds, rng = fleet.stores[0], np.arange(20), np.random.default_rng(0)

    def write():
        for turn in range(150):  # an edge's time says which two vertices it joins
            src, dst = rng.integers(20 + 10 * turn, size=(2, 500))
            fleet.add_edges("E", src, dst, time=10_000 * src + dst)
            store.settle()

    def read():
        checked = 0
        while not writing.done() or not checked:
            found = walks(store, fleet.plans["trail"], seeds, Moments.latest(20, 0), checked)
            for start, end in pairwise(found.offsets[::50]):
                ids, times = found.id[start:end], found.time_us[start + 1 : end] // 10**6
                assert ((times == 10_000 * ids[:-1] + ids[1:]) | (times == 0)).all()
            sample = neighborhoods(store, "deep", fleet.plans["deep"], seeds[:2], Moments.latest(2, 0))
            ids, (hop,) = sample.vertices["V"].id, sample.hops
            assert (hop.time_us // 10**6 == 10_000 * ids[hop.center] + ids[hop.neighbor]).all()
            checked += len(hop.center)

    with ThreadPoolExecutor(3) as threads:
        writing = threads.submit(write)
        for each in [threads.submit(read), threads.submit(read), writing]:
            each.result()


def stopped_half_way(graph, monkeypatch, stop):
    graph.add_edges("E", [1, 2], [2, 3], time=5)
    graph.sample("deep", [1])
    graph.add_edges("E", [1], [4], time=1)
    move_rows = lane.move_rows
    with monkeypatch.context() as patch:
        patch.setattr(lane, "move_rows", lambda *arguments: (move_rows(*arguments), stop()))
        graph.sample("deep", [1])


def test_an_interrupt_waits_for_the_write_to_end(tmp_path, monkeypatch):
    graph, handler = graph_of(tmp_path, GRAPH), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            stopped_half_way(graph, monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert graph.sample("deep", [1]).vertices["V"].id.tolist() == [1, 2, 4, 3]


def test_a_write_that_failed_half_way_is_never_read(tmp_path, monkeypatch):
    def run_out():
        raise MemoryError

    graph = graph_of(tmp_path, GRAPH)
    with pytest.raises(MemoryError):
        stopped_half_way(graph, monkeypatch, run_out)
    for use in (lambda: graph.sample("deep", [1]), lambda: graph.save(tmp_path)):
        with pytest.raises(HeliosError, match="a write stopped half way, at MemoryError"):
            use()
