"""A keeper that changes its cache at full speed, and reader processes that check every row that they are given.

    python -m tests.serving_worker.shared.stress FOLDER ROUNDS [BREAKAGE]

A row's content is a function of its key and version, and the keeper notes each version before and after it
publishes it. So a reader can tell a torn, foreign, missing, stale or unpublished row. It prints counts as JSON.
"""

import json
import mmap
import multiprocessing
import os
import sys
import time
from collections import Counter
from pathlib import Path
from random import Random
from types import SimpleNamespace

import numpy as np
from msgspec.structs import replace

from helios.cluster.setup import apply_graph_file
from helios.graph_file import parse_graph_file
from helios.kernels import shared_rows
from helios.kernels.priority import ID, NEIGHBOR, TIME
from helios.kernels.rows import BODY, in_table, make_header
from helios.log.memory import MemoryLog
from helios.process.compiling.launch import load_compiled
from helios.process.lifeline import die_with_parent
from helios.sample import from_msgpack
from helios.tables.rows import Rows, evictions
from helios.web.budget import ANY_BYTES
from serving_worker.cache.compiled_query import Seeds
from serving_worker.cache.disk import Disk
from serving_worker.cache.publisher import Publisher
from serving_worker.cache.shard_cache import Cache
from serving_worker.reading.view import NeedsKeeper, View
from serving_worker.shared.memory import SharedMemory
from serving_worker.shared.table import SharedTable

FILE = parse_graph_file("""
graph = { name = "stress", partitions = 1, time_unit = "us" }
vertices.V = { features = { x = "int64[6]" } }
edges.E = { from = "V", to = "V" }
queries.q = "g.V('V').outV('E').sample(24).by('TopK')"
""")
KEYS, FANOUT, READERS, SEEDS = 1_500, 24, 2, 200
EDGES, VERTICES, FEATURE_WORDS = 0, 1, 7
BUDGET_BYTES = 2 << 20  # about three times the rows that are read, so the others push it over


def degrees(keys, versions):
    """Even keys keep their length, so their places are reused. Odd ones leave holes."""
    return np.where(keys % 2, 1 + (keys * 7 + versions * 11) % FANOUT, FANOUT)


def neighbors(keys, versions, places):
    return (keys * 31 + versions * 17 + places * 101) % KEYS


def features(keys, versions):
    return np.stack([versions, *(keys * n + versions for n in range(1, 6))], axis=1)


def edge_rows(keys, versions):
    counts, words = degrees(keys, versions), np.zeros((len(keys), BODY + FANOUT * ID), np.int64)
    words[:, 0], words[:, 1] = keys, in_table(make_header(BODY + counts * ID, 0, ID), EDGES)
    words[:, BODY + NEIGHBOR :: ID] = neighbors(keys[:, None], versions[:, None], np.arange(FANOUT))
    words[:, BODY + TIME :: ID] = versions[:, None]
    return words[np.arange(words.shape[1]) < BODY + counts[:, None] * ID]


def vertex_rows(keys, versions):
    words = np.zeros((len(keys), BODY + FEATURE_WORDS), np.int64)
    words[:, 0], words[:, 1] = keys, in_table(make_header(BODY + FEATURE_WORDS, 0, FEATURE_WORDS), VERTICES)
    body = words.view(np.uint8)[:, 8 * BODY :]
    body[:, 0], body[:, 1:49] = 1, features(keys, versions).view(np.uint8)
    return words.reshape(-1)


def check(sample, seeds, oldest, begun):
    vertices, (hop,) = sample.vertices["V"], sample.hops
    assert sample.pending == 0 and vertices.present["x"].all(), "a vertex's row is missing"
    versions = vertices.features["x"][:, 0]
    assert (vertices.features["x"] == features(vertices.id, versions)).all(), "a vertex's row is torn"
    assert ((oldest[vertices.id] <= versions) & (versions <= begun[vertices.id])).all(), "it is not current"

    centers, firsts, counts = np.unique(hop.center, return_index=True, return_counts=True)
    keys, versions = vertices.id[centers], hop.time_us[firsts]
    assert set(keys) == set(seeds), "a seed's row is missing"
    assert ((oldest[keys] <= versions) & (versions <= begun[keys])).all(), "a seed's row is not current"
    assert (counts == degrees(keys, versions)).all(), "a seed's row has the wrong length"
    places = np.arange(len(hop.center)) - firsts.repeat(counts)
    expected = neighbors(keys.repeat(counts), versions.repeat(counts), places)
    is_whole = (hop.time_us == versions.repeat(counts)) & (vertices.id[hop.neighbor] == expected)
    assert is_whole.all(), "a seed's row is torn"


