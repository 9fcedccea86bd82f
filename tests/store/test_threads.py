from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from helios.store.moments import Moments
from helios.store.pagerank import neighborhoods
from helios.store.walking import walks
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
