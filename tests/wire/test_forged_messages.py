"""Messages with a valid checksum and a damaged inside go through the checks and on into the kernels.

`make test` runs this with NUMBA_BOUNDSCHECK=1 too, which turns a stray index into an error.
"""

from collections import defaultdict
from contextlib import nullcontext, suppress
from functools import cache

import msgspec
import numpy as np
import pytest
from hypothesis import strategies as st

from helios.cluster import changes, topics
from helios.cluster.presence import Heartbeat, Summary, decode_heartbeat
from helios.errors import CorruptData
from helios.graph_file import parse_graph_file
from helios.kernels.patches import whole_rows
from helios.kernels.rows import PATCH
from helios.log.interface import Address, Fetched
from helios.sample import from_msgpack, to_json
from helios.tables.rows import Rows, RowTable
from helios.updates.build import edge_batch, vertex_batch
from helios.wire.catalog import Catalog
from helios.wire.envelope import MAGIC, Decoder, encode
from helios.wire.messages import (
    Chunk,
    Manifest,
    Open,
    Report,
    Resend,
    RowRun,
    Tick,
    decode_catalog,
    decode_chunk,
    decode_history,
    decode_report,
    decode_samples,
    decode_updates,
    decode_wants,
)
from sampling_worker.partition.outbox import Outbox
from sampling_worker.partition.state import Partition, SavedPartition
from sampling_worker.partition.wants import WantsFold
from serving_worker.cache.compiled_query import CompiledQuery, Seeds
from serving_worker.cache.follower import checked_rows
from tests.fuzzing import fuzzed
from tests.graphs import SHOP
from tests.routing import route
from tests.wire.forging import forged, resealed

FORGERIES_AN_EXAMPLE = 6
NOW_US = 10**15
FILE = parse_graph_file(
    SHOP.replace("partitions = 4", "partitions = 1")
    + """social = "g.V('User').outV('Follows').sample(2).inV('Pays').sample(2).by('EdgeWeight')"\n"""
)
CATALOG = changes.with_graph_file(Catalog("g", 1, FILE.schema, 1), FILE, None, False)
USERS, OTHERS = ["a", "bé", "a long name"], ["bé", "a long name", "a"]
UPDATES = [
    encode([build(FILE.schema, *arguments, now_us=NOW_US, **options)])
    for build, arguments, options in [
        (edge_batch, ("Click", USERS, [1, 2, 3]), {"features": {"dwell": [1, None, 3]}}),
        (edge_batch, ("Click", ["a"] * 12, range(10, 22)), {}),
        (edge_batch, ("Click", ["a"], [4]), {}),  # goes to the cache as a patch
        (edge_batch, ("CoPurchase", [1, 2, 3], [2, 3, 3]), {}),
        (edge_batch, ("Follows", USERS, OTHERS), {"deleted": np.array([False, False, True])}),
        (edge_batch, ("Pays", USERS, OTHERS), {"id": ["x", "y", "z" * 20], "weight": [0, 1, 2]}),
        (vertex_batch, ("User", USERS), {"features": {"taste": [[1, 2, 3], None, [4, 5, 6]]}}),
        (vertex_batch, ("Item", [1, 2]), {"features": {"category": [5, 6]}}),
    ]
]


