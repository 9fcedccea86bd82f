"""Between records of one partition of `updates` that have no time, the later wins, also across a crash."""

import json
import random

import numpy as np
import pytest

from helios.cluster import topics
from helios.graph_file import parse_graph_file
from helios.kernels.tie_rules import LATER_WINS
from helios.log.interface import Address
from helios.store.moments import Moments
from helios.store.store import Store
from helios.updates.build import edge_batch
from helios.updates.ordered import Ordered
from helios.wire.catalog import Catalog
from helios.wire.envelope import encode
from helios.wire.messages import TakeCheckpoint, decode_history
from sampling_worker.partition.ties import REMEMBERED_US, Ties
from sampling_worker.worker import SamplingWorker
from tests.sampling_worker.lone import Lone

GRAPH = """
graph = { name = "g", partitions = 2 }
vertices.U = { features = { risk = "float32" } }
edges.E = { from = "U", to = "U", kind = "state", directed = false }
edges.Click = { from = "U", to = "U" }
queries.q = "g.V('U').outV('E').sample(5)"
"""
SCHEMA = parse_graph_file(GRAPH).schema
INBOX = Address(topics.UPDATES, 1)


def send(lone, records):
    """The log stamps them all with one millisecond."""
    lone.log.append([(INBOX, json.dumps(record).encode()) for record in records])


def history(lone):
    reader = lone.log.reader()
    for address in topics.every(topics.HISTORY, 2):
        reader.seek(address, 0)
    values = [value for fetched in reader.poll(1 << 40, 0).values() for value in fetched.values]
    return [batch for value in values for batch in decode_history(value) if not isinstance(batch, Catalog)]


def standing(lone):
    """The edges and the risks that `history` alone gives."""
    store, edges = Store(SCHEMA), {}
    for batch in history(lone):
        if getattr(batch, "edge", None) == "E":
            deleted = [False] * len(batch) if batch.deleted is None else batch.deleted
            for src, dst, *record in zip(
                batch.src, batch.dst, batch.time_us, deleted, batch.weight, strict=True
            ):
                ends = frozenset((src, dst))
                edges[ends] = max(record, edges.get(ends, record))
        else:
            store.add_keyed(batch)
    store.settle()
    users = store.vertices["U"]
    risks = users.describe(users.numbering.find(np.arange(6)), Moments.latest(6, 0)).features["risk"]
    weights = {ends: weight for ends, (_, is_deleted, weight) in edges.items() if not is_deleted}
    return weights, {id: risks.values[id] for id in np.flatnonzero(risks.present)}


@pytest.mark.parametrize("seed", range(4))
def test_the_last_record_wins_through_crashes_and_checkpoints(seed):
    rng, lone, weights, risks = random.Random(seed), Lone(GRAPH), {}, {}
    for _ in range(25):
        records = []
        for _ in range(rng.choice([1, 5, 70])):
            src, dst, value, is_delete = (
                rng.randrange(6),
                rng.randrange(6),
                rng.randrange(100),
                rng.random() < 0.4,
            )
            if rng.random() < 0.5:
                records.append({"edge": "E", "src": src, "dst": dst, "weight": value, "delete": is_delete})
                table, key = weights, frozenset((src, dst))
            else:
                records.append(
                    {"vertex": "U", "id": src}
                    | ({"delete": True} if is_delete else {"features": {"risk": value}})
                )
                table, key = risks, src
            table.pop(key, None) if is_delete else table.update({key: value})
        send(lone, records if rng.random() < 0.7 else [records])
        if rng.random() < 0.2:
            lone.log.append([(Address(topics.WANTS, INBOX.partition), encode([TakeCheckpoint()]))])
        while lone.control.samplers.offsets().get(INBOX) != lone.log.ends([INBOX])[INBOX]:
            lone.step()
        assert standing(lone) == (weights, risks)
        for _ in range(rng.randrange(3)):  # with none, the last step's note is still unread
            lone.step()
        if rng.random() < 0.5:
            lone.sampler = SamplingWorker(lone.log, "s", 2, lambda: 0)


def test_other_times_are_left_as_they_are():
    lone = Lone(GRAPH)
    lone.now_us = 10**7
    timed, click = {"edge": "E", "src": 1, "dst": 2, "time": 3}, {"edge": "Click", "src": 1, "dst": 2}
    send(
        lone,
        [
            timed | {"delete": True},
            timed,
            click,
            click,
            *({"edge": "E", "src": 1, "dst": dst} for dst in (3, 4)),
        ],
    )
    lone.settle()
    assert {time for batch in history(lone) for time in batch.time_us.tolist()} == {1000, 3_000_000}
    assert set(standing(lone)[0]) == {frozenset((1, 3)), frozenset((1, 4))}


def settled(ties, dst, times_us, has_own_times, **options):
    batch = edge_batch(
        SCHEMA, "E", np.zeros(len(dst), int), dst, time=np.array(times_us), time_unit="us", now_us=2**50
    )
    rules = np.full(len(dst), LATER_WINS, np.int8)
    ties.settle("input", SCHEMA, [Ordered(batch, np.arange(len(dst)), rules, has_own_times)], **options)
    return batch.time_us.tolist()


def test_a_tie_moves_a_time_just_past_the_last_and_an_older_record_keeps_its_own():
    assert settled(Ties(), [1, 1, 2, 1, 1, 1, 1], [10, 10, 10, 10, 11, 9, 20], True) == [
        10,
        11,
        10,
        12,
        13,
        9,
        20,
    ]


@pytest.mark.parametrize(("has_own_times", "expires"), [(False, False), (True, True), (True, False)])
def test_only_times_that_may_still_tie_are_remembered(has_own_times, expires):
    ties = Ties()
    for step in range(100):
        time_us = step * REMEMBERED_US
        options = {"expired_us": time_us - REMEMBERED_US} if expires else {}
        settled(ties, np.arange(500) + 500 * step, [time_us] * 500, has_own_times, **options)
    is_lasting = has_own_times and not expires
    assert (ties.nbytes > 200_000) == is_lasting
    assert settled(ties, [0, 49_000], [0, 98 * REMEMBERED_US], has_own_times) == [
        is_lasting,
        98 * REMEMBERED_US + 1,
    ]
