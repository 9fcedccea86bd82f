"""From what producers wrote to `updates`, to records of `history` and `rejected`."""

import json

import msgspec
import pytest

from helios.cluster import topics
from helios.cluster.setup import apply_graph_file
from helios.graph_file import parse_graph_file
from helios.log.interface import Address, Fetched
from helios.log.memory import MemoryLog
from helios.updates.build import edge_batch
from helios.wire.envelope import FORMAT_VERSION, encode
from helios.wire.messages import decode_history
from tests.routing import route

GRAPH = """
graph = { name = "g", partitions = 4 }
vertices.U = {}
edges.E = { from = "U", to = "U" }
queries.q = "g.V('U').outV('E').sample(5)"
"""
CATALOG = apply_graph_file(MemoryLog(None, lambda: 1), parse_graph_file(GRAPH), 1, False)
NOW_US = 1_700_000_000 * 10**6


def edge(dst, **more):
    return {"edge": "E", "src": dst % 7, "dst": dst, **more}


def as_json(value):
    return json.dumps(value).encode()


def columns(dst):
    return edge_batch(CATALOG.schema, "E", [each % 7 for each in dst], dst, now_us=NOW_US)


def routed(*values, times_ms=None):
    """Gives each edge's time by its destination, and the rejections. The values are at offsets 10, 20 and so on."""
    offsets = [10 * (1 + number) for number in range(len(values))]
    fetched = Fetched(list(values), offsets, times_ms or [0] * len(values), offsets[-1] + 1)
    history, rejections = route(CATALOG, Address(topics.UPDATES, 3), fetched, NOW_US)
    batches = [batch for _, value in history for batch in decode_history(value)]
    edges = [pair for b in batches for pair in zip(b.dst.tolist(), b.time_us.tolist(), strict=True)]
    assert len(dict(edges)) == len(edges)
    return dict(edges), [json.loads(value) for _, value in rejections]


def test_records_arrays_and_column_batches_are_each_routed_once():
    packed = msgspec.msgpack.encode
    times, rejections = routed(
        as_json(edge(0)),
        as_json([edge(1), edge(2)]),
        encode([columns([3, 4])]),
        b"[]",
        packed([edge(5), edge(6)]),
        packed(edge(7)),
    )
    assert (sorted(times), rejections) == (list(range(8)), [])


def test_a_record_with_no_time_takes_its_messages_or_else_the_present():
    values = as_json([edge(0), edge(1, time=5)]), encode([columns([2])]), as_json(edge(3)), as_json(edge(4))
    times, _ = routed(*values, times_ms=[7_000, 8_000, 9_000, -1])
    assert times == {0: 7_000_000, 1: 5_000_000, 2: NOW_US, 3: 9_000_000, 4: NOW_US}


def test_a_bad_record_is_named_by_its_offset_and_index_and_takes_no_other_along():
    bad = edge(9, wieght=2)
    times, rejections = routed(as_json([edge(0), edge(1)]), as_json([edge(2), bad, edge(3)]), as_json(bad))
    assert sorted(times) == [0, 1, 2, 3]
    assert [(each["partition"], each["offset"], each["index"]) for each in rejections] == [
        (3, 20, 1),
        (3, 30, None),
    ]
    assert all(json.loads(each["record"]) == bad and "wieght" in each["reason"] for each in rejections)


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (encode([columns([1])])[:-1], "is damaged"),
        (encode([columns([1])], FORMAT_VERSION + 1), "upgrade Helios"),
        (encode([columns([1]), msgspec.structs.replace(columns([2]), edge="Gone")]), "Gone"),
        (as_json([0] * 1000), "too short"),
    ],
    ids=["damaged", "newer", "half known", "no records"],
)
def test_a_message_that_cannot_be_used_is_one_rejection(value, reason):
    times, [rejection] = routed(value, as_json(edge(0)))
    assert list(times) == [0]
    assert rejection["offset"] == 10 and reason in rejection["reason"]
