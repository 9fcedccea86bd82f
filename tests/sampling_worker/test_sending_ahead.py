"""The rows that a want will bring go out in the step that sends the want, where one worker holds both ends."""

import numpy as np
import pytest

from helios.cluster import topics
from helios.kernels.hashing import PARTITION_STREAM, places_of
from helios.tables.rows import Rows
from helios.wire.messages import decode_samples
from sampling_worker.partition.wants import MOST_WANTS_AHEAD
from tests.sampling_worker.lone import Lone

GRAPH = """
[graph]
name = "shop"
partitions = 2
[vertices.User]
[vertices.Item]
features = { price = "float32" }
[edges.Click]
from = "User"
to = "Item"
[queries]
last = "g.V('User').outV('Click').sample(1).by('TopK')"
"""
ITEMS = 1  # the table
USER = 0
_KEYS = np.arange(100)
ITEM, OTHER_ITEM = _KEYS[
    places_of(_KEYS, PARTITION_STREAM, 2) != places_of(_KEYS, PARTITION_STREAM, 2)[USER]
][:2]


@pytest.fixture
def lone():
    lone = Lone(GRAPH)
    lone.set_vertices("Item", _KEYS, features={"price": np.ones(100)}, time=0)
    lone.settle()
    return lone


def next_step(lone):
    step = lone.sampler.prepare(0)
    assert lone.sampler.commit(step)
    return step


def items_in(step):
    """For each item that the step names, whether the shard holds it afterwards."""
    held = {}
    for address, value in step.outputs:
        for run in decode_samples(value) if address == topics.samples(1, 0) else ():
            rows = Rows.of(run.words)
            chosen = rows.tables == ITEMS
            held |= dict(zip(rows.keys[chosen].tolist(), (~rows.gone[chosen]).tolist(), strict=True))
    return held


def test_a_new_neighbors_row_is_in_the_step_of_its_edge_and_under_its_partitions_lease(lone):
    lone.add_edges("Click", [USER], [ITEM], time=0)
    step = next_step(lone)
    assert items_in(step) == {ITEM: True} and step.progress.keys() == {0, 1}


def test_a_row_that_the_shard_has_is_not_sent_again(lone):
    lone.add_edges("Click", [USER], [ITEM], time=0)
    lone.settle()
    lone.add_edges("Click", [USER + 1], [ITEM], time=0)
    assert items_in(next_step(lone)) == {}


def test_a_row_is_taken_back_when_its_want_is_cancelled_before_it_is_counted(lone):
    worker = lone.sampler
    wants = topics.every(topics.WANTS, 2)
    for address in wants:
        worker._reader.drop(address)
    for time, item in enumerate([ITEM, OTHER_ITEM], 1):
        lone.add_edges("Click", [USER], [item], time=time)
        assert items_in(next_step(lone)) == {item: True}
    for address in wants:
        worker._reader.seek(address, worker.held[address.partition].offsets[address])
    assert items_in(next_step(lone)) == {ITEM: False, OTHER_ITEM: True}


def test_a_bulk_load_sends_nothing_ahead(lone):
    keys = np.arange(4 * MOST_WANTS_AHEAD)
    lone.add_edges("Click", keys, keys, time=0)
    step = next_step(lone)
    assert items_in(step) == {} and not step.wants_can_wait
    assert len(items_in(next_step(lone))) == len(keys)


@pytest.mark.parametrize(("hops", "can_wait"), [(1, True), (3, False)])
def test_only_wants_that_lead_to_no_others_can_wait(hops, can_wait):
    further = ".inV('Click').sample(2).outV('Click').sample(2)" if hops == 3 else ""
    lone = Lone(GRAPH.replace("by('TopK')", "by('TopK')" + further))
    lone.add_edges("Click", [USER], [ITEM], time=0)
    assert next_step(lone).wants_can_wait == can_wait