class Pipeline:
    """One partition and one shard, wired together in memory."""

    def __init__(self):
        self.partition, self.seen = Partition(0), defaultdict(list)
        self.wants = WantsFold(self.partition, 1 << 20, ALL_TOPICS.__contains__)
        self.tables, self.patches = defaultdict(RowTable), 0
        self.queries = {each.id: CompiledQuery(FILE.schema, each, 0) for each in CATALOG.generations}
        self.feed(topics.HISTORY, encode([CATALOG]))
        for message in UPDATES:
            self.feed(topics.UPDATES, message)

    def feed(self, topic, value):
        self.seen[topic].append(value)
        fetched, outbox = Fetched([value], [0], [0], 1), Outbox(1)
        if topic == topics.UPDATES:
            history, rejections = route(CATALOG, Address(topic, 0), fetched, NOW_US)
            outbox.append(history + rejections)
        elif topic == topics.HISTORY:
            self.partition.fold_history(fetched, outbox)
        elif topic == topics.WANTS:
            self.wants.fold(fetched, outbox)
            while self.partition.expiry:
                self.partition.expire_more(outbox)
        elif topic != topics.REJECTED:
            self._cache(value)
        self.wants.open_more(outbox)
        for address, output in outbox.outputs():
            assert address.partition == 0 and address.topic in (*ALL_TOPICS, topics.REJECTED), address
            self.feed(address.topic, output)

    def answers(self):
        samples = [
            from_msgpack(query.answer(self.tables[id].store, SEEDS, disjoint).msgpack)
            for id, query in self.queries.items()
            for disjoint in (False, True)
        ]
        assert all(map(to_json, samples))
        return samples

    def _cache(self, value):
        try:
            for run in decode_samples(value):
                if isinstance(run, RowRun) and (generation := CATALOG.generation(run.generation)):
                    table, rows = self.tables[generation.id], checked_rows(run.words, generation, True)
                    self.patches += np.count_nonzero(rows.headers & PATCH)
                    table.put(Rows(*whole_rows(table.store, *rows)), keep_empty=True)
        except CorruptData:
            self.seen[topics.REJECTED].append(value)


SEEDS = Seeds.of(np.array([user.encode() for user in USERS]))
ALL_TOPICS = [topics.UPDATES, topics.HISTORY, topics.WANTS, topics.samples(1, 0).topic]


@cache
def originals():
    calm = Pipeline()
    assert calm.patches and all(len(hop.center) for sample in calm.answers() for hop in sample.hops)
    assert not calm.seen[topics.REJECTED]
    messages = {topic: calm.seen[topic][topic == topics.HISTORY :] for topic in ALL_TOPICS}  # not the catalog
    messages[topics.WANTS] += [encode([Tick(NOW_US), Resend("r", 1, 0), Open(1, 5)])]
    return messages


@pytest.mark.parametrize("topic", ALL_TOPICS)
@fuzzed(30, data=st.data())
def test_a_forged_message_is_used_or_set_aside(topic, data):
    pipeline = Pipeline()
    for _ in range(FORGERIES_AN_EXAMPLE):
        pipeline.feed(topic, data.draw(st.sampled_from(originals()[topic]).flatmap(forged)))
        pipeline.feed(topics.UPDATES, data.draw(st.sampled_from(UPDATES)))
        # A row is checked for its shape, not its text: a forged ID spoils the answers that name it.
        with suppress(msgspec.DecodeError) if topic.startswith("samples") else nullcontext():
            pipeline.answers()


@cache
def decoders_and_messages():
    beat = Heartbeat(role="serving", id="a", url="u", pid=1, positions={1: 2}, summary=Summary())
    report = Report(checkpoints=[Manifest("id", 0, 1, 2, 3, 4)], refused={1: "why"})
    decoders = [decode_updates, decode_history, decode_wants, decode_samples]
    return [
        *((decode, originals()[topic][-1]) for decode, topic in zip(decoders, ALL_TOPICS, strict=True)),
        (decode_history, encode([CATALOG])),
        (decode_catalog, encode(CATALOG)),
        (decode_chunk, encode(Chunk("id", 0, np.zeros(9, np.uint8)))),
        (decode_heartbeat, encode(beat)),
        (decode_report, encode(report)),
        (Decoder(SavedPartition, "a checkpoint"), encode(Pipeline().partition.save())),
    ]


@fuzzed(200, data=st.data())
def test_any_bytes_decode_or_are_refused_as_corrupt(data):
    decode, message = data.draw(st.sampled_from(decoders_and_messages()))
    at = data.draw(st.integers(16, len(message)))
    spliced = st.binary(max_size=9).map(lambda piece: resealed(message[:at] + piece + message[at + 1 :]))
    with suppress(CorruptData):
        decode(data.draw(forged(message) | spliced | st.binary().map(MAGIC.__add__)))