def read(memory, slot, notes, parent):
    die_with_parent(parent)
    view, rng = View(memory, slot, 0), np.random.default_rng(slot)
    while not notes.stop[0]:
        seeds, oldest = rng.integers(KEYS, size=rng.choice([1, SEEDS])), notes.published.copy()
        try:
            answer = (query := view.query("q")) and view.answer(query, Seeds(seeds), False, ANY_BYTES)
        except NeedsKeeper:
            continue
        if answer:
            check(from_msgpack(answer.msgpack), seeds, oldest, notes.begun.copy())
            notes.answers[slot] += 1


class Keeper:
    def __init__(self, folder, memory, notes):
        catalog = apply_graph_file(MemoryLog(Random(0), lambda: 1), FILE, 1, False)
        generation = replace(catalog.generations[0], active=True)
        self.id, self.notes, self.rng = generation.id, notes, np.random.default_rng(0)
        self.cache = Cache(Disk(folder), BUDGET_BYTES, lambda *_: None, memory)
        catalog = replace(catalog, generations=(generation,))
        self.state = SimpleNamespace(
            cache=self.cache, catalog=catalog, shard=0, whole={self.id}, caught_up=False
        )
        self.publisher = Publisher(memory, self.state, list)

    def apply(self, words):
        self.cache.apply(self.id, Rows.of(words), 1, 0, 0.0)

    def replace(self, keys):
        versions = self.notes.begun[keys] = self.notes.published[keys] + 1
        self.apply(np.concatenate([vertex_rows(keys, versions), edge_rows(keys, versions)]))
        self.notes.published[keys] = versions

    def play_a_round(self):
        """From an empty cache: rows that nobody reads come until it spills, and then go."""
        self.state.caught_up = False
        self.cache.announce()
        self.cache.wipe()
        self.replace(np.arange(KEYS))
        self.state.caught_up = True
        self.publisher.renew()
        others = KEYS + np.arange(6_000).reshape(-1, 200)
        for keys, is_coming in [(keys, is_coming) for is_coming in (True, False) for keys in others]:
            names = np.stack([np.full(len(keys), EDGES), keys], axis=1)
            self.apply(edge_rows(keys, keys) if is_coming else evictions(names))
            for _ in range(3):
                self.replace(self.rng.choice(KEYS, 300, replace=False))
            while self.rng.random() < 0.95 and self.cache.flush(0.0):
                pass


def count_calls(seen, owner, name):
    function = getattr(owner, name)
    setattr(owner, name, lambda *arguments: (seen.update([name]), function(*arguments))[1])


def break_protocol(how):
    if how == "reuses-space-at-once":
        SharedTable._note_readers = lambda table: None
    elif how == "evicts-unannounced":
        listed = Cache.listed
        Cache.listed = lambda *given: {
            id: each._replace(spilled=False) for id, each in listed(*given).items()
        }
    else:
        assert how is None


def main(folder, rounds, breakage=None):
    break_protocol(breakage)
    load_compiled(set(), needed={"answers", "grace", "shared_rows"})
    seen, memory = Counter(), SharedMemory(READERS)
    for owner, name in [(shared_rows, "slide"), (shared_rows, "copy_index"), (SharedTable, "evict")]:
        count_calls(seen, owner, name)
    shared = np.frombuffer(mmap.mmap(-1, 32 * KEYS), np.int64).reshape(4, KEYS)
    notes = SimpleNamespace(**dict(zip(["begun", "published", "answers", "stop"], shared, strict=True)))
    process = multiprocessing.get_context("fork").Process
    readers = [process(target=read, args=(memory, n + 1, notes, os.getpid())) for n in range(READERS)]
    for reader in readers:
        reader.start()
    wait_for = memory.wait_for

    def wait_unless_one_has_failed(reads):
        """One that crashed in a read would be waited for for ever."""
        while (reads * (memory.open_reads() == reads)).any():
            if not all(reader.is_alive() for reader in readers):
                sys.exit("a reader failed")
        wait_for(reads)

    memory.wait_for = wait_unless_one_has_failed
    try:
        keeper, deadline_s = Keeper(Path(folder), memory, notes), time.monotonic() + 120
        while seen["rounds"] < int(rounds) and time.monotonic() < deadline_s:
            keeper.play_a_round()
            seen["rounds"] += 1
            if not all(reader.is_alive() for reader in readers):
                break
    finally:
        notes.stop[0] = 1
    for reader in readers:
        reader.join()
    if any(reader.exitcode for reader in readers):
        sys.exit("a reader failed")
    print(json.dumps({**seen, "answers": int(notes.answers[1 : READERS + 1].min()), "bytes": memory.nbytes}))


if __name__ == "__main__":
    main(*sys.argv[1:])
